import { toVoltError, type VoltError } from "../base/errors.js";

export interface OpenCall {
  /** Each throws if the access that the call depends on is gone. */
  readonly checks: readonly (() => void)[];
  abort(reason: VoltError): void;
}

/** The calls in progress, so that they end when their access does, or the node stops. */
export class OpenCalls {
  readonly #calls = new Set<OpenCall>();
  readonly #watched = new Set<OpenCall>();
  #onIdle: (() => void) | undefined;

  get size(): number {
    return this.#calls.size;
  }

  add(call: OpenCall): void {
    this.#calls.add(call);
  }

  delete(call: OpenCall): void {
    this.#calls.delete(call);
    if (this.#calls.size === 0) this.#onIdle?.();
  }

  /** Also rechecks this background work, until the returned function is called. */
  watch(work: OpenCall): () => void {
    this.#watched.add(work);
    return () => this.#watched.delete(work);
  }

  /** A bound function, so that a commit with many changes can run it once. */
  readonly recheck = (): void => {
    for (const call of [...this.#calls, ...this.#watched]) {
      try {
        for (const check of call.checks) check();
      } catch (error) {
        call.abort(toVoltError(error));
      }
    }
  };

  /** Aborts every call, and resolves when their handlers have returned. */
  abortAll(reason: VoltError): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      if (this.#calls.size === 0) resolve();
      for (const call of this.#calls) call.abort(reason);
    });
  }
}
