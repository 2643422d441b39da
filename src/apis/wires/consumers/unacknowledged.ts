import type { DeliveryRange } from "./records.js";

/** A consumer's messages between their first delivery and their acknowledgement. Each is held by a call, or is due. */
export class Unacknowledged<Holder> {
  readonly #deliveries = new Map<number, number>();
  /** In the order in which they were delivered. */
  readonly #held = new Map<number, { readonly holder: Holder; readonly sinceMs: number }>();
  readonly #due = new Set<number>();

  constructor(ranges: readonly DeliveryRange[]) {
    for (const [first, count, deliveries] of ranges)
      for (let sequence = first; sequence < first + count; sequence++) this.add(sequence, deliveries);
  }

  get size(): number {
    return this.#deliveries.size;
  }

  get dueCount(): number {
    return this.#due.size;
  }

  /** When the one that has been held longest was delivered. */
  get oldestMs(): number | undefined {
    return this.#held.values().next().value?.sinceMs;
  }

  /** Sequence numbers must come in rising order. It is due. */
  add(sequence: number, deliveries = 0): void {
    this.#deliveries.set(sequence, deliveries);
    this.#due.add(sequence);
  }

  /** Undefined unless it is due. */
  deliveriesIfDue(sequence: number): number | undefined {
    return this.#due.has(sequence) ? this.#deliveries.get(sequence) : undefined;
  }

  /** The first that is due, and the end of those that follow it with no gap. */
  firstDue(): [from: number, to: number] | undefined {
    if (this.#due.size === 0) return undefined;
    let from = Number.POSITIVE_INFINITY;
    for (const sequence of this.#due) from = Math.min(from, sequence);
    let to = from + 1;
    while (this.#due.has(to)) to++;
    return [from, to];
  }

  /** Returns how often it has now been delivered. */
  hand(sequence: number, holder: Holder, sinceMs: number): number {
    const deliveries = (this.#deliveries.get(sequence) ?? 0) + 1;
    this.#deliveries.set(sequence, deliveries);
    this.#due.delete(sequence);
    this.#held.set(sequence, { holder, sinceMs });
    return deliveries;
  }

  settle(sequence: number): void {
    this.#deliveries.delete(sequence);
    this.#held.delete(sequence);
    this.#due.delete(sequence);
  }

  /** Makes one that this holder has due again. */
  takeBack(sequence: number, holder: Holder, counts = true): void {
    if (this.#held.get(sequence)?.holder !== holder) return;
    this.#held.delete(sequence);
    this.#due.add(sequence);
    if (!counts) this.#deliveries.set(sequence, (this.#deliveries.get(sequence) ?? 1) - 1);
  }

  takeAllFrom(holder: Holder, counts: boolean): void {
    for (const sequence of this.#held.keys()) this.takeBack(sequence, holder, counts);
  }

  takeAllUpTo(timeMs: number): void {
    for (const [sequence, { holder, sinceMs }] of this.#held) {
      if (sinceMs > timeMs) return;
      this.takeBack(sequence, holder);
    }
  }

  ranges(): DeliveryRange[] {
    const ranges: DeliveryRange[] = [];
    for (const [sequence, deliveries] of this.#deliveries) {
      const last = ranges.at(-1);
      if (last && last[0] + last[1] === sequence && last[2] === deliveries) last[1]++;
      else ranges.push([sequence, 1, deliveries]);
    }
    return ranges;
  }
}
