import type { KeyObject } from "node:crypto";
import bs58 from "bs58";
import { publicKeyPem, rawPublicKey } from "./keys.js";

/** A key as a DID document lists it: in PEM for Volt clients, and in base58 for everyone else. */
export function verificationMethod(
  did: string,
  name: string,
  key: KeyObject,
): Record<"id" | "type" | "controller" | "publicKeyPem" | "publicKeyBase58", string> {
  return {
    id: `${did}#${name}`,
    type: "Ed25519VerificationKey2018",
    controller: did,
    publicKeyPem: publicKeyPem(key),
    publicKeyBase58: bs58.encode(rawPublicKey(key)),
  };
}

/** A document for a DID's keys. With `assertionKey`, that alone signs the DID's statements. */
export function didDocument(did: string, keys: readonly KeyObject[], assertionKey?: KeyObject): string {
  const methods = keys.map((key, index) => verificationMethod(did, `key-${index + 1}`, key));
  const asserting = assertionKey ? [verificationMethod(did, "assertion", assertionKey)] : [];
  const document = {
    "@context": ["https://www.w3.org/ns/did/v1"],
    id: did,
    controller: did,
    verificationMethod: [...methods, ...asserting],
    authentication: methods.map(({ id }) => id),
    assertionMethod: (assertionKey ? asserting : methods).map(({ id }) => id),
  };
  return JSON.stringify(document, null, 2);
}
