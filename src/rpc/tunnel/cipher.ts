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
import { publicKeyDer } from "../../base/crypto/keys.js";
import type { InvokeRequestKeyExchange } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import {
  type Aead,
  aeadInfo,
  aeadOffer,
  brokenTunnel,
  type Cipher,
  hkdfInfo,
  hkdfSalt,
  ivBytes,
  orderedCipher,
} from "./sealing.js";

const algorithm = "aes-256-cbc";
const authTagLength = 16;
/** What comes before an X25519 key in SPKI DER (RFC 8410). */
const keyPrefix = Buffer.from("302a300506032b656e032100", "hex");

/** Ends the nonce of a target that takes TLS tunnels. The nonce is signed, so a relay cannot hide the offer. */
const tlsOffer = Buffer.from("voltmesh tls tunnel");

type KeyExchange = Omit<InvokeRequestKeyExchange, "$typeName">;

export function generateTunnelKey(): KeyObject {
  return generateKeyPairSync("x25519").privateKey;
}

/** The target's answer: its key for this tunnel, signed by its long-term key. */
export function offerKey(tunnelKey: KeyObject, signingKey: KeyObject): KeyExchange {
  const encryptionKey = publicKeyDer(tunnelKey);
  const nonce = Buffer.concat([randomBytes(16), Buffer.from(aeadOffer), tlsOffer]);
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

export class TunnelCipher implements Cipher {
  readonly #key: Buffer;

  constructor(privateKey: KeyObject, peerKeyDer: Uint8Array) {
    this.#key = Buffer.from(hkdfSync("sha256", sharedSecret(privateKey, peerKeyDer), hkdfSalt, hkdfInfo, 32));
  }

  encrypt(plaintext: Uint8Array): { iv: Buffer; ciphertext: Buffer } {
    const iv = randomBytes(ivBytes);
    const cipher = createCipheriv(algorithm, this.#key, iv);
    return { iv, ciphertext: Buffer.concat([cipher.update(plaintext), cipher.final()]) };
  }

  decrypt<T>(iv: Uint8Array, ciphertext: Uint8Array, parse: (plaintext: Buffer) => T): T {
    try {
      const decipher = createDecipheriv(algorithm, this.#key, iv);
      return parse(Buffer.concat([decipher.update(ciphertext), decipher.final()]));
    } catch {
      throw brokenTunnel();
    }
  }
}

/** The target's side of a tunnel with authenticated encryption. */
export function targetAeadCipher(privateKey: KeyObject, peerKeyDer: Uint8Array, salt: Uint8Array): Cipher {
  const secret = sharedSecret(privateKey, peerKeyDer);
  const aeadOf = (sender: "caller" | "target"): Aead => {
    const key = Buffer.from(hkdfSync("sha256", secret, salt, aeadInfo(sender), 32));
    return {
      seal(nonce, plaintext) {
        const cipher = createCipheriv("chacha20-poly1305", key, nonce, { authTagLength });
        return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
      },
      open(nonce, ciphertext) {
        const decipher = createDecipheriv("chacha20-poly1305", key, nonce, { authTagLength });
        decipher.setAuthTag(ciphertext.subarray(-authTagLength));
        return Buffer.concat([decipher.update(ciphertext.subarray(0, -authTagLength)), decipher.final()]);
      },
    };
  };
  return orderedCipher(aeadOf("target"), aeadOf("caller"), new Uint8Array());
}

function sharedSecret(privateKey: KeyObject, peerKeyDer: Uint8Array): Buffer {
  const publicKey = createPublicKey({ key: Buffer.from(peerKeyDer), format: "der", type: "spki" });
  return diffieHellman({ privateKey, publicKey });
}
