import type { Logger } from "pino";
import type { VoltError } from "../base/errors.js";
import { type Limits, overLimit } from "../base/limits.js";
import { networkOf } from "../base/networks.js";

type Evict = (reason: VoltError) => void;

interface Slot {
  readonly network: string;
  readonly evict: Evict;
  sinceMs: number;
}

interface Waiter {
  readonly onAdmitted: () => void;
  readonly timer: NodeJS.Timeout;
}

const warningIntervalMs = 60_000;

/**
 * Limits unauthenticated callers to a fixed number of slots. A new caller always gets one: if none is free, a caller from
 * the address that holds the most is evicted. So a flood evicts only itself, and idle connections cannot lock others out.
 */
export class PreAuthLimiter {
  readonly #slots = new Map<string, Set<Slot>>();
  readonly #waiting = new Map<Slot, Waiter>();
  readonly #full: VoltError;
  /** How long a new caller waits for a free slot, and how long a slot's holder is given to finish. */
  readonly #graceMs: number;
  #size = 0;
  #warnedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly limit: "maxStrangerConnections" | "maxStrangerCalls",
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {
    this.#full = overLimit("too many callers have shown no session", limits, limit, "try again");
    // A newcomer does not wait if its address holds at least two slots fewer than the busiest address, or if the busiest
    // has held a slot for this long. It then takes that overdue slot, or one of the busiest address's at random.
    this.#graceMs = limits.handshakeMs / 6;
  }

  /** Takes a slot at once. Returns an idempotent release function. */
  enter(address: string, evict: Evict): () => void {
    const slot = { network: networkOf(address), evict, sinceMs: 0 };
    this.#take(slot);
    return () => this.#leave(slot);
  }

  /**
   * As `enter`, for a caller that costs nothing until `onAdmitted`. It first waits for a free slot, since in a
   * storm of reconnections those whom it would evict are members in the middle of their handshakes.
   */
  queue(address: string, evict: Evict, onAdmitted: () => void): () => void {
    const slot = { network: networkOf(address), evict, sinceMs: 0 };
    if (this.#mustWait(slot)) {
      const timer = setTimeout(() => this.#admit(slot), this.#graceMs).unref();
      this.#waiting.set(slot, { onAdmitted, timer });
    } else {
      this.#take(slot);
      onAdmitted();
    }
    return () => this.#leave(slot);
  }

  #mustWait({ network }: Slot): boolean {
    // Waiting connections must not use up `maxConnections`.
    if (this.#size < this.limits[this.limit] || this.#waiting.size >= this.limits.maxConnections / 2) return false;
    const busiest = this.#busiest();
    const hasLessThanItsShare = (this.#slots.get(network)?.size ?? 0) + 1 < busiest.size;
    return !hasLessThanItsShare && !this.#overdueIn(busiest);
  }

  #admit(slot: Slot): void {
    const waiter = this.#stopWaiting(slot);
    this.#take(slot);
    waiter?.onAdmitted();
  }

  #stopWaiting(slot: Slot): Waiter | undefined {
    const waiter = this.#waiting.get(slot);
    clearTimeout(waiter?.timer);
    this.#waiting.delete(slot);
    return waiter;
  }

  #take(slot: Slot): void {
    if (this.#size >= this.limits[this.limit]) this.#evictOne();
    slot.sinceMs = performance.now();
    this.#slots.set(slot.network, (this.#slots.get(slot.network) ?? new Set<Slot>()).add(slot));
    this.#size++;
  }

  #leave(slot: Slot): void {
    this.#stopWaiting(slot);
    if (!this.#free(slot)) return;
    const [next] = this.#waiting.keys();
    if (next) this.#admit(next);
  }

  /** At random if none is overdue: evicting the oldest would let no handshake finish while a whole fleet connects. */
  #evictOne(): void {
    const slots = this.#busiest();
    const slot = this.#overdueIn(slots) ?? [...slots][Math.floor(Math.random() * slots.size)];
    if (!slot) return;
    this.#free(slot);
    slot.evict(this.#full);
    if (performance.now() - this.#warnedMs < warningIntervalMs) return;
    this.#warnedMs = performance.now();
    this.log.warn(
      { address: slot.network, cause: this.#full.message },
      "unauthenticated callers are being turned away",
    );
  }

  /** The slots of the address that holds the most. */
  #busiest(): Set<Slot> {
    let busiest = new Set<Slot>();
    for (const slots of this.#slots.values()) if (slots.size > busiest.size) busiest = slots;
    return busiest;
  }

  #overdueIn([oldest]: Set<Slot>): Slot | undefined {
    return oldest && performance.now() - oldest.sinceMs >= this.#graceMs ? oldest : undefined;
  }

  #free(slot: Slot): boolean {
    const slots = this.#slots.get(slot.network);
    if (!slots?.delete(slot)) return false;
    this.#size--;
    if (slots.size === 0) this.#slots.delete(slot.network);
    return true;
  }
}
