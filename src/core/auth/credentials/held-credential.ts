import type { JsonObject } from "@bufbuild/protobuf";

/** A credential whose proof was good, as a session stores it. */
export interface HeldCredential {
  /** The SHA-256 of what the issuer signed. It names the credential, however it is written out. */
  readonly digest: string;
  readonly content: JsonObject;
  readonly issuer: string;
  readonly types: readonly string[];
  /** The fingerprint of the issuer's own key, if one signed. The credential counts while that key does. */
  readonly signerKey?: string | undefined;
  /** If an assertion key signed: the entry in the DID log that lists it. The credential counts while that is the last. */
  readonly listedIn?: number | undefined;
  readonly expiresMs?: number | undefined;
}
