import { createPublicKey, type KeyObject } from "node:crypto";
import { LRUCache } from "lru-cache";
import type { PeerCertificate } from "../../../base/crypto/authority.js";
import { hashOfBearer, sessionTokenPrefix } from "../../../base/crypto/bearer.js";
import { publicKeyPem } from "../../../base/crypto/keys.js";
import { type Claims, parseToken, refusedToken, tokenMetadataKey } from "../../../base/crypto/token.js";
import { Code, VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { lruOptions } from "../../../base/lru-options.js";
import { Networks } from "../../../base/networks.js";
import type { Credentials } from "../../../rpc/exchange.js";
import type { Caller } from "../../../rpc/route.js";
import type { Store } from "../../store/store.js";
import { principalOf, type SessionRecord, type Sessions } from "./sessions.js";
import { checkClaims } from "./token-rules.js";

const maxCacheEntries = 4096;

interface Parts {
  readonly store: Store;
  readonly sessions: Sessions;
  readonly nodeId: string;
  readonly ownerId: string;
  readonly limits: Limits;
}

/** The refusal of a caller who did prove a session, so that the audit log can name it. */
export class SessionNotLive extends VoltError {
  constructor(
    readonly session: SessionRecord,
    message: string,
  ) {
    super(Code.Unauthenticated, message);
  }
}

export const noSessionYet = refusedToken("has no sub claim; call Authenticate, and use its session_id");

/** Works out who is calling. A token decides if there is one; otherwise the client certificate does. */
export class Authenticator {
  /** Checking a signature costs more than most calls, and clients reuse a token for a second or longer. */
  readonly #verified = new LRUCache<string, Claims>(lruOptions(maxCacheEntries));
  /** Of the session tokens that have been found good. Each call still looks its session up. */
  readonly #hashes = new LRUCache<string, string>(lruOptions(maxCacheEntries));
  readonly #keys = new LRUCache<string, KeyObject>({
    ...lruOptions(maxCacheEntries),
    memoMethod: (pem) => createPublicKey(pem),
  });

  constructor(private readonly parts: Parts) {}

  /** `audience` differs from the node's id only when the node checks a token for the host of a service. */
  identify(credentials: Credentials, audience = this.parts.nodeId): Caller {
    const { token } = credentials;
    const session =
      token === undefined
        ? this.#session(certificateOf(credentials).sessionId)
        : this.#byToken(token, credentials, audience);
    this.#requireLive(session);
    requireNetworks(session.bounds?.networks ?? [], credentials);
    return this.callerOf(session, credentials);
  }

  /** A session as policy sees it: by default, from where it joined. */
  callerOf(
    session: SessionRecord,
    { address, relayed }: Pick<Caller, "address" | "relayed"> = { address: session.address, relayed: false },
  ): Caller {
    const { id: sessionId, identityId, bounds } = session;
    const scopes = bounds?.scopes.length ? bounds.scopes : undefined;
    return {
      sessionId,
      identityId,
      principal: principalOf(session),
      isOwner: identityId === this.parts.ownerId && !scopes,
      scopes,
      address,
      relayed,
    };
  }

  requireLive(caller: Caller): void {
    this.#requireLive(this.#session(caller.sessionId));
  }

  /** For callers with no session yet: which of these keys did they prove that they hold? */
  provenKey(credentials: Credentials, keys: readonly KeyObject[]): KeyObject {
    let proven: KeyObject | undefined;
    if (credentials.token === undefined) {
      const certificate = certificateOf(credentials);
      proven = keys.find((key) => publicKeyPem(key) === certificate.publicKeyPem);
    } else {
      const token = parseToken(credentials.token);
      checkClaims(token.claims, credentials, this.parts.nodeId, this.parts.limits);
      proven = keys.find((key) => token.signedBy(key));
    }
    if (!proven)
      throw unidentified(
        `the request names a key that neither signed the ${tokenMetadataKey} nor is in the certificate`,
      );
    return proven;
  }

  #byToken(text: string, credentials: Credentials, audience: string): SessionRecord {
    if (text.startsWith(sessionTokenPrefix)) {
      const isForUs = audience === this.parts.nodeId;
      const known = this.#hashes.get(text);
      const hash = known ?? hashOfBearer(text);
      const session = isForUs && this.parts.sessions.withToken(this.parts.store, hash);
      if (!session) throw invalidSession("this node has no such token, or it has ended");
      if (!known) this.#hashes.set(text, hash);
      return session;
    }
    const remembered = this.#verified.get(text);
    const token = remembered ? undefined : parseToken(text);
    const claims = remembered ?? token?.claims ?? {};
    checkClaims(claims, credentials, audience, this.parts.limits);
    if (!claims.sub) throw noSessionYet;
    // A session's key never changes, so a signature that was good stays good.
    const session = this.#session(claims.sub);
    if (token) {
      if (!token.signedBy(this.#keys.memo(session.publicKeyPem)))
        throw refusedToken("is not signed by its session's key");
      this.#verified.set(text, claims);
    }
    return session;
  }

  #session(id: string): SessionRecord {
    const session = this.parts.sessions.get(this.parts.store, id);
    if (!session) throw invalidSession("this node has no such session, so authenticate again");
    return session;
  }

  #requireLive(session: SessionRecord): void {
    const state = this.parts.sessions.stateOf(this.parts.store, session);
    if (state === "live") return;
    throw new SessionNotLive(
      session,
      state === "pending" ? "the session is waiting for approval" : invalidSession(`the session is ${state}`).message,
    );
  }
}

/** Through a relay a caller has no address, so it is in no network. */
export function requireNetworks(
  lists: readonly (readonly string[])[],
  { address }: Pick<Credentials, "address">,
): void {
  if (lists.every((list) => Networks.of(list).has(address))) return;
  throw unidentified(
    `this works only from certain networks, and not ${address ? `from ${address}` : "through a relay or a proxy that hides the caller"}`,
  );
}

function certificateOf({ certificate, presentedMs }: Credentials): PeerCertificate {
  if (certificate === undefined)
    throw unidentified(`send a client certificate or a ${tokenMetadataKey}; Authenticate gives both a session`);
  if (typeof certificate === "string") throw unidentified(`the client certificate was refused: ${certificate}`);
  // TLS looks at the date only when a connection opens.
  if (certificate.expiresMs <= presentedMs)
    throw unidentified("the client certificate has expired; Authenticate gives a new one");
  return certificate;
}

/** The official client authenticates again after an error that ends with these two words. */
function invalidSession(why: string): VoltError {
  return unidentified(`${why}: session invalid`);
}

function unidentified(message: string): VoltError {
  return new VoltError(Code.Unauthenticated, message);
}
