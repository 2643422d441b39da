import type { KeyObject } from "node:crypto";
import bs58 from "bs58";
import { rawPublicKey, sha256 } from "./keys.js";

const voltDid = /^did:volt:[0-9a-f]{8}-[0-9a-f]{4}-([0-9a-f])[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}$/;

/** The DID that only this key can claim: a version 8 UUID (RFC 9562) from the key's SHA-256. */
export function deriveDid(key: KeyObject): string {
  return didOfHash(sha256(rawPublicKey(key)));
}

/** The same DID, from the key's fingerprint. Undefined if the text is no fingerprint. */
export function didOfFingerprint(fingerprint: string): string | undefined {
  const hash = fingerprint.length < 50 ? bs58.decodeUnsafe(fingerprint) : undefined;
  return hash?.length === 32 ? didOfHash(Buffer.from(hash)) : undefined;
}

function didOfHash(hash: Buffer): string {
  const bytes = hash.subarray(0, 16);
  bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x80, 6);
  bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
  return `did:volt:${bytes.toString("hex").replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-")}`;
}

export function isVoltDid(text: string): boolean {
  return voltDid.test(text);
}

export function isDerivedDid(did: string): boolean {
  return voltDid.exec(did)?.[1] === "8";
}

/** False if the DID is of the derived sort, and was derived from another key. */
export function mayClaimDid(key: KeyObject, did: string): boolean {
  return !isDerivedDid(did) || deriveDid(key) === did;
}
