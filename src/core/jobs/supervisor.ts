import { onAbort, within } from "../../base/async/abort.js";
import { retryForever } from "../../base/async/backoff.js";
import { Code, messageOf, unavailable, VoltError } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import type { Core } from "../core.js";
import type { Job, JobSource } from "./authorization.js";

/** What does one job, by a call to another node. */
export interface JobRunner {
  /** Undefined for work that needs no right, and gives its target nothing. */
  readonly job: Job | undefined;
  /** The supervisor sets it, and the runner clears it once it works again. */
  lastError: string;
  /** Throws if the job's maker lacks a right that the job needs. */
  requireRights(): void;
  /** One call, until it breaks. All that it opens must close when the attempt is aborted. */
  attempt(attempt: AbortController): Promise<void>;
  /** Says for how long the attempt worked, which sets the wait before the next. */
  afterAttempt(lastedMs: number): number;
  onNewError(cause: string): void;
}

type Parts = Pick<Core, "authorization" | "limits">;

const maxErrorChars = 500;
const stopped = new VoltError(Code.Cancelled, "it has been stopped");

/** Runs a feature's outbound jobs. It tries each again whenever it breaks, and pauses it while its maker or its target is revoked. */
export class Supervisor<Runner extends JobRunner> {
  readonly #running = new Map<string, { readonly runner: Runner; readonly stop: AbortController }>();
  readonly #loops = new Set<Promise<void>>();
  #isClosed = false;

  /** `stored` gives the feature's jobs, also those that another member of a pool runs. */
  constructor(
    private readonly parts: Parts,
    stored: JobSource,
  ) {
    parts.authorization.addJobs(stored);
  }

  get runners(): Runner[] {
    return [...this.#running.values()].map(({ runner }) => runner);
  }

  get(id: string): Runner | undefined {
    return this.#running.get(id)?.runner;
  }

  /** It takes the place of any that has this id. */
  start(id: string, runner: Runner): void {
    this.#running.get(id)?.stop.abort(stopped);
    if (this.#isClosed) return;
    const stop = new AbortController();
    this.#running.set(id, { runner, stop });
    // Not at once, since the caller may be in the middle of a commit.
    const loop: Promise<void> = Promise.resolve()
      .then(() => retryForever(this.parts.limits, stop.signal, () => this.#attempt(runner, stop.signal)))
      .finally(() => this.#loops.delete(loop));
    this.#loops.add(loop);
  }

  stop(id: string): void {
    this.#running.get(id)?.stop.abort(stopped);
    this.#running.delete(id);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const id of this.#running.keys()) this.stop(id);
    await Promise.all(this.#loops);
  }

  async #attempt(runner: Runner, signal: AbortSignal): Promise<number> {
    const attempt = new AbortController();
    const startMs = performance.now();
    const stopListening = onAbort(signal, () => attempt.abort(signal.reason));
    try {
      if (runner.job) this.parts.authorization.hold(runner.job, attempt, () => runner.requireRights());
      await runner.attempt(attempt);
    } catch (error) {
      const cause = messageOf(error).slice(0, maxErrorChars);
      if (!signal.aborted && cause !== runner.lastError) {
        runner.lastError = cause;
        runner.onNewError(cause);
      }
    }
    const workedMs = runner.afterAttempt(performance.now() - startMs);
    stopListening();
    attempt.abort();
    return workedMs;
  }
}

/** Gives the attempt up if the other node takes too long to answer. */
export function answerInTime<T>(limits: Limits, attempt: AbortController, answer: Promise<T>): Promise<T> {
  const giveUp = (): void => attempt.abort(unavailable("the other node did not answer"));
  return within(2 * limits.handshakeMs, giveUp, answer);
}
