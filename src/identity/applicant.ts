import type { KeyObject } from "node:crypto";
import { z } from "zod";
import { deriveDid, isVoltDid, mayClaimDid } from "../crypto/did.js";
import { parsePublicKey, verifyText } from "../crypto/keys.js";
import { Code, invalid, quote, VoltError } from "../errors.js";
import type { AuthenticateRequest } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Reader } from "../store/table.js";
import type { Identities } from "./identities.js";

/** Whom an Authenticate request says it is from. The caller has yet to prove that it holds one of the keys. */
export interface Applicant {
  /** Empty for a session with only a key. */
  readonly did: string;
  readonly keys: readonly KeyObject[];
}

const didDocumentSchema = z.object({
  id: z.string(),
  verificationMethod: z.tuple([z.object({ publicKeyPem: z.string() })], z.unknown()),
});

/** Reads any of the four forms of Authenticate. */
export function applicantOf(request: AuthenticateRequest, reader: Reader, identities: Identities): Applicant {
  const { case: form, value } = request.clientIdentifier;
  switch (form) {
    case "publicKey":
      return { did: "", keys: [parsePublicKey(value, "public_key")] };
    case "didPublicKey": {
      const key = parsePublicKey(value, "did_public_key");
      return { did: identities.didOf(reader, key) ?? deriveDid(key), keys: [key] };
    }
    case "did": {
      const keys = identities.keysOf(reader, value);
      if (keys.length > 0) return { did: value, keys };
      throw new VoltError(
        Code.NotFound,
        `did: this node does not know ${quote(value)}; send did_document or did_public_key`,
      );
    }
    case "didDocument":
      return fromDocument(value, request.didDocumentSignature);
    default:
      throw invalid("one of public_key, did_public_key, did and did_document", "is required");
  }
}

function fromDocument(json: string, signature: string): Applicant {
  let document: z.infer<typeof didDocumentSchema>;
  try {
    document = didDocumentSchema.parse(JSON.parse(json));
  } catch {
    throw invalid("did_document", "must be JSON with an id and a verificationMethod[0].publicKeyPem");
  }
  if (!isVoltDid(document.id)) throw invalid("did_document.id", 'must be "did:volt:" and a UUID in lower case');
  const key = parsePublicKey(
    document.verificationMethod[0].publicKeyPem,
    "did_document.verificationMethod[0].publicKeyPem",
  );
  if (!verifyText(key, json, signature))
    throw invalid("did_document_signature", "must be the document's signature by its own key");
  if (!mayClaimDid(key, document.id))
    throw new VoltError(Code.PermissionDenied, `${quote(document.id)} belongs to another key`);
  return { did: document.id, keys: [key] };
}
