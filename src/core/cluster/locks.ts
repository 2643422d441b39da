import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import type { NatsBucket } from "./bucket.js";
import type { JetStream, WithLock } from "./jetstream.js";

/** No member's id begins so. */
export const lockPrefix = "=";

/** Locks among the members, kept in a bucket whose entries expire, so that a dead member's lock does too. */
export function locksIn(bucket: NatsBucket<unknown>, engine: JetStream): WithLock {
  const { memberId } = engine.bus;
  const local = new KeyedMutex();

  async function acquire(key: string): Promise<void> {
    if (await bucket.set(key, memberId, 0, engine.bus.limits.poolWaitMs)) return;
    // It is this member's if an answer was lost, or a release failed.
    const { value, revision } = await bucket.get(key).catch(() => ({ value: undefined, revision: 0 }));
    if (value !== memberId || !(await bucket.set(key, memberId, revision)))
      throw new Error("another member is changing the stream");
  }

  return (name, work) =>
    local.with(name, async () => {
      const key = lockPrefix + name;
      await engine.withRetry(() => acquire(key));
      try {
        return await work();
      } finally {
        // A purge leaves no revision. A cluster of NATS 2.9 reliably takes only one write on a key that has none.
        await bucket.purge(key).catch(() => {});
      }
    });
}
