import { createPrivateKey, hkdfSync, type KeyObject } from "node:crypto";
import { sha256 } from "./keys.js";

/** What precedes the 32-byte seed in an Ed25519 key's PKCS#8 form (RFC 8410). */
const pkcs8Prefix = Buffer.from("302e020100300506032b657004220420", "hex");

/**
 * The keys that sign what callers ask for. The node's own key never does: such a signature could pass for
 * its token, its certificate or its key exchange. They are derived from that key by HKDF, so none is stored.
 */
export class DerivedKeys {
  /** Signs the node's statements: credentials, identity tokens, and the DID documents that it writes. */
  readonly assertion: KeyObject;
  readonly #seed: Buffer;

  constructor(nodeKey: KeyObject) {
    this.#seed = nodeKey.export({ type: "pkcs8", format: "der" }).subarray(pkcs8Prefix.length);
    this.assertion = this.#derive("assertion");
  }

  /** The key that the node holds for an identity. It opens no session. */
  heldFor(principal: string): KeyObject {
    return this.#derive(`held for ${principal}`);
  }

  /** Bytes for one purpose. */
  secret(purpose: string, length = 32): Buffer {
    return Buffer.from(hkdfSync("sha256", this.#seed, "voltmesh derived key", sha256(purpose), length));
  }

  #derive(purpose: string): KeyObject {
    return signingKeyFrom(this.secret(purpose));
  }
}

/** The Ed25519 key of 32 random bytes. */
export function signingKeyFrom(seed: Uint8Array): KeyObject {
  return createPrivateKey({ key: Buffer.concat([pkcs8Prefix, seed]), format: "der", type: "pkcs8" });
}
