import type { HeldCredential } from "../credentials/verifier.js";
import type { SignedDocument } from "../dids/document.js";
import { collect, jsonTable, keyOf, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

export type Standing = "pending" | "live" | "expired" | "revoked" | "rejected";

/** One key's standing with the node, as it is stored. */
export interface SessionRecord {
  readonly id: string;
  /** Empty for a session with only a key. */
  readonly identityId: string;
  readonly clientName: string;
  readonly sessionName: string;
  readonly publicKeyPem: string;
  readonly fingerprint: string;
  /** Read it through `Sessions.standing`, which knows the time. */
  readonly status: Standing;
  readonly address: string;
  readonly createdMs: number;
  readonly modifiedMs: number;
  /** When it was approved or turned down, or 0. */
  readonly decidedMs: number;
  /** When it lapses, or 0. For a pending or a rejected session, when it may be forgotten. */
  readonly expiresMs: number;
  readonly credentials: readonly HeldCredential[];
  /** The session that vouched for this one, and whose end is its end. */
  readonly parentId?: string | undefined;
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

const sessions = jsonTable<SessionRecord>("sessions", { cached: true });
/** From identity, key and session name to the id. */
const sessionsByKey = jsonTable<string>("sessions-by-key");
/** From status and id to the id. */
const sessionsByStatus = jsonTable<string>("sessions-by-status");

/** What rules and ownership know a session by. */
export function principalOf({ id, identityId }: SessionRecord): string {
  return identityId || id;
}

/** The stored sessions. */
export class Sessions {
  readonly #hooks: SessionHook[] = [];

  constructor(
    /** Runs after each commit that may have taken something from a live session. */
    private readonly changed: () => void,
    private readonly now: () => number,
  ) {}

  onChange(hook: SessionHook): void {
    this.#hooks.push(hook);
  }

  get(reader: Reader, id: string): SessionRecord | undefined {
    return reader.get(sessions, id);
  }

  /** Its status now, given its expiry and the sessions that it rests on. */
  standing(reader: Reader, session: SessionRecord): Standing {
    if (session.status !== "revoked" && session.expiresMs > 0 && session.expiresMs <= this.now()) return "expired";
    if (session.status !== "live" || !session.parentId) return session.status;
    const parent = this.get(reader, session.parentId);
    return parent && this.standing(reader, parent) === "live" ? "live" : "expired";
  }

  find(reader: Reader, key: SessionKey): SessionRecord | undefined {
    const id = reader.get(sessionsByKey, lookupKey(key));
    return id === undefined ? undefined : this.get(reader, id);
  }

  /** The sessions of an identity, or with `fingerprint` of one of its keys. Those with no DID are under "". */
  async of(reader: Reader, identityId: string, fingerprint?: string): Promise<SessionRecord[]> {
    const prefix = fingerprint === undefined ? keyOf(identityId, "") : keyOf(identityId, fingerprint, "");
    return this.#load(reader, await collect(reader.scan(sessionsByKey, { prefix })));
  }

  /** By stored status, or all. */
  async list(reader: Reader, status?: Standing): Promise<SessionRecord[]> {
    return this.#load(
      reader,
      await collect(reader.scan(sessionsByStatus, { prefix: status ? keyOf(status, "") : "" })),
    );
  }

  put(tx: Transaction, fields: Omit<SessionRecord, "modifiedMs">): SessionRecord {
    const before = this.get(tx, fields.id);
    const session = { ...fields, modifiedMs: this.now() };
    if (before) this.#unindex(tx, before);
    tx.put(sessions, session.id, session);
    tx.put(sessionsByKey, lookupKey(session), session.id);
    tx.put(sessionsByStatus, keyOf(session.status, session.id), session.id);
    for (const hook of this.#hooks) hook(tx, before, session);
    return session;
  }

  delete(tx: Transaction, session: SessionRecord): void {
    tx.delete(sessions, session.id);
    this.#unindex(tx, session);
    for (const hook of this.#hooks) hook(tx, session, undefined);
  }

  #unindex(tx: Transaction, session: SessionRecord): void {
    tx.delete(sessionsByKey, lookupKey(session));
    tx.delete(sessionsByStatus, keyOf(session.status, session.id));
    if (session.status === "live") tx.afterCommit(this.changed);
  }

  #load(reader: Reader, entries: readonly [string, string][]): SessionRecord[] {
    return entries.flatMap(([, id]) => this.get(reader, id) ?? []);
  }
}

function lookupKey({ identityId, fingerprint, sessionName }: SessionKey): string {
  return keyOf(identityId, fingerprint, sessionName);
}
