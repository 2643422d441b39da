// What every cipher of a Volt tunnel has in common. The official clients fix these values.
import { Code, VoltError } from "../../base/errors.js";

export const hkdfSalt = "a06e10d13fa4445a";
export const hkdfInfo = "tdx-volt-encryption-key-derivation";
export const ivBytes = 16;

/** The encryption of one Volt tunnel, the same in both directions. */
export interface Cipher {
  encrypt(plaintext: Uint8Array): { iv: Uint8Array; ciphertext: Uint8Array };
  /** Decrypts and parses, with one and the same error for every failure of either. */
  decrypt<T>(iv: Uint8Array, ciphertext: Uint8Array, parse: (plaintext: Uint8Array) => T): T;
}

/** CBC has no integrity check. Telling bad padding from a bad message would let a relay decrypt by a padding oracle. */
export function brokenTunnel(): VoltError {
  return new VoltError(Code.InvalidArgument, "the tunnel received a frame that it cannot read");
}
