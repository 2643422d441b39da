import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";

const nonceBytes = 12;
const tagBytes = 16;

const nothing = Buffer.of();

let nonces = nothing;

/** They are drawn many at a time, since each draw costs as much as encrypting a small value. */
function randomNonce(): Buffer {
  if (nonces.length === 0) nonces = randomBytes(256 * nonceBytes);
  const nonce = nonces.subarray(0, nonceBytes);
  nonces = nonces.subarray(nonceBytes);
  return nonce;
}

/**
 * AES-256-GCM, as nonce, ciphertext and tag, after any `prefix`. It opens only with the same `context`, so one value
 * cannot be swapped for another.
 */
export function seal(
  key: Uint8Array,
  plaintext: Uint8Array | string,
  context: Uint8Array | string,
  prefix: Uint8Array = nothing,
): Buffer {
  const nonce = randomNonce();
  const cipher = createCipheriv("aes-256-gcm", key, nonce).setAAD(Buffer.from(context));
  return Buffer.concat([prefix, nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** Undefined if it has been changed, or was sealed with another key or context. */
export function unseal(key: Uint8Array, sealed: Uint8Array, context: Uint8Array | string): Buffer | undefined {
  if (sealed.length < nonceBytes + tagBytes) return undefined;
  const decipher = createDecipheriv("aes-256-gcm", key, sealed.subarray(0, nonceBytes));
  decipher.setAAD(Buffer.from(context)).setAuthTag(sealed.subarray(-tagBytes));
  try {
    const plaintext = decipher.update(sealed.subarray(nonceBytes, -tagBytes));
    decipher.final();
    return plaintext;
  } catch {
    return undefined;
  }
}
