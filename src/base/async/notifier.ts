/** Lets one loop sleep until there may be something to do. A ring while it is awake ends its next sleep at once. */
export class Notifier {
  #rung = false;
  #wake: (() => void) | undefined;

  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener("abort", this.notify, { once: true });
  }

  readonly notify = (): void => {
    this.#rung = true;
    this.#wake?.();
  };

  /** Rejects once the signal has aborted. */
  async next(): Promise<void> {
    if (!this.#rung && !this.signal.aborted) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    this.#rung = false;
    this.#wake = undefined;
    this.signal.throwIfAborted();
  }
}
