import { untilAborted } from "../../base/async/abort.js";
import type { Route } from "../../rpc/route.js";

/** Limits each identity's concurrent calls, since each holds files open. The rest are queued. */
export class PerIdentityLimiter {
  readonly #queues = new Map<string, { running: number; readonly waiting: Set<() => void> }>();

  constructor(private readonly maxAtOnce: number) {}

  bind(route: Route): Route {
    return {
      ...route,
      run: (call, request) => this.#run(call.caller?.principal ?? "", call.signal, () => route.run(call, request)),
    };
  }

  async #run(principal: string, signal: AbortSignal, work: () => unknown): Promise<unknown> {
    const queue = this.#queues.get(principal) ?? { running: 0, waiting: new Set() };
    this.#queues.set(principal, queue);
    let admit = (): void => {};
    const admitted = new Promise<void>((resolve) => {
      admit = resolve;
    });
    if (queue.running < this.maxAtOnce) queue.running++;
    else queue.waiting.add(admit);
    try {
      if (queue.waiting.has(admit)) await untilAborted(signal, admitted);
      return await work();
    } finally {
      // A call that is no longer queued held a slot, and passes it on.
      if (!queue.waiting.delete(admit)) {
        const [next] = queue.waiting;
        if (next && queue.waiting.delete(next)) next();
        else if (--queue.running === 0) this.#queues.delete(principal);
      }
    }
  }
}
