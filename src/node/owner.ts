import type { KeyObject } from "node:crypto";
import { type ClientConfig, privateKeyOf, readConfig } from "../client/config.js";
import { generateSigningKey, generateTlsKey, privateKeyPem, publicKeyOf } from "../crypto/keys.js";
import type { Transaction } from "../store/transaction.js";
import type { Core } from "./core.js";

export const ownerName = "owner";

export interface OwnerSession {
  readonly key: KeyObject;
  readonly sessionId: string;
}

/** The key in the owner's file from the last start, if that is still there and readable. */
export function lastOwnerKey(path: string): Promise<KeyObject | undefined> {
  return readConfig(path)
    .then(privateKeyOf)
    .catch(() => undefined);
}

/** The owner's session. Whoever holds the data folder is the owner, so a lost key is replaced; it stays valid too. */
export async function admitOwner(
  tx: Transaction,
  core: Core,
  first: KeyObject | undefined,
  last: KeyObject | undefined,
): Promise<OwnerSession> {
  const { identities, admissions } = core;
  const did = identities.ownerId;
  const known = last && identities.keysOf(tx, did).some((key) => key.equals(publicKeyOf(last)));
  const key = known ? last : (first ?? generateSigningKey());
  if (!known) identities.addKey(tx, did, key);
  const session = await admissions.apply(tx, { did, key, clientName: ownerName, sessionName: "", address: "" }, true);
  return { key, sessionId: session.id };
}

/** What the owner signs in with. */
export interface OwnerCredentials {
  /** For Volt clients, which sign tokens with the key too. */
  readonly credential: NonNullable<ClientConfig["credential"]>;
  /** For any gRPC client: the same session, on a key that every TLS library can use. */
  readonly tls: Record<"keyPem" | "certPem", string>;
}

export async function ownerCredentials(
  { authority, identities, limits, now }: Core,
  { key, sessionId }: OwnerSession,
): Promise<OwnerCredentials> {
  const certify = (publicKey: KeyObject): Promise<string> =>
    authority.issueClient({ sessionId, publicKey, host: "", expiresMs: now() + limits.certificateLifeMs });
  const tlsKey = generateTlsKey();
  return {
    credential: {
      key: privateKeyPem(key),
      cert: await certify(key),
      ca: authority.certPem,
      session_id: sessionId,
      identity_did: identities.ownerId,
    },
    tls: { keyPem: privateKeyPem(tlsKey), certPem: await certify(tlsKey) },
  };
}
