import type { Logger } from "pino";
import type { VoltError } from "../base/errors.js";
import { type Limits, overLimit } from "../base/limits.js";
import { networkOf } from "../base/networks.js";

type Evict = (reason: VoltError) => void;

interface Seat {
  readonly network: string;
  readonly evict: Evict;
  sinceMs: number;
}

interface Waiter {
  readonly onSeated: () => void;
  readonly timer: NodeJS.Timeout;
}

const warningIntervalMs = 60_000;

/**
 * A fixed number of seats for callers who are not known yet. A newcomer always gets one: if none is free, someone from
 * the address that holds the most loses theirs. So a flood crowds out only itself, and cannot lock the door by sitting still.
 */
export class PreAuthLimiter {
  readonly #seats = new Map<string, Set<Seat>>();
  readonly #waiting = new Map<Seat, Waiter>();
  readonly #full: VoltError;
  /** How long a newcomer waits for a seat to come free, and how long one who has a seat is given to finish. */
  readonly #graceMs: number;
  #size = 0;
  #warnedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly limit: "maxStrangerConnections" | "maxStrangerCalls",
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {
    this.#full = overLimit("too many callers have shown no session", limits, limit, "try again");
    this.#graceMs = limits.handshakeMs / 6;
  }

  /** Takes a seat at once. Returns the way to leave, which may be called more than once. */
  enter(address: string, evict: Evict): () => void {
    const seat = { network: networkOf(address), evict, sinceMs: 0 };
    this.#take(seat);
    return () => this.#leave(seat);
  }

  /**
   * As `enter`, for a newcomer who costs nothing until `onSeated`. It first waits for a seat to come free, since in a
   * storm of reconnections those whom it would evict are members in the middle of their handshakes.
   */
  queue(address: string, evict: Evict, onSeated: () => void): () => void {
    const seat = { network: networkOf(address), evict, sinceMs: 0 };
    if (this.#mustWait(seat)) {
      const timer = setTimeout(() => this.#admit(seat), this.#graceMs).unref();
      this.#waiting.set(seat, { onSeated, timer });
    } else {
      this.#take(seat);
      onSeated();
    }
    return () => this.#leave(seat);
  }

  #mustWait({ network }: Seat): boolean {
    // Those who wait must leave the port room for everyone else.
    if (this.#size < this.limits[this.limit] || this.#waiting.size >= this.limits.maxConnections / 2) return false;
    const busiest = this.#busiest();
    const hasLessThanItsShare = (this.#seats.get(network)?.size ?? 0) + 1 < busiest.size;
    return !hasLessThanItsShare && !this.#overdueIn(busiest);
  }

  #admit(seat: Seat): void {
    const waiter = this.#stopWaiting(seat);
    this.#take(seat);
    waiter?.onSeated();
  }

  #stopWaiting(seat: Seat): Waiter | undefined {
    const waiter = this.#waiting.get(seat);
    clearTimeout(waiter?.timer);
    this.#waiting.delete(seat);
    return waiter;
  }

  #take(seat: Seat): void {
    if (this.#size >= this.limits[this.limit]) this.#makeRoom();
    seat.sinceMs = performance.now();
    this.#seats.set(seat.network, (this.#seats.get(seat.network) ?? new Set<Seat>()).add(seat));
    this.#size++;
  }

  #leave(seat: Seat): void {
    this.#stopWaiting(seat);
    if (!this.#free(seat)) return;
    const [next] = this.#waiting.keys();
    if (next) this.#admit(next);
  }

  /** By lot if none is overdue, since taking the oldest would let nobody finish while a whole fleet arrives. */
  #makeRoom(): void {
    const seats = this.#busiest();
    const seat = this.#overdueIn(seats) ?? [...seats][Math.floor(Math.random() * seats.size)];
    if (!seat) return;
    this.#free(seat);
    seat.evict(this.#full);
    if (performance.now() - this.#warnedMs < warningIntervalMs) return;
    this.#warnedMs = performance.now();
    this.log.warn({ address: seat.network, cause: this.#full.message }, "strangers are being turned away");
  }

  /** The seats of the address that holds the most. */
  #busiest(): Set<Seat> {
    let busiest = new Set<Seat>();
    for (const seats of this.#seats.values()) if (seats.size > busiest.size) busiest = seats;
    return busiest;
  }

  #overdueIn([oldest]: Set<Seat>): Seat | undefined {
    return oldest && performance.now() - oldest.sinceMs >= this.#graceMs ? oldest : undefined;
  }

  #free(seat: Seat): boolean {
    const seats = this.#seats.get(seat.network);
    if (!seats?.delete(seat)) return false;
    this.#size--;
    if (seats.size === 0) this.#seats.delete(seat.network);
    return true;
  }
}
