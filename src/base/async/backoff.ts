import type { Limits } from "../limits.js";
import { pause } from "./abort.js";

type Waits = Pick<Limits, "minRedialMs" | "maxRedialMs">;

/** Makes attempts until the signal aborts. Each gives how long it worked, and never rejects. */
export async function keepTrying(limits: Waits, signal: AbortSignal, attempt: () => Promise<number>): Promise<void> {
  const backoff = new Backoff(limits);
  while (!signal.aborted) await pause(backoff.nextMs(await attempt()), signal).catch(() => {});
}

/** The waits between attempts. They are random, at the cap too, so that many who lost one peer do not all come back together. */
export class Backoff {
  #longestMs = 0;

  constructor(private readonly limits: Waits) {}

  /** `workedMs` is how long the last attempt held. A peer that drops the link at once counts as down. */
  nextMs(workedMs: number): number {
    const { minRedialMs, maxRedialMs } = this.limits;
    const doubledMs = Math.min(Math.max(2 * this.#longestMs, minRedialMs), maxRedialMs);
    this.#longestMs = workedMs > doubledMs ? minRedialMs : doubledMs;
    return this.#longestMs * (0.25 + 0.75 * Math.random());
  }
}
