import {
  createCipheriv,
  createDecipheriv,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  hkdfSync,
  type KeyObject,
  randomBytes,
  sign,
  verify,
} from "node:crypto";
import { publicKeyDer } from "../crypto/keys.js";
import { Code, VoltError } from "../errors.js";
import type { InvokeRequestKeyExchange } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";

// The official clients fix all of these.
const algorithm = "aes-256-cbc";
const hkdfSalt = "a06e10d13fa4445a";
const hkdfInfo = "tdx-volt-encryption-key-derivation";
const ivBytes = 16;
/** What comes before an X25519 key in SPKI DER (RFC 8410). */
const keyPrefix = Buffer.from("302a300506032b656e032100", "hex");

/** Ends the nonce of a target that takes TLS tunnels. The nonce is signed, so a relay cannot hide the offer. */
const tlsOffer = Buffer.from("voltmesh tls tunnel");

type KeyExchange = Omit<InvokeRequestKeyExchange, "$typeName">;

/** CBC has no integrity check. Telling bad padding from a bad message would let a relay decrypt by trial. */
export function brokenTunnel(): VoltError {
  return new VoltError(Code.InvalidArgument, "the tunnel received a frame that it cannot read");
}

export function generateTunnelKey(): KeyObject {
  return generateKeyPairSync("x25519").privateKey;
}

/** The target's answer: its key for this tunnel, signed by its lasting key. */
export function offerKey(tunnelKey: KeyObject, signingKey: KeyObject): KeyExchange {
  const [encryptionKey, nonce] = [publicKeyDer(tunnelKey), Buffer.concat([randomBytes(16), tlsOffer])];
  return { encryptionKey, nonce, signature: sign(null, Buffer.concat([encryptionKey, nonce]), signingKey) };
}

/** The key's form is checked too, or anything else that the node has signed could pass for an offer. */
export function isOfferedBy({ encryptionKey, nonce, signature }: KeyExchange, publicKey: KeyObject): boolean {
  const isKey =
    encryptionKey.length === keyPrefix.length + 32 && keyPrefix.equals(encryptionKey.subarray(0, keyPrefix.length));
  return isKey && verify(null, Buffer.concat([encryptionKey, nonce]), publicKey, signature);
}

export function offersTls({ nonce }: KeyExchange): boolean {
  return tlsOffer.equals(nonce.subarray(-tlsOffer.length));
}

/** The encryption of one Volt tunnel, the same in both directions. */
export class TunnelCipher {
  readonly #key: Buffer;

  constructor(privateKey: KeyObject, peerKeyDer: Uint8Array) {
    const publicKey = createPublicKey({ key: Buffer.from(peerKeyDer), format: "der", type: "spki" });
    this.#key = Buffer.from(hkdfSync("sha256", diffieHellman({ privateKey, publicKey }), hkdfSalt, hkdfInfo, 32));
  }

  encrypt(plaintext: Uint8Array): { iv: Buffer; ciphertext: Buffer } {
    const iv = randomBytes(ivBytes);
    const cipher = createCipheriv(algorithm, this.#key, iv);
    return { iv, ciphertext: Buffer.concat([cipher.update(plaintext), cipher.final()]) };
  }

  /** Decrypts and parses, with one and the same error for every failure of either. */
  decrypt<T>(iv: Uint8Array, ciphertext: Uint8Array, parse: (plaintext: Buffer) => T): T {
    try {
      const decipher = createDecipheriv(algorithm, this.#key, iv);
      return parse(Buffer.concat([decipher.update(ciphertext), decipher.final()]));
    } catch {
      throw brokenTunnel();
    }
  }
}
