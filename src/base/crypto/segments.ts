import { createCipheriv, createDecipheriv, hkdfSync, randomBytes, timingSafeEqual } from "node:crypto";

// An encrypted file is a header and then segments.
//
//   Header, 72 bytes: "voltenc1", a random salt of 32 bytes, and 32 bytes that tie the file to its name.
//   Segment: a random nonce of 12 bytes, up to 65,536 bytes of ciphertext, and a tag of 16 bytes. The associated data
//   is the segment's number, as 8 bytes big-endian.
//
// The file's key and the tie are derived from the store's key and the salt with HKDF-SHA256. The last, short segment of
// an appended file is kept in the store instead, so that an append never rewrites acknowledged bytes.

const magic = Buffer.from("voltenc1");
const saltBytes = 32;
const labelBytes = 32;
const nonceBytes = 12;
const tagBytes = 16;

export const headerBytes = magic.length + saltBytes + labelBytes;
export const segmentBytes = 64 * 1024;
export const sealedSegmentBytes = nonceBytes + segmentBytes + tagBytes;

/**
 * Encrypts one file in segments that can be read alone: AES-256-GCM under a key of the file's own, with the segment's
 * number as associated data. Nonces are random, since a resumed upload or an append can seal one number twice.
 */
export class SegmentCipher {
  readonly #key: Buffer;

  constructor(
    private readonly masterKey: Buffer,
    private readonly salt: Buffer = randomBytes(saltBytes),
  ) {
    this.#key = this.#derive("segments");
  }

  /** Undefined unless the header was made with this key for this name, so that files cannot be swapped. */
  static fromHeader(masterKey: Buffer, header: Buffer, name: string): SegmentCipher | undefined {
    if (header.length !== headerBytes) return undefined;
    const cipher = new SegmentCipher(masterKey, header.subarray(magic.length, magic.length + saltBytes));
    return timingSafeEqual(cipher.header(name), header) ? cipher : undefined;
  }

  header(name: string): Buffer {
    return Buffer.concat([magic, this.salt, this.#derive(`name ${name}`)]);
  }

  /** The pieces of the sealed segment. */
  seal(index: number, plain: Uint8Array): Buffer[] {
    const nonce = randomBytes(nonceBytes);
    const cipher = createCipheriv("aes-256-gcm", this.#key, nonce).setAAD(numbered(index));
    const encrypted = cipher.update(plain);
    cipher.final();
    return [nonce, encrypted, cipher.getAuthTag()];
  }

  /** Undefined if the segment was changed, cut or moved. */
  open(index: number, sealed: Uint8Array): Buffer | undefined {
    if (sealed.length < nonceBytes + tagBytes) return undefined;
    const decipher = createDecipheriv("aes-256-gcm", this.#key, sealed.subarray(0, nonceBytes))
      .setAAD(numbered(index))
      .setAuthTag(sealed.subarray(-tagBytes));
    const plain = decipher.update(sealed.subarray(nonceBytes, -tagBytes));
    try {
      decipher.final();
      return plain;
    } catch {
      return undefined;
    }
  }

  #derive(purpose: string): Buffer {
    return Buffer.from(hkdfSync("sha256", this.masterKey, this.salt, purpose, 32));
  }
}

function numbered(index: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(index));
  return bytes;
}
