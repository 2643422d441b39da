interface Closable {
  close(): void | Promise<void>;
}

/** Closes a node's parts in the reverse of the order in which they were added. */
export class Teardown {
  readonly #parts: Closable[] = [];
  #closing: Promise<void> | undefined;

  add<T extends Closable>(part: T): T {
    this.#parts.unshift(part);
    return part;
  }

  /** Runs once, however often it is called. */
  close(): Promise<void> {
    this.#closing ??= this.#closeAll();
    return this.#closing;
  }

  async #closeAll(): Promise<void> {
    for (const part of this.#parts) await part.close();
  }
}
