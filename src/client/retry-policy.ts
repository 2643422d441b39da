import { pause } from "../base/async/abort.js";
import { Backoff } from "../base/async/backoff.js";
import { Code, hasCode, type VoltError } from "../base/errors.js";
import { type CallOptions, cancelledBy } from "../rpc/service-client.js";

export interface RetryOptions extends CallOptions {
  /** How long to keep retrying while the node cannot be reached. Any progress restarts that time. Default: 0. */
  readonly retryMs?: number | undefined;
  /** Called with the error before each retry. */
  readonly onRetry?: ((error: VoltError) => void) | undefined;
}

/** Decides whether work that has failed is tried again, and waits until it should be. */
export class RetryPolicy {
  readonly #backoff = new Backoff({ minRedialMs: 200, maxRedialMs: 5000 });
  #stuckSinceMs: number | undefined;

  constructor(private readonly options: RetryOptions) {}

  /** The work has come further than before. */
  progressed(): void {
    this.#stuckSinceMs = undefined;
  }

  /** Throws the error, unless it is worth another try. */
  async after(error: unknown): Promise<void> {
    const { retryMs = 0, onRetry, signal } = this.options;
    const isFirst = this.#stuckSinceMs === undefined;
    this.#stuckSinceMs ??= performance.now();
    if (!hasCode(error, Code.Unavailable) || performance.now() - this.#stuckSinceMs >= retryMs) throw error;
    onRetry?.(error);
    await pause(this.#backoff.nextMs(isFirst ? Number.POSITIVE_INFINITY : 0), signal).catch(() => {
      throw cancelledBy(signal as AbortSignal);
    });
  }
}

/** Runs `work` with retries, so it must be idempotent. */
export async function withRetry<T>(options: RetryOptions, work: (retryPolicy: RetryPolicy) => Promise<T>): Promise<T> {
  const retryPolicy = new RetryPolicy(options);
  for (;;) {
    try {
      return await work(retryPolicy);
    } catch (error) {
      await retryPolicy.after(error);
    }
  }
}
