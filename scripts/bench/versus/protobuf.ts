import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";

/** A protobuf message of which each field is bytes or a whole number. */
export function fieldsOf(...fields: [number, Uint8Array | number][]): Uint8Array {
  const writer = new BinaryWriter();
  for (const [number, value] of fields)
    if (typeof value === "number") writer.tag(number, WireType.Varint).uint32(value);
    else writer.tag(number, WireType.LengthDelimited).bytes(value);
  return writer.finish();
}

/** A message as gRPC sends it. */
export function framed(message: Uint8Array): Buffer {
  const frame = Buffer.concat([Buffer.alloc(5), message]);
  frame.writeUInt32BE(message.length, 1);
  return frame;
}
