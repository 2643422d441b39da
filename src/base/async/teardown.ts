import { setMaxListeners } from "node:events";
import { nodeStopping } from "../errors.js";

interface Closable {
  close(): void | Promise<void>;
}

/** Closes a node's parts in the reverse of the order in which they were added. */
export class Teardown {
  readonly #parts: Closable[] = [];
  readonly #stop = new AbortController();
  /** Aborts before the first part closes. */
  readonly stopping: AbortSignal = this.#stop.signal;
  #begin = (): void => {};
  /** Settles when every part has closed. */
  readonly closed = new Promise<void>((resolve) => {
    this.#begin = resolve;
  }).then(() => this.#closeAll());

  constructor() {
    setMaxListeners(0, this.stopping);
  }

  add<T extends Closable>(part: T): T {
    this.#parts.unshift(part);
    return part;
  }

  /** Runs once, however often it is called. */
  close(): Promise<void> {
    this.#stop.abort(nodeStopping());
    this.#begin();
    return this.closed;
  }

  /** A part that fails does not keep the rest open, the store least of all. */
  async #closeAll(): Promise<void> {
    const errors: unknown[] = [];
    for (const part of this.#parts) {
      try {
        await part.close();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}
