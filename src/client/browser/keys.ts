// Keys, tokens and the cipher of a Volt tunnel: base/crypto and rpc/tunnel/cipher.ts without Node.js.
import { base64Decode, base64Encode } from "@bufbuild/protobuf/wire";
import { cbc } from "@noble/ciphers/aes.js";
import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { x25519 } from "@noble/curves/ed25519.js";
import * as ed25519 from "@noble/ed25519";
import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256, sha512 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes, hexToBytes, randomBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { invalid } from "../../base/errors.js";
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
  saltBytes,
} from "../../rpc/tunnel/sealing.js";
import { tokenHeader } from "../../rpc/tunnel/socket-frames.js";

ed25519.hashes.sha512 = sha512;

/** What comes before the 32 bytes of a key in its DER form (RFC 8410). */
const prefixes = {
  private: "302e020100300506032b657004220420",
  public: "302a300506032b6570032100",
  tunnel: "302a300506032b656e032100",
};

const derOf = (kind: keyof typeof prefixes, key: Uint8Array): Uint8Array =>
  concatBytes(hexToBytes(prefixes[kind]), key);

function keyInDer(kind: keyof typeof prefixes, der: Uint8Array): Uint8Array | undefined {
  return bytesToHex(der.subarray(0, -32)) === prefixes[kind] ? der.subarray(-32) : undefined;
}

export function pemOf(kind: "private" | "public", key: Uint8Array): string {
  const label = `${kind.toUpperCase()} KEY`;
  return `-----BEGIN ${label}-----\n${base64Encode(derOf(kind, key))}\n-----END ${label}-----\n`;
}

export function keyIn(kind: "private" | "public", pem: string | undefined, field: string): Uint8Array {
  const body = pem?.replace(/-----[^-]+-----|\s/g, "") ?? "";
  const key = /^[\w+/]+=*$/.test(body) ? keyInDer(kind, base64Decode(body)) : undefined;
  if (!key) throw invalid(field, `must be an Ed25519 ${kind} key in PEM, with no passphrase`);
  return key;
}

export const newKey = (): Uint8Array => randomBytes(32);
export const publicKeyOf = (key: Uint8Array): Uint8Array => ed25519.getPublicKey(key);
export const hashOf = (text: string): string => base64Encode(sha256(utf8ToBytes(text)), "url");

export function signText(key: Uint8Array, text: string): string {
  return base64Encode(ed25519.sign(utf8ToBytes(text), key), "url");
}

export function signToken(key: Uint8Array, claims: object): string {
  const seconds = Math.floor(Date.now() / 1000);
  const body = JSON.stringify({ ...claims, iat: seconds - 60, exp: seconds + 60 });
  const signed = `${tokenHeader}.${base64Encode(utf8ToBytes(body), "url")}`;
  return `${signed}.${signText(key, signed)}`;
}

/** The key of a node's authority, in PEM. It is as trustworthy as where the certificate came from. */
export function keyInCertificate(pem: string): string {
  const [, key = ""] = bytesToHex(base64Decode(pem.replace(/-----[^-]+-----|\s/g, ""))).split(prefixes.public);
  return pemOf("public", hexToBytes(key.slice(0, 64)));
}

/** False if the DID was derived from a key, and not from this one. Such a UUID is the key's hash, but for six bits. */
export function fitsDid(publicKey: Uint8Array, did: string): boolean {
  const uuid = did.replace(/^did:volt:|-/g, "");
  const hash = sha256(publicKey).subarray(0, 16);
  hash.set([((hash[6] as number) & 0x0f) | 0x80], 6);
  hash.set([((hash[8] as number) & 0x3f) | 0x80], 8);
  return uuid[12] !== "8" || bytesToHex(hash) === uuid;
}

/** A caller's side of key exchanges. The node's key is new for each tunnel, so this one can serve for several. */
export class TunnelKey {
  readonly token: string;
  readonly #secret = newKey();

  constructor(signingKey: Uint8Array, claims: { readonly aud: string; readonly sub: string | undefined }) {
    const k = base64Encode(derOf("tunnel", x25519.getPublicKey(this.#secret)));
    this.token = signToken(signingKey, { ...claims, k, aead: true });
  }

  /** Undefined unless the offer is signed by the node's key. */
  cipherFor({ encryptionKey, nonce, signature }: InvokeRequestKeyExchange, nodeKey: Uint8Array): Cipher | undefined {
    const theirs = keyInDer("tunnel", encryptionKey);
    if (!theirs || signature.length !== 64) return undefined;
    if (!ed25519.verify(signature, concatBytes(encryptionKey, nonce), nodeKey, { zip215: false })) return undefined;
    const secret = x25519.getSharedSecret(this.#secret, theirs);
    if (bytesToHex(nonce).includes(bytesToHex(utf8ToBytes(aeadOffer)))) return aeadCipher(secret);
    const key = hkdf(sha256, secret, utf8ToBytes(hkdfSalt), utf8ToBytes(hkdfInfo), 32);
    return {
      encrypt(plaintext) {
        const iv = randomBytes(ivBytes);
        return { iv, ciphertext: cbc(key, iv).encrypt(plaintext) };
      },
      decrypt(iv, ciphertext, parse) {
        try {
          return parse(cbc(key, iv).decrypt(ciphertext));
        } catch {
          throw brokenTunnel();
        }
      },
    };
  }
}

function aeadCipher(secret: Uint8Array): Cipher {
  const salt = randomBytes(saltBytes);
  const aeadOf = (sender: "caller" | "target"): Aead => {
    const key = hkdf(sha256, secret, salt, utf8ToBytes(aeadInfo(sender)), 32);
    return {
      seal: (nonce, plaintext) => chacha20poly1305(key, nonce).encrypt(plaintext),
      open: (nonce, ciphertext) => chacha20poly1305(key, nonce).decrypt(ciphertext),
    };
  };
  return orderedCipher(aeadOf("caller"), aeadOf("target"), salt);
}
