import { createHash, createPublicKey, generateKeyPairSync, type KeyObject, sign, verify } from "node:crypto";
import { Point } from "@noble/ed25519";
import bs58 from "bs58";
import { invalid } from "../errors.js";

export function generateSigningKey(): KeyObject {
  return generateKeyPairSync("ed25519").privateKey;
}

/** For TLS, where current Python, Java and browsers do not take Ed25519. */
export function generateTlsKey(): KeyObject {
  return generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
}

/** Reads an Ed25519 public key that someone sent in `field`. */
export function parsePublicKey(pem: string, field: string): KeyObject {
  // createPublicKey would also take a certificate, or a private key sent by mistake.
  if (pem.trimStart().startsWith("-----BEGIN PUBLIC KEY-----")) {
    try {
      // The Rust gRPC client puts just the key's 32 bytes in a PEM.
      const bytes = Buffer.from(pem.replace(/-----[A-Z ]+-----/g, ""), "base64");
      const jwk = { kty: "OKP", crv: "Ed25519", x: bytes.toString("base64url") };
      const key = createPublicKey(bytes.length === 32 ? { key: jwk, format: "jwk" } : pem.trim());
      if (isSafeEd25519Key(key)) return key;
    } catch {}
  }
  throw invalid(field, "must be an Ed25519 public key in PEM (SPKI)");
}

/** Whether it is an Ed25519 key that is not of small order. For such a key, one signature verifies for every message. */
export function isSafeEd25519Key(key: KeyObject): boolean {
  try {
    return key.asymmetricKeyType === "ed25519" && !Point.fromBytes(rawPublicKey(key)).isSmallOrder();
  } catch {
    return false;
  }
}

export function publicKeyOf(key: KeyObject): KeyObject {
  return key.type === "public" ? key : createPublicKey(key);
}

/** An export costs more than a signature, and a key's DID, fingerprint and check each need one. */
const exported = new WeakMap<KeyObject, Buffer>();

export function publicKeyDer(key: KeyObject): Buffer {
  const der = exported.get(key) ?? publicKeyOf(key).export({ type: "spki", format: "der" });
  exported.set(key, der);
  return Buffer.from(der);
}

export function publicKeyPem(key: KeyObject): string {
  return publicKeyOf(key).export({ type: "spki", format: "pem" }) as string;
}

export function privateKeyPem(key: KeyObject): string {
  return key.export({ type: "pkcs8", format: "pem" }) as string;
}

/** The 32 bytes of an Ed25519 key, which end its SPKI form. */
export function rawPublicKey(key: KeyObject): Buffer {
  return publicKeyDer(key).subarray(-32);
}

export function sha256(data: string | Uint8Array): Buffer {
  return createHash("sha256").update(data).digest();
}

export function fingerprintOf(key: KeyObject): string {
  return bs58.encode(sha256(rawPublicKey(key)));
}

/** An Ed25519 signature in base64url. */
export function signText(privateKey: KeyObject, text: string): string {
  return sign(null, Buffer.from(text), privateKey).toString("base64url");
}

/** Takes the signature in base64url or base64. */
export function verifyText(publicKey: KeyObject, text: string, signature: string): boolean {
  return verify(null, Buffer.from(text), publicKey, Buffer.from(signature, "base64url"));
}

export function hexSha256(bytes: Uint8Array): string {
  return createHash("sha256").update(bytes).digest("hex");
}
