// What every cipher of a Volt tunnel has in common. The official clients fix these values.
import { Code, VoltError } from "../../base/errors.js";

export const hkdfSalt = "a06e10d13fa4445a";
export const hkdfInfo = "tdx-volt-encryption-key-derivation";
export const ivBytes = 16;

/** The encryption of one Volt tunnel, the same in both directions. */
export interface Cipher {
  /** It notices a frame that was altered, repeated or left out. Then only an encrypted end counts, in both directions. */
  readonly hasIntegrity?: boolean;
  encrypt(plaintext: Uint8Array): { iv: Uint8Array; ciphertext: Uint8Array };
  /** Decrypts and parses, with one and the same error for every failure of either. */
  decrypt<T>(iv: Uint8Array, ciphertext: Uint8Array, parse: (plaintext: Uint8Array) => T): T;
}

/** CBC has no integrity check. Telling bad padding from a bad message would let a relay decrypt by a padding oracle. */
export function brokenTunnel(): VoltError {
  return new VoltError(Code.InvalidArgument, "the tunnel received a frame that it cannot read");
}

/** In the signed nonce of a target that takes authenticated encryption. A caller asks for that with the claim `aead`. */
export const aeadOffer = "voltmesh aead tunnel";
export const saltBytes = 16;

/** HKDF's info for the key of what one side sends. */
export const aeadInfo = (sender: "caller" | "target"): string => `${aeadOffer} from the ${sender}`;

/** ChaCha20-Poly1305 under one key. `open` throws for a forgery. */
export interface Aead {
  seal(nonce: Uint8Array, plaintext: Uint8Array): Uint8Array;
  open(nonce: Uint8Array, ciphertext: Uint8Array): Uint8Array;
}

/**
 * As in TLS 1.3, each direction has its own key, and a frame's nonce is its number. The keys come from the target's new
 * X25519 key and the caller's new `salt`, which goes in place of the IV, so no other tunnel's frames fit.
 */
export function orderedCipher(sending: Aead, receiving: Aead, salt: Uint8Array): Cipher {
  const counts = { sent: 0n, received: 0n };
  const nonceOf = (count: bigint): Uint8Array => {
    const nonce = new Uint8Array(12);
    new DataView(nonce.buffer).setBigUint64(4, count);
    return nonce;
  };
  return {
    hasIntegrity: true,
    encrypt: (plaintext) => ({ iv: salt, ciphertext: sending.seal(nonceOf(counts.sent++), plaintext) }),
    decrypt(_iv, ciphertext, parse) {
      let plaintext: Uint8Array;
      try {
        plaintext = receiving.open(nonceOf(counts.received), ciphertext);
      } catch {
        throw tamperedTunnel();
      }
      counts.received++;
      return parse(plaintext);
    },
  };
}

export function tamperedTunnel(): VoltError {
  return new VoltError(Code.DataLoss, "a frame of the tunnel was altered, repeated or left out on the way");
}
