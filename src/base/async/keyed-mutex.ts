interface Sitter {
  evict(): void;
  readonly left: Promise<void>;
}

/** One holder at a time for each key. A newcomer asks the holder to leave, since that may be a call on a dead link. */
export class KeyedMutex {
  readonly #sitters = new Map<string, Sitter>();

  isTaken(key: string): boolean {
    return this.#sitters.has(key);
  }

  /** Resolves to the way to leave. `evict` runs when someone else wants the seat. A free one is taken at once. */
  async take(key: string, evict: () => void = () => {}): Promise<() => void> {
    for (let sitter = this.#sitters.get(key); sitter; sitter = this.#sitters.get(key)) {
      sitter.evict();
      await sitter.left;
    }
    let leave = (): void => {};
    const left = new Promise<void>((resolve) => {
      leave = resolve;
    });
    this.#sitters.set(key, { evict, left });
    return () => {
      this.#sitters.delete(key);
      leave();
    };
  }

  /** Runs `work` in the seat. */
  async with<T>(key: string, work: () => Promise<T>): Promise<T> {
    const leave = await this.take(key);
    return work().finally(leave);
  }
}
