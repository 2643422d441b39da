import type { KeyObject } from "node:crypto";
import { fingerprintOf, generateSigningKey, generateTlsKey, privateKeyPem } from "../base/crypto/keys.js";
import { type ClientConfig, privateKeyOf, readConfig } from "../client/config.js";
import { keyAlias } from "../core/auth/identity/aliases.js";
import type { Core } from "../core/core.js";
import type { Transaction } from "../core/store/transaction.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";

export const ownerName = "owner";

export interface OwnerSession {
  readonly key: KeyObject;
  readonly sessionId: string;
}

/** The key in the owner's file from the last start, if that is still there and readable. */
export function lastOwnerKey(path: string, passphrase: string): Promise<KeyObject | undefined> {
  return readConfig(path)
    .then((config) => privateKeyOf({ ...config, p: passphrase.normalize() }))
    .catch(() => undefined);
}

/** The owner's session. Whoever holds the data folder is the owner, so a lost or revoked key is replaced. */
export async function admitOwner(
  tx: Transaction,
  core: Core,
  first: KeyObject | undefined,
  last: KeyObject | undefined,
): Promise<OwnerSession> {
  const { identities, admissions, sessions } = core;
  const did = identities.ownerId;
  const lastSession = last && sessions.find(tx, { identityId: did, fingerprint: fingerprintOf(last), sessionName: "" });
  const known = last && lastSession && sessions.isLive(tx, lastSession);
  const key = known ? last : (first ?? generateSigningKey());
  if (!known) {
    // The oldest keys are dropped, or a folder that loses the file at each start would one day not start.
    const kept = identities.aliasesOf(tx, did).slice(1 - core.limits.maxIdentityAliases);
    await identities.setAliases(tx, did, [...kept, keyAlias(key, did, PolicyDecision.PERMIT)]);
  }
  const application = { did, key, clientName: ownerName, sessionName: "", address: "" };
  const session = await admissions.admit(tx, application, "it holds the data folder");
  return { key, sessionId: session.id };
}

/** What the owner signs in with. */
export interface OwnerCredentials {
  /** For Volt clients, which sign tokens with the key too. */
  readonly credential: NonNullable<ClientConfig["credential"]>;
  /** For any gRPC client: the same session, on a key that every TLS library can use. */
  readonly tls: { readonly key: KeyObject; readonly certPem: string };
  readonly expiresMs: number;
}

export async function ownerCredentials(
  { authority, identities, limits, now }: Core,
  { key, sessionId }: OwnerSession,
): Promise<OwnerCredentials> {
  const expiresMs = now() + limits.certificateLifeMs;
  const certify = (publicKey: KeyObject): Promise<string> =>
    authority.issueClient({ sessionId, publicKey, host: "", expiresMs });
  const tlsKey = generateTlsKey();
  return {
    credential: {
      key: privateKeyPem(key),
      cert: await certify(key),
      ca: authority.certPem,
      session_id: sessionId,
      identity_did: identities.ownerId,
    },
    expiresMs,
    tls: { key: tlsKey, certPem: await certify(tlsKey) },
  };
}
