import type { KeyObject } from "node:crypto";
import { z } from "zod";
import { isVoltDid } from "../../../base/crypto/did.js";
import { parsePublicKey } from "../../../base/crypto/keys.js";
import { invalid } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";

export interface SignedDocument {
  /** Exactly as signed. */
  readonly json: string;
  readonly signature: string;
}

const method = z.object({ id: z.string().optional(), publicKeyPem: z.string().optional() });
const documentSchema = z.object({
  id: z.string(),
  verificationMethod: z.tuple([method.required({ publicKeyPem: true })], method),
  authentication: z.array(z.unknown()).optional(),
});

/** A document's DID, and the keys that authenticate it: the first, and each other that `authentication` does not leave out. */
export function parseDocument(
  json: string,
  field: string,
  limits: Limits,
): { did: string; keys: [KeyObject, ...KeyObject[]] } {
  if (Buffer.byteLength(json) > limits.maxDidDocumentBytes)
    throw overLimit(`${field} is too large`, limits, "maxDidDocumentBytes");
  let document: z.infer<typeof documentSchema>;
  try {
    document = documentSchema.parse(JSON.parse(json));
  } catch {
    throw invalid(field, "must be JSON with an id and a verificationMethod[0].publicKeyPem");
  }
  if (!isVoltDid(document.id)) throw invalid(`${field}.id`, 'must be "did:volt:" and a UUID in lower case');
  const [first, ...rest] = document.verificationMethod;
  const keyOf = (pem: string): KeyObject => parsePublicKey(pem, `${field}.verificationMethod.publicKeyPem`);
  const others = rest.flatMap(({ id, publicKeyPem }) =>
    publicKeyPem && (document.authentication?.includes(id) ?? true) ? keyOf(publicKeyPem) : [],
  );
  return { did: document.id, keys: [keyOf(first.publicKeyPem), ...others] };
}

/** The keys that a registered document lists for signing statements. A node's assertion key does not authenticate it. */
export function assertionKeysIn(json: string): KeyObject[] {
  const { verificationMethod, assertionMethod } = documentSchema.loose().parse(JSON.parse(json));
  return verificationMethod.flatMap(({ id, publicKeyPem }) => {
    try {
      const listed = Array.isArray(assertionMethod) && assertionMethod.includes(id);
      return listed ? parsePublicKey(publicKeyPem ?? "", "publicKeyPem") : [];
    } catch {
      return [];
    }
  });
}
