import { toVoltError, type VoltError } from "../base/errors.js";

export interface OpenCall {
  /** Each throws if the access that the call depends on is gone. */
  readonly checks: readonly (() => void)[];
  /** Set by OpenCalls, for the call to run when it adds a check. */
  onNewCheck?: (() => void) | undefined;
  /** Set by OpenCalls. */
  listIndex?: number;
  abort(reason: VoltError): void;
}

/** A Set would do, but V8 replaces a busy one's table, and the old table keeps its calls until a full garbage collection. */
class CallList {
  readonly calls: OpenCall[] = [];

  add(call: OpenCall): void {
    call.listIndex = this.calls.push(call) - 1;
  }

  delete(call: OpenCall): boolean {
    const { listIndex = 0 } = call;
    if (this.calls[listIndex] !== call) return false;
    const last = this.calls.pop() as OpenCall;
    last.listIndex = listIndex;
    if (last !== call) this.calls[listIndex] = last;
    return true;
  }
}

/** The calls in progress, so that they end when their access does, or the node stops. */
export class OpenCalls {
  /** How often all calls have been checked. Whatever else was decided before that may no longer hold. */
  generation = 0;
  /** The calls with a check that has not been run from here. */
  readonly #unchecked = new CallList();
  /** The other calls, each with the resources that its checks read last time. */
  readonly #checked = new Map<OpenCall, readonly string[]>();
  readonly #byResource = new Map<string, Set<OpenCall>>();
  readonly #watched = new Set<OpenCall>();
  #reading: string[] | undefined;
  #onIdle: (() => void) | undefined;

  get size(): number {
    return this.#unchecked.calls.length + this.#checked.size;
  }

  add(call: OpenCall): void {
    this.#unchecked.add(call);
  }

  delete(call: OpenCall): void {
    if (!this.#unchecked.delete(call)) this.#forget(call);
    if (this.size === 0) this.#onIdle?.();
  }

  /** Also rechecks this background work, at every change, until the returned function is called. */
  watch(work: OpenCall): () => void {
    this.#watched.add(work);
    return () => this.#watched.delete(work);
  }

  /** The tree reports each read, so that it is known which resources a check depends on. */
  readonly noteRead = (resourceId: string): void => void this.#reading?.push(resourceId);

  /** A bound function, so that a commit with many changes can run it once. */
  readonly recheck = (): void => {
    this.generation++;
    this.#check(this.#checked.keys());
  };

  /** For when only these resources have changed. */
  recheckFor(resourceIds: readonly string[]): void {
    this.#check(new Set(resourceIds.flatMap((id) => [...(this.#byResource.get(id) ?? [])])));
  }

  /** Aborts every call, and resolves when their handlers have returned. */
  abortAll(reason: VoltError): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      if (this.size === 0) resolve();
      for (const call of [...this.#checked.keys(), ...this.#unchecked.calls]) call.abort(reason);
    });
  }

  #check(affected: Iterable<OpenCall>): void {
    const outer = this.#reading;
    for (const call of [...affected, ...this.#unchecked.calls]) {
      const read: string[] = [];
      this.#reading = read;
      runChecks(call);
      this.#remember(call, read);
    }
    this.#reading = outer;
    for (const work of [...this.#watched]) runChecks(work);
  }

  #remember(call: OpenCall, read: readonly string[]): void {
    const before = this.#checked.get(call);
    if (before?.length === read.length && before.every((id, index) => id === read[index])) return;
    // It may have ended meanwhile.
    if (!this.#unchecked.delete(call) && !this.#forget(call)) return;
    this.#checked.set(call, read);
    for (const id of read) this.#byResource.set(id, (this.#byResource.get(id) ?? new Set()).add(call));
    call.onNewCheck = () => void (this.#forget(call) && this.#unchecked.add(call));
  }

  /** False unless it was among the checked. */
  #forget(call: OpenCall): boolean {
    for (const id of this.#checked.get(call) ?? []) {
      const calls = this.#byResource.get(id);
      if (calls?.delete(call) && calls.size === 0) this.#byResource.delete(id);
    }
    return this.#checked.delete(call);
  }
}

function runChecks(call: OpenCall): void {
  try {
    for (const check of call.checks) check();
  } catch (error) {
    call.abort(toVoltError(error));
  }
}
