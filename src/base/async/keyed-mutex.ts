interface Holder {
  readonly evict: (() => void) | undefined;
  readonly released: Promise<void>;
}

/** A mutex for each key. A call that waits asks the holder to release it, since that may be a call on a dead connection. */
export class KeyedMutex {
  readonly #holders = new Map<string, Holder>();

  isTaken(key: string): boolean {
    return this.#holders.has(key);
  }

  /**
   * Resolves to the release function, at once if the key is free. Calls give `evict`, which runs when a later call
   * waits for the key. Background work gives none, and evicts nobody.
   */
  async take(key: string, evict?: () => void): Promise<() => void> {
    for (let holder = this.#holders.get(key); holder; holder = this.#holders.get(key)) {
      if (evict) holder.evict?.();
      await holder.released;
    }
    let release = (): void => {};
    const released = new Promise<void>((resolve) => {
      release = resolve;
    });
    this.#holders.set(key, { evict, released });
    return () => {
      this.#holders.delete(key);
      release();
    };
  }

  /** Runs `work` while holding the key's lock. */
  async with<T>(key: string, work: () => Promise<T>): Promise<T> {
    const release = await this.take(key);
    return work().finally(release);
  }
}
