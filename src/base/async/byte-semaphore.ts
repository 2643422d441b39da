const now = Promise.resolve();

/** Back-pressure by bytes: a producer takes, a consumer releases, and the producer waits while too much is out. */
export class ByteSemaphore {
  #takenBytes = 0;
  #failure: unknown;
  #room: Promise<void> | undefined;
  #settle: { resolve(): void; reject(error: unknown): void } | undefined;

  constructor(private readonly limitBytes: number) {}

  get exhausted(): boolean {
    return this.#takenBytes >= this.limitBytes;
  }

  /** May overdraw, so that one message larger than the limit can still pass. */
  take(bytes: number): void {
    this.#takenBytes += bytes;
  }

  release(bytes: number): void {
    this.#takenBytes = Math.max(0, this.#takenBytes - bytes);
    if (this.exhausted) return;
    this.#settle?.resolve();
    this.#room = this.#settle = undefined;
  }

  /** Resolves when there is room for more, and rejects once the budget has failed. */
  ready(): Promise<void> {
    if (this.#failure) return Promise.reject(this.#failure);
    if (!this.exhausted) return now;
    this.#room ??= new Promise((resolve, reject) => {
      this.#settle = { resolve, reject };
    });
    return this.#room;
  }

  fail(error: unknown): void {
    this.#failure ??= error;
    this.#settle?.reject(error);
    this.#room = this.#settle = undefined;
  }
}
