/** Lets one loop sleep until there may be something to do. A `notify` while it is awake ends its next sleep at once. */
export class Notifier {
  #notified = false;
  #wake: (() => void) | undefined;

  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener("abort", this.notify, { once: true });
  }

  readonly notify = (): void => {
    this.#notified = true;
    this.#wake?.();
  };

  /** Rejects once the signal has aborted. */
  async next(): Promise<void> {
    if (!this.#notified && !this.signal.aborted) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    this.#notified = false;
    this.#wake = undefined;
    this.signal.throwIfAborted();
  }
}
