import { collect } from "../../../base/async/collect.js";
import type { Scope } from "../../../rpc/route.js";
import type { Clock } from "../../store/clock.js";
import type { Inspection } from "../../store/inspection.js";
import { jsonTable, keyOf, type Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import type { HeldCredential } from "../credentials/held-credential.js";
import type { SignedDocument } from "../dids/document.js";

export type SessionState = "pending" | "live" | "expired" | "revoked" | "rejected";

/** The lifetime of a session that comes from a login or a token. */
export interface Lease {
  /** Where it came from, such as "user bob". */
  readonly source: string;
  /** What a refresh gives. */
  readonly ttlMs: number;
  /** No refresh goes past this. */
  readonly endMs: number;
  /** Of its token, if it has one. */
  readonly tokenHash?: string | undefined;
}

/** What narrows a session, and each one that it makes. Every list must be met, each by any of its entries. */
export interface Bounds {
  readonly networks: readonly (readonly string[])[];
  readonly scopes: readonly (readonly Scope[])[];
}

/** A session as it is stored. */
export interface SessionRecord {
  readonly id: string;
  /** Empty for a session with only a key. */
  readonly identityId: string;
  readonly clientName: string;
  readonly sessionName: string;
  readonly publicKeyPem: string;
  readonly fingerprint: string;
  /** Read it through `Sessions.stateOf`, which allows for expiry. */
  readonly status: SessionState;
  readonly address: string;
  readonly createdMs: number;
  readonly modifiedMs: number;
  /** When it was approved or turned down, or 0. */
  readonly decidedMs: number;
  /** When it expires, or 0. For a pending or a rejected session, when it may be forgotten. */
  readonly expiresMs: number;
  readonly credentials: readonly HeldCredential[];
  /** The approval that vouched for this one. When that ends so does this, and approving the parent anew does not bring it back. */
  readonly parent?: Pick<SessionRecord, "id" | "decidedMs"> | undefined;
  readonly lease?: Lease | undefined;
  readonly bounds?: Bounds | undefined;
  /** Kept until approval, when it goes into the registry. */
  readonly document?: SignedDocument | undefined;
}

/** `before` is missing for a new session, and `after` for a deleted one. */
export type SessionHook = (
  tx: Transaction,
  before: SessionRecord | undefined,
  after: SessionRecord | undefined,
) => void;

type SessionKey = Pick<SessionRecord, "identityId" | "fingerprint" | "sessionName">;

export const sessions = jsonTable<SessionRecord>("sessions", { cached: true });
/** From identity, key and session name to the id. */
const sessionsByKey = jsonTable<string>("sessions-by-key");
/** From status and id to the id. */
const sessionsByStatus = jsonTable<string>("sessions-by-status");

/** Keyed by fingerprint and id, since one key can ask under several identities, or none. */
const revokedKeys = jsonTable<0>("sessions-revoked");

/** From a token's hash to the id. */
const sessionsByToken = jsonTable<string>("sessions-by-token", { cached: true });

/** What rules and ownership know a session by. */
export function principalOf({ id, identityId }: Pick<SessionRecord, "id" | "identityId">): string {
  return identityId || id;
}

/** The stored sessions. */
export class Sessions {
  readonly #hooks: SessionHook[] = [];

  constructor(
    /** Runs after each commit that may have taken something from a live session. */
    private readonly changed: () => void,
    private readonly now: () => number,
    private readonly hasEnded: Clock["hasEnded"],
  ) {}

  onChange(hook: SessionHook): void {
    this.#hooks.push(hook);
  }

  get(reader: Reader, id: string): SessionRecord | undefined {
    return reader.get(sessions, id);
  }

  /** Its status now, given its expiry and its parent sessions. */
  stateOf(reader: Reader, session: SessionRecord): SessionState {
    if (session.status !== "revoked" && this.#hasExpired(session)) return "expired";
    if (session.status !== "live" || !session.parent) return session.status;
    const parent = this.get(reader, session.parent.id);
    return parent?.decidedMs === session.parent.decidedMs && this.isLive(reader, parent) ? "live" : "expired";
  }

  isLive(reader: Reader, session: SessionRecord): boolean {
    return this.stateOf(reader, session) === "live";
  }

  /** The session, its parent, and so on. */
  ancestryOf(reader: Reader, id: string | undefined): SessionRecord[] {
    const session = id === undefined ? undefined : this.get(reader, id);
    return session ? [session, ...this.ancestryOf(reader, session.parent?.id)] : [];
  }

  /** Whether it is live, with no parent and no expiry. Only such a session may change its identity's keys. */
  isPermanent(reader: Reader, session: SessionRecord): boolean {
    return !session.parent && session.expiresMs === 0 && this.isLive(reader, session);
  }

  async isKeyRevoked(reader: Reader, fingerprint: string): Promise<boolean> {
    return (await collect(reader.scan(revokedKeys, { prefix: keyOf(fingerprint, ""), limit: 1 }))).length > 0;
  }

  find(reader: Reader, key: SessionKey): SessionRecord | undefined {
    const id = reader.get(sessionsByKey, lookupKey(key));
    return id === undefined ? undefined : this.get(reader, id);
  }

  withToken(reader: Reader, tokenHash: string): SessionRecord | undefined {
    return this.get(reader, reader.get(sessionsByToken, tokenHash) ?? "");
  }

  /** The sessions of an identity, or with `fingerprint` of one of its keys. Those with no DID are under "". */
  async of(reader: Reader, identityId: string, fingerprint?: string): Promise<SessionRecord[]> {
    const prefix = fingerprint === undefined ? keyOf(identityId, "") : keyOf(identityId, fingerprint, "");
    return this.#load(reader, await collect(reader.scan(sessionsByKey, { prefix })));
  }

  /** By stored status, or all. */
  async list(reader: Reader, status?: SessionState): Promise<SessionRecord[]> {
    return this.#load(
      reader,
      await collect(reader.scan(sessionsByStatus, { prefix: status ? keyOf(status, "") : "" })),
    );
  }

  put(tx: Transaction, fields: Omit<SessionRecord, "modifiedMs">): SessionRecord {
    const before = this.get(tx, fields.id);
    const session = { ...fields, modifiedMs: this.now() };
    if (before) this.#unindex(tx, before);
    if (session.status === "revoked" && before?.status !== "revoked") tx.mayUseReserve = true;
    tx.put(sessions, session.id, session);
    index(tx, session);
    for (const hook of this.#hooks) hook(tx, before, session);
    return session;
  }

  delete(tx: Transaction, session: SessionRecord): void {
    tx.delete(sessions, session.id);
    this.#unindex(tx, session);
    for (const hook of this.#hooks) hook(tx, session, undefined);
  }

  #hasExpired({ expiresMs, modifiedMs }: SessionRecord): boolean {
    return expiresMs > 0 && this.hasEnded(expiresMs, modifiedMs);
  }

  #unindex(tx: Transaction, session: SessionRecord): void {
    tx.delete(sessionsByKey, lookupKey(session));
    tx.delete(sessionsByStatus, keyOf(session.status, session.id));
    if (session.lease?.tokenHash) tx.delete(sessionsByToken, session.lease.tokenHash);
    if (session.status === "revoked") tx.delete(revokedKeys, keyOf(session.fingerprint, session.id));
    if (session.status === "live") tx.afterCommit(this.changed);
  }

  #load(reader: Reader, entries: readonly [string, string][]): SessionRecord[] {
    return entries.flatMap(([, id]) => this.get(reader, id) ?? []);
  }
}

export async function checkSessions(inspection: Inspection): Promise<void> {
  inspection.derives(sessionsByKey, sessionsByStatus, sessionsByToken, revokedKeys);
  for await (const [, session] of inspection.records(sessions)) index(inspection.expected, session);
}

function index(tx: Transaction, session: SessionRecord): void {
  tx.put(sessionsByKey, lookupKey(session), session.id);
  tx.put(sessionsByStatus, keyOf(session.status, session.id), session.id);
  if (session.lease?.tokenHash) tx.put(sessionsByToken, session.lease.tokenHash, session.id);
  if (session.status === "revoked") tx.put(revokedKeys, keyOf(session.fingerprint, session.id), 0);
}

function lookupKey({ identityId, fingerprint, sessionName }: SessionKey): string {
  return keyOf(identityId, fingerprint, sessionName);
}
