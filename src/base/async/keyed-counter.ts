import { onAbort } from "./abort.js";

/** Counts what each key holds at once. */
export class KeyedCounter {
  readonly #counts = new Map<string, number>();

  /** How many keys hold any. */
  get size(): number {
    return this.#counts.size;
  }

  of(key: string): number {
    return this.#counts.get(key) ?? 0;
  }

  /** Counts one more until the signal aborts. */
  hold(key: string, signal: AbortSignal): void {
    onAbort(signal, this.add(key));
  }

  /** Counts one, until the function that is returned is called. */
  add(key: string): () => void {
    this.#counts.set(key, this.of(key) + 1);
    return () => void (this.of(key) > 1 ? this.#counts.set(key, this.of(key) - 1) : this.#counts.delete(key));
  }
}
