import type { Logger } from "pino";
import { RateLimiter } from "../../base/async/rate-limiter.js";
import type { Limits } from "../../base/limits.js";
import type { Caller } from "../../rpc/route.js";
import type { Store } from "../store/store.js";
import { jsonTable, keyOf, sortable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

export const auditEvents = ["join", "grant", "refusal", "privileged", "secret", "database"] as const;
export type AuditEvent = (typeof auditEvents)[number];

/** Who did it. For an unauthenticated caller only the address is set. */
export type Actor = Pick<Caller, "principal" | "sessionId" | "address"> & {
  readonly isOwner?: boolean;
  /** It was done to something of the actor's own. */
  readonly isOwnResource?: boolean;
};

export interface AuditEntry extends Actor {
  readonly sequence: number;
  readonly timeMs: number;
  readonly event: AuditEvent;
  readonly detail: string;
}

/** Newest first, and each event in its own ring buffer, so that a flood of one cannot push the others out. */
const entries = jsonTable<AuditEntry>("audit");
/** How many entries each ring has had, and under "" all of them. */
const counts = jsonTable<number>("audit-counts", { cached: true });

const maxDetailChars = 1000;
/** All callers together may log this many times one caller's refusals. */
const totalRateFactor = 10;

/** Who joined, who granted what, who was refused, and who used a privilege. */
export class Audit {
  readonly #refusals: RateLimiter;
  readonly #allRefusals: RateLimiter;
  #unlogged = 0;

  constructor(
    private readonly store: Store,
    private readonly limits: Limits,
    private readonly log: Logger,
    now: () => number,
  ) {
    this.#refusals = new RateLimiter(limits.maxAuditedRefusalsPerMinute, now);
    this.#allRefusals = new RateLimiter(totalRateFactor * limits.maxAuditedRefusalsPerMinute, now);
  }

  /** Call it in the change's transaction, so that the change and its entry are atomic. */
  record(
    tx: Transaction,
    event: AuditEvent,
    { principal, sessionId, address, isOwner, isOwnResource: isOwnAffair }: Actor,
    detail: string,
  ): void {
    if (isOwner && event !== "refusal") tx.mayUseReserve = true;
    const ring = ringsOf(event)[isOwner ? 1 : isOwnAffair ? 2 : 0];
    const sequence = tx.increment(counts, "");
    const count = tx.increment(counts, ring);
    const entry = {
      sequence,
      timeMs: this.store.clock.now(),
      event,
      principal,
      sessionId,
      address,
      detail: detail.slice(0, maxDetailChars),
    };
    tx.put(entries, keyFor(ring, count), entry);
    if (count > this.limits.maxAuditEntries) tx.delete(entries, keyFor(ring, count - this.limits.maxAuditEntries));
  }

  /** For an event that has no transaction of its own. Never rejects: on a full disk the owner must still be able to act. */
  note(event: AuditEvent, actor: Actor, detail: string): Promise<void> {
    return this.store
      .write((tx) => this.record(tx, event, actor, detail))
      .catch((error: unknown) => this.log.warn({ err: error, event }, "an audit entry was not stored"));
  }

  /** Anyone can cause these, so past a rate, or on a full volume, they are only counted. */
  refusal(actor: Actor, detail: string): void {
    const isWithinRate = this.#refusals.take(actor.principal || actor.address) && this.#allRefusals.take("");
    if (!isWithinRate || this.store.database.reserve.isReached) this.#unlogged++;
    else {
      void this.note(
        "refusal",
        actor,
        this.#unlogged > 0 ? `(after ${this.#unlogged} that were not logged) ${detail}` : detail,
      );
      this.#unlogged = 0;
    }
  }

  /** The entries of these events, newest first. */
  async *read(events: readonly AuditEvent[]): AsyncIterable<AuditEntry> {
    // Refusals are stored after their calls have ended, and a reader expects to find them.
    await this.store.write(() => {});
    const rings = events
      .flatMap(ringsOf)
      .map((ring) => this.store.scan(entries, { prefix: keyOf(ring, "") })[Symbol.asyncIterator]());
    const advance = async (ring: (typeof rings)[number] | undefined): Promise<AuditEntry | undefined> =>
      (await ring?.next())?.value?.[1];
    try {
      const heads = await Promise.all(rings.map(advance));
      for (;;) {
        const sequences = heads.map((head) => head?.sequence ?? 0);
        const newest = sequences.indexOf(Math.max(...sequences));
        const entry = heads[newest];
        if (!entry) return;
        yield entry;
        heads[newest] = await advance(rings[newest]);
      }
    } finally {
      await Promise.all(rings.map((ring) => ring.return?.()));
    }
  }
}

/** Any guest can grant, on its own resources, so the owner's entries have a separate ring. So do guests' own secrets. */
function ringsOf(event: AuditEvent): [others: string, owner: string, ownResources: string] {
  return [event, `${event} by the owner`, `${event} of one's own`];
}

function keyFor(ring: string, count: number): string {
  return keyOf(ring, sortable(Number.MAX_SAFE_INTEGER - count));
}
