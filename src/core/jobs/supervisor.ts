import { setTimeout as sleep } from "node:timers/promises";
import { onAbort, within } from "../../base/async/abort.js";
import { Backoff } from "../../base/async/backoff.js";
import { Code, messageOf, VoltError } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";

/** Another node, and what gets this one in. */
export interface PeerContact {
  readonly voltJson: string;
  readonly exchangeToken: string;
  readonly challengeCode: string;
}

interface Work {
  /** One call, until it breaks. All that it opens must close when the attempt is aborted. */
  attempt(attempt: AbortController): Promise<void>;
  /** Says for how long it worked, which sets the wait before the next. */
  afterAttempt(lastedMs: number): number;
  onNewError(cause: string): void;
}

const maxErrorChars = 500;

/** Keeps a call to another node going, by making it again whenever it breaks. */
export class Redialler {
  lastError = "";
  readonly #stop = new AbortController();
  readonly #running: Promise<void>;

  constructor(
    private readonly limits: Limits,
    private readonly work: Work,
  ) {
    // Not at once: whoever makes this has not got it yet.
    this.#running = Promise.resolve().then(() => this.#run());
  }

  /** Gives the attempt up if the other node takes too long over `open`. */
  opening<T>(attempt: AbortController, open: () => Promise<T>): Promise<T> {
    const giveUp = (): void => attempt.abort(new VoltError(Code.Unavailable, "the other node did not answer"));
    return within(2 * this.limits.handshakeMs, giveUp, open());
  }

  close(): Promise<void> {
    this.#stop.abort(new VoltError(Code.Cancelled, "it has been stopped"));
    return this.#running;
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    const backoff = new Backoff(this.limits);
    while (!signal.aborted) {
      const attempt = new AbortController();
      const startMs = performance.now();
      const stopListening = onAbort(signal, () => attempt.abort(signal.reason));
      await this.work.attempt(attempt).catch((error: unknown) => signal.aborted || this.#complain(error));
      const workedMs = this.work.afterAttempt(performance.now() - startMs);
      stopListening();
      attempt.abort();
      await sleep(backoff.nextMs(workedMs), undefined, { signal }).catch(() => {});
    }
  }

  #complain(error: unknown): void {
    const before = this.lastError;
    const cause = messageOf(error).slice(0, maxErrorChars);
    this.lastError = cause;
    if (cause !== before) this.work.onNewError(cause);
  }
}
