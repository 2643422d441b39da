const resolved = Promise.resolve();

/** Back-pressure by bytes: a producer takes, a consumer releases, and the producer waits while the limit is reached. */
export class ByteSemaphore {
  #takenBytes = 0;
  #failure: unknown;
  #available: Promise<void> | undefined;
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
    this.#available = this.#settle = undefined;
  }

  /** Resolves when usage is below the limit. Rejects after `fail`. */
  ready(): Promise<void> {
    if (this.#failure) return Promise.reject(this.#failure);
    if (!this.exhausted) return resolved;
    this.#available ??= new Promise((resolve, reject) => {
      this.#settle = { resolve, reject };
    });
    return this.#available;
  }

  fail(error: unknown): void {
    this.#failure ??= error;
    this.#settle?.reject(error);
    this.#available = this.#settle = undefined;
  }
}
