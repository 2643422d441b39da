import type { Logger } from "pino";
import type { VoltError } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";
import { networkOf } from "../networks.js";

interface Seat {
  evict(reason: VoltError): void;
}

const warningIntervalMs = 60_000;

/**
 * A fixed number of seats for callers who are not known yet. A newcomer always gets one: if none is free, someone from
 * the address that holds the most loses theirs. So a flood crowds out only itself, and cannot lock the door by sitting still.
 */
export class Lobby {
  readonly #seats = new Map<string, Set<Seat>>();
  readonly #full: VoltError;
  #size = 0;
  #warnedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly limit: "maxStrangerConnections" | "maxStrangerCalls",
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {
    this.#full = overLimit("too many callers have shown no session", limits, limit, "try again");
  }

  /** Returns the way to leave, which may be called more than once. */
  enter(address: string, evict: Seat["evict"]): () => void {
    if (this.#size >= this.limits[this.limit]) this.#makeRoom();
    const [network, seat] = [networkOf(address), { evict }];
    this.#seats.set(network, (this.#seats.get(network) ?? new Set<Seat>()).add(seat));
    this.#size++;
    return () => this.#free(network, seat);
  }

  /** By lot, since taking the oldest would let nobody finish while a whole fleet arrives from one address. */
  #makeRoom(): void {
    let [network, seats] = ["", new Set<Seat>()];
    for (const each of this.#seats) if (each[1].size > seats.size) [network, seats] = each;
    const seat = [...seats][Math.floor(Math.random() * seats.size)];
    if (!seat) return;
    this.#free(network, seat);
    seat.evict(this.#full);
    if (performance.now() - this.#warnedMs < warningIntervalMs) return;
    this.#warnedMs = performance.now();
    this.log.warn({ address: network, cause: this.#full.message }, "strangers are being turned away");
  }

  #free(network: string, seat: Seat): void {
    const seats = this.#seats.get(network);
    if (!seats?.delete(seat)) return;
    this.#size--;
    if (seats.size === 0) this.#seats.delete(network);
  }
}
