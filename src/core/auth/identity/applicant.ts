import { createPublicKey, type KeyObject } from "node:crypto";
import { deriveDid, mayClaimDid } from "../../../base/crypto/did.js";
import { fingerprintOf, parsePublicKey, verifyText } from "../../../base/crypto/keys.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import type { AuthenticateRequest } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Core } from "../../core.js";
import { parseDocument, type SignedDocument } from "../dids/document.js";
import { isKey } from "./aliases.js";

/** Whom an Authenticate request says it is from. The caller has yet to prove that it holds one of the keys. */
export interface Applicant {
  /** Empty for a session with only a key. */
  readonly did: string;
  readonly keys: readonly KeyObject[];
  readonly document?: SignedDocument;
}

type Parts = Pick<Core, "store" | "identities" | "sessions" | "limits">;

/** Reads any of the four forms of Authenticate. */
export async function applicantOf(
  request: AuthenticateRequest,
  { store, identities, sessions, limits }: Parts,
): Promise<Applicant> {
  const { case: form, value } = request.clientIdentifier;
  switch (form) {
    case "publicKey":
      return { did: "", keys: [parsePublicKey(value, "public_key")] };
    case "didPublicKey": {
      const key = parsePublicKey(value, "did_public_key");
      return { did: identities.didOf(store, fingerprintOf(key)) ?? deriveDid(key), keys: [key] };
    }
    case "did": {
      const own = identities.aliasesOf(store, value).filter(isKey);
      if (own.length === 0)
        throw notFound(`did: this node does not know ${quote(value)}; send did_document or did_public_key`);
      // A session from a one-time token is on a key that is not the DID's, and renews its certificate too.
      const pems = new Set([...own, ...(await sessions.of(store, value))].map(({ publicKeyPem }) => publicKeyPem));
      return { did: value, keys: [...pems].map((pem) => createPublicKey(pem)) };
    }
    case "didDocument": {
      const { did, keys } = parseDocument(value, "did_document", limits);
      const key = keys[0];
      const signature = request.didDocumentSignature;
      if (!verifyText(key, value, signature))
        throw invalid("did_document_signature", "must be the document's signature by its first key");
      if (!mayClaimDid(key, did) && !identities.aliasOfKey(store, did, fingerprintOf(key)))
        throw permissionDenied(`${quote(did)} belongs to another key`);
      return { did, keys: [key], document: { json: value, signature } };
    }
    default:
      throw invalid("one of public_key, did_public_key, did and did_document", "is required");
  }
}
