import pLimit from "p-limit";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { messageOf } from "../../base/errors.js";
import type { JetStream } from "./jetstream.js";
import type { PoolMembers } from "./members.js";
import { Reservation } from "./reservation.js";

const streamsAtOnce = 32;

/**
 * Gives each of the pool's streams a max_bytes, in place. While a member of an earlier release is in the pool they have
 * none, since it could not raise one.
 */
export function followStreamLimits(engine: JetStream, members: PoolMembers): CoalescingTask {
  const { bus } = engine;

  async function adjust(name: string): Promise<void> {
    const reservation = new Reservation(engine, name, { isRenewed: name.startsWith("KV_") });
    await (engine.limitsStreams ? reservation.require(0) : reservation.lift()).catch((error: unknown) =>
      bus.log.warn({ stream: name, cause: messageOf(error) }, "a stream's max_bytes could not be changed"),
    );
  }

  async function adjustAll(): Promise<void> {
    const due: string[] = [];
    for (const subject of [bus.subject("stream.*.entry"), "$KV.>"]) {
      await engine.withRetry(async () => {
        for await (const { config } of engine.manager.streams.list(subject)) {
          const isOwn = config.name.replace(/^KV_/, "").startsWith(`voltmesh-${bus.poolName}-`);
          if (isOwn && config.max_bytes > 0 !== engine.limitsStreams) due.push(config.name);
        }
      });
    }
    // The pool's own records have the first claim on the room.
    const isWire = (name: string): boolean => name.includes("-wire-");
    await Promise.all(due.filter((name) => !isWire(name)).map(adjust));
    await pLimit(streamsAtOnce).map(due.filter(isWire), adjust);
  }

  const task = new CoalescingTask(adjustAll, bus.log, "the pool's streams could not be listed, to set their max_bytes");
  members.onChange(() => {
    const allCan = [members.self, ...members.others].every(({ setsMaxBytes }) => setsMaxBytes);
    if (!members.areKnown || allCan === engine.limitsStreams) return;
    engine.limitsStreams = allCan;
    task.start();
  });
  return task;
}
