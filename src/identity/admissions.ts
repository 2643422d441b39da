import { type KeyObject, randomUUID } from "node:crypto";
import { fingerprintOf, publicKeyPem } from "../crypto/keys.js";
import { type Limits, overLimit } from "../limits.js";
import type { Transaction } from "../store/transaction.js";
import type { Identities } from "./identities.js";
import type { SessionRecord, Sessions } from "./sessions.js";

/** A request for a session, from someone who has proved that they hold the key. */
export interface Application {
  readonly did: string;
  readonly key: KeyObject;
  readonly clientName: string;
  readonly sessionName: string;
  readonly address: string;
}

/** Takes sessions from first request to approval. */
export class Admissions {
  constructor(
    private readonly sessions: Sessions,
    private readonly identities: Identities,
    private readonly limits: Limits,
    private readonly now: () => number,
  ) {}

  /** The applicant's session: the one it has, or a new one. It waits unless `approved`. */
  async apply(tx: Transaction, application: Application, approved: boolean): Promise<SessionRecord> {
    const { did, key, clientName, sessionName, address } = application;
    const lookup = { identityId: did, fingerprint: fingerprintOf(key), sessionName };
    const known = this.sessions.find(tx, lookup);
    if (!known && !approved) await this.#makeRoom(tx);
    if (did) this.identities.pin(tx, did, key);

    const session =
      known ??
      this.sessions.put(tx, {
        ...lookup,
        id: randomUUID(),
        clientName,
        publicKeyPem: publicKeyPem(key),
        status: "pending",
        address,
        createdMs: this.now(),
        decidedMs: 0,
      });
    if (!approved || session.status !== "pending") return session;
    if (did) await this.identities.welcome(tx, did, clientName);
    return this.sessions.put(tx, { ...session, clientName, status: "live", decidedMs: this.now() });
  }

  async #makeRoom(tx: Transaction): Promise<void> {
    let waiting = 0;
    for (const session of await this.sessions.withStatus(tx, "pending")) {
      if (this.now() - session.createdMs < this.limits.pendingSessionLifeMs) waiting++;
      else {
        this.sessions.delete(tx, session);
        await this.identities.forgetStranger(tx, session.identityId);
      }
    }
    if (waiting >= this.limits.maxPendingSessions) {
      throw overLimit(
        "too many sessions are waiting for approval",
        this.limits,
        "maxPendingSessions",
        "join with a challenge code",
      );
    }
  }
}
