interface Entry<T> {
  readonly item: T;
  readonly bytes: number;
  next: Entry<T> | undefined;
}

/** A queue with one reader, which knows how many bytes it holds. Its owner decides what is too many. */
export class Queue<T> {
  #bytes = 0;
  #head: Entry<T> | undefined;
  #tail: Entry<T> | undefined;
  #reader: { resolve(item: T | undefined): void; reject(error: unknown): void } | undefined;
  #end: { error: unknown } | undefined;

  get bytes(): number {
    return this.#bytes;
  }

  get empty(): boolean {
    return this.#head === undefined;
  }

  get closed(): boolean {
    return this.#end !== undefined;
  }

  /** Does nothing once the queue is closed. */
  push(item: T, bytes: number): void {
    if (this.#end) return;
    const reader = this.#reader;
    if (reader) {
      this.#reader = undefined;
      reader.resolve(item);
      return;
    }
    const entry: Entry<T> = { item, bytes, next: undefined };
    if (this.#tail) this.#tail.next = entry;
    else this.#head = entry;
    this.#tail = entry;
    this.#bytes += bytes;
  }

  /** The next item, or undefined after a clean close. */
  read(): Promise<T | undefined> {
    const entry = this.#head;
    if (entry) {
      this.#head = entry.next;
      if (!this.#head) this.#tail = undefined;
      this.#bytes -= entry.bytes;
      return Promise.resolve(entry.item);
    }
    if (this.#end) return this.#end.error ? Promise.reject(this.#end.error) : Promise.resolve(undefined);
    return new Promise((resolve, reject) => {
      this.#reader = { resolve, reject };
    });
  }

  /** Ends the queue, cleanly or with an error, after what it holds. */
  close(error?: unknown): void {
    if (this.#end) return;
    this.#end = { error };
    if (error) this.#reader?.reject(error);
    else this.#reader?.resolve(undefined);
    this.#reader = undefined;
  }

  /** Drops what the queue holds and fails it, even after a clean close. */
  fail(error: unknown): void {
    this.#head = this.#tail = undefined;
    this.#bytes = 0;
    if (!this.#end?.error) this.#end = undefined;
    this.close(error);
  }
}
