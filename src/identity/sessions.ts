import { collect, jsonTable, keyOf, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

/** One key's standing with the node, as it is stored. */
export interface SessionRecord {
  readonly id: string;
  /** Empty for a session with only a key. */
  readonly identityId: string;
  readonly clientName: string;
  readonly sessionName: string;
  readonly publicKeyPem: string;
  readonly fingerprint: string;
  readonly status: "pending" | "live";
  readonly address: string;
  readonly createdMs: number;
  /** When it was approved, or 0. */
  readonly decidedMs: number;
}

type SessionKey = Pick<SessionRecord, "identityId" | "fingerprint" | "sessionName">;

const sessions = jsonTable<SessionRecord>("sessions", { cached: true });
/** From identity, key and session name to the id. */
const sessionsByKey = jsonTable<string>("sessions-by-key");
/** From status and id to the id. */
const sessionsByStatus = jsonTable<string>("sessions-by-status");

/** The stored sessions. */
export class Sessions {
  /** `changed` runs after each commit that may have ended a live session. */
  constructor(private readonly changed: () => void) {}

  get(reader: Reader, id: string): SessionRecord | undefined {
    return reader.get(sessions, id);
  }

  find(reader: Reader, key: SessionKey): SessionRecord | undefined {
    const id = reader.get(sessionsByKey, lookupKey(key));
    return id === undefined ? undefined : this.get(reader, id);
  }

  async ofIdentity(reader: Reader, identityId: string): Promise<SessionRecord[]> {
    return this.#load(reader, await collect(reader.scan(sessionsByKey, { prefix: keyOf(identityId, "") })));
  }

  async withStatus(reader: Reader, status: SessionRecord["status"]): Promise<SessionRecord[]> {
    return this.#load(reader, await collect(reader.scan(sessionsByStatus, { prefix: keyOf(status, "") })));
  }

  put(tx: Transaction, session: SessionRecord): SessionRecord {
    const before = this.get(tx, session.id);
    if (before) this.delete(tx, before);
    tx.put(sessions, session.id, session);
    tx.put(sessionsByKey, lookupKey(session), session.id);
    tx.put(sessionsByStatus, keyOf(session.status, session.id), session.id);
    return session;
  }

  delete(tx: Transaction, session: SessionRecord): void {
    tx.delete(sessions, session.id);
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
