import type { Limits } from "../limits.js";
import { pause } from "./abort.js";

type BackoffLimits = Pick<Limits, "minRedialMs" | "maxRedialMs">;

/** Retries until the signal aborts. `attempt` returns how long it worked, in milliseconds, and never rejects. */
export async function retryForever(
  limits: BackoffLimits,
  signal: AbortSignal,
  attempt: () => Promise<number>,
): Promise<void> {
  const backoff = new Backoff(limits);
  while (!signal.aborted) await pause(backoff.nextMs(await attempt()), signal).catch(() => {});
}

/** Exponential backoff. It has jitter even at the cap, so that clients that lost the same peer do not reconnect together. */
export class Backoff {
  #longestMs = 0;

  constructor(private readonly limits: BackoffLimits) {}

  /** `workedMs` is how long the last attempt stayed connected. A peer that drops the link at once counts as down. */
  nextMs(workedMs: number): number {
    const { minRedialMs, maxRedialMs } = this.limits;
    const doubledMs = Math.min(Math.max(2 * this.#longestMs, minRedialMs), maxRedialMs);
    this.#longestMs = workedMs > doubledMs ? minRedialMs : doubledMs;
    return this.#longestMs * (0.25 + 0.75 * Math.random());
  }
}
