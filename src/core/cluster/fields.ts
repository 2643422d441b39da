/** Each with its length in 4 bytes, little-endian. */
export function joinFields(fields: readonly (Uint8Array | string)[]): Buffer {
  const bytes = Buffer.allocUnsafe(fields.reduce((sum, field) => sum + 4 + Buffer.byteLength(field), 0));
  let at = 0;
  for (const field of fields) {
    const content = typeof field === "string" ? Buffer.from(field) : field;
    bytes.set(content, bytes.writeUInt32LE(content.length, at));
    at += 4 + content.length;
  }
  return bytes;
}

/** Only for what a member has sealed. */
export function splitFields(bytes: Buffer): Buffer[] {
  const fields: Buffer[] = [];
  for (let at = 0; at < bytes.length; ) {
    const start = at + 4;
    at = start + bytes.readUInt32LE(at);
    fields.push(bytes.subarray(start, at));
  }
  return fields;
}
