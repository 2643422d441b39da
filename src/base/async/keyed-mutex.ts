interface Holder {
  evict(): void;
  readonly released: Promise<void>;
}

/** A mutex for each key. A waiter asks the holder to release it, since the holder may be a call on a dead connection. */
export class KeyedMutex {
  readonly #holders = new Map<string, Holder>();

  isTaken(key: string): boolean {
    return this.#holders.has(key);
  }

  /** Resolves to the release function, at once if the key is free. `evict` runs when someone else waits for the key. */
  async take(key: string, evict: () => void = () => {}): Promise<() => void> {
    for (let holder = this.#holders.get(key); holder; holder = this.#holders.get(key)) {
      holder.evict();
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
