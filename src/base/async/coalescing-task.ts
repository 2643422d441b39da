import type { Logger } from "pino";
import { nodeStopping } from "../errors.js";

/** Background work that never overlaps itself. Starts during a run coalesce into one more run. A failure is logged. */
export class CoalescingTask {
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #due = false;

  constructor(
    private readonly work: (signal: AbortSignal) => Promise<void>,
    private readonly log: Logger,
    private readonly warning: string,
  ) {}

  /** A bound function, so that a commit with many changes can run it once. */
  readonly start = (): void => {
    if (this.#closing.signal.aborted) return;
    this.#due = true;
    this.#running ??= this.#run();
  };

  /** For clean-up, which must not throw. If `isNeeded` throws, as it may while the store is closed, the task starts anyway. */
  startIf(isNeeded: () => boolean): void {
    try {
      if (!isNeeded()) return;
    } catch {
      // If the cause lasts, the work logs it.
    }
    this.start();
  }

  /** Resolves when it is neither running nor due. */
  async settled(): Promise<void> {
    await this.#running;
  }

  close(): Promise<void> {
    this.#closing.abort(nodeStopping());
    return this.settled();
  }

  async #run(): Promise<void> {
    const { signal } = this.#closing;
    while (this.#due && !signal.aborted) {
      this.#due = false;
      await this.work(signal).catch((error: unknown) => signal.aborted || this.log.warn({ err: error }, this.warning));
    }
    this.#running = undefined;
  }
}
