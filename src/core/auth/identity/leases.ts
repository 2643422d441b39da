import { type KeyObject, randomUUID } from "node:crypto";
import { newBearerSecret, sessionTokenPrefix } from "../../../base/crypto/bearer.js";
import { fingerprintOf, generateSigningKey, publicKeyPem } from "../../../base/crypto/keys.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import type { Scope } from "../../../rpc/route.js";
import type { Transaction } from "../../store/transaction.js";
import type { Admissions } from "./admissions.js";
import type { SessionRecord, Sessions } from "./sessions.js";

interface Parts {
  readonly sessions: Sessions;
  readonly admissions: Admissions;
  readonly limits: Limits;
  readonly now: () => number;
}

/** What a login, or a session that makes a token, has decided. */
export interface LeaseTerms {
  readonly did: string;
  /** Names the identity, if it has no home yet. */
  readonly name: string;
  readonly source: string;
  /** For the audit log. */
  readonly because: string;
  readonly ttlMs: number;
  readonly maxMs: number;
  readonly networks?: readonly (readonly string[])[];
  readonly scopes?: readonly Scope[];
  readonly parent?: SessionRecord;
}

/** Sessions that last only while they are refreshed. */
export class Leases {
  constructor(private readonly parts: Parts) {}

  /** Opens a session on the holder's key, or with a bearer token if the holder has no key. */
  async open(
    tx: Transaction,
    { did, name, source, because, ttlMs, maxMs, networks = [], scopes = [], parent }: LeaseTerms,
    holder: { readonly key: KeyObject | undefined; readonly address: string },
  ): Promise<{ session: SessionRecord; token: string | undefined }> {
    const { sessions, admissions, limits, now } = this.parts;
    const bounds = {
      networks: [...(parent?.bounds?.networks ?? []), ...networks].filter(({ length }) => length > 0),
      scopes: [...(parent?.bounds?.scopes ?? []), scopes].filter(({ length }) => length > 0),
    };
    if (sessions.ancestryOf(tx, parent?.id).length > limits.maxTokenDepth)
      throw overLimit("too many sessions have each made the next", limits, "maxTokenDepth");
    await this.#pruneEnded(tx, did, parent);
    // Each session has a key. That of one with a token is thrown away.
    const id = randomUUID();
    const key = holder.key ?? generateSigningKey();
    const token = holder.key ? undefined : newBearerSecret(sessionTokenPrefix);
    const draft = {
      id,
      identityId: did,
      clientName: name,
      sessionName: `${source} ${id.slice(0, 8)}`,
      address: holder.address,
      publicKeyPem: publicKeyPem(key),
      fingerprint: fingerprintOf(key),
      credentials: parent?.credentials ?? [],
      status: "live" as const,
      createdMs: now(),
      decidedMs: 0,
      expiresMs: 0,
      lease: { source, ttlMs, endMs: now() + maxMs, tokenHash: token?.hash },
      bounds,
      parent: parent && { id: parent.id, decidedMs: parent.decidedMs },
    };
    return {
      session: await admissions.approve(tx, draft, because, now() + Math.min(ttlMs, maxMs)),
      token: token?.text,
    };
  }

  /** The session as a refresh leaves it, or undefined if that would add nothing. */
  refreshed(session: SessionRecord): SessionRecord | undefined {
    const { lease, expiresMs: before } = session;
    const expiresMs = lease ? Math.min(this.parts.now() + lease.ttlMs, lease.endMs) : 0;
    return before > 0 && expiresMs > before ? { ...session, expiresMs } : undefined;
  }

  /** Ends the sessions that came from a source, apart from one. */
  async endAll(tx: Transaction, source: string, did?: string, sparedId?: string): Promise<void> {
    const { sessions } = this.parts;
    for (const session of await (did ? sessions.of(tx, did) : sessions.list(tx, "live")))
      if (session.lease?.source === source && session.id !== sparedId) sessions.delete(tx, session);
  }

  /** An ended lease cannot be renewed, so it is deleted. A revoked one stays listed until it would have expired. */
  async #pruneEnded(tx: Transaction, did: string, parent: SessionRecord | undefined): Promise<void> {
    const { sessions, limits, now } = this.parts;
    // Logins, tokens, and tokens that narrowed ones have made are counted apart, so that none can lock out those above it.
    const rankUnder = (maker: SessionRecord | undefined): number => (maker ? (maker.bounds?.scopes.length ? 2 : 1) : 0);
    const hasSameRank = (session: SessionRecord): boolean =>
      rankUnder(session.parent && sessions.get(tx, session.parent.id)) === rankUnder(parent);
    const leased = (await sessions.of(tx, did)).filter((session) => session.lease && hasSameRank(session));
    const isFull = leased.length >= limits.maxLeasesPerIdentity;
    const isOver = (session: SessionRecord): boolean =>
      session.status === "revoked" ? isFull || (session.lease?.endMs ?? 0) <= now() : !sessions.isLive(tx, session);
    const ended = leased.filter(isOver);
    if (isFull && ended.length === 0)
      throw overLimit("the identity has too many logins and tokens", limits, "maxLeasesPerIdentity", "end one");
    for (const session of ended) sessions.delete(tx, session);
  }
}
