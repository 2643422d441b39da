import { SerialQueue } from "../../base/async/serial-queue.js";
import { failedPrecondition, permissionDenied } from "../../base/errors.js";
import type { Collaborators } from "../../core/feature.js";
import { saveFindings } from "../../core/store/findings.js";
import type { Scrubber } from "../../core/store/scrubber.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type Inspected, Inspector } from "./inspector.js";

const maxListedFaults = 1000;

/** Checks a snapshot of a running node. */
export function checkRoute(node: Collaborators, scrubber: Scrubber): Route {
  const { store, contentStore, folders, derivedKeys: keys, audit, log, teardown } = node;
  const checks = new SerialQueue();
  teardown.add({ close: () => checks.settled() });

  async function check(signal: AbortSignal): Promise<Inspected & { readonly contentBytes: number }> {
    await scrubber.scrub(signal);
    const inspector = new Inspector({ ...node, dataDir: folders.dataDir, keys });
    const inspect = (): Promise<Inspected> => store.withSnapshot((reader) => inspector.inspect(reader, signal));
    const unpin = contentStore.files.pinAll();
    try {
      const first = await inspect();
      // A file that was made or removed during a pass looks like a fault, but not in the next pass too.
      const lasting = new Set((first.faults.length > 0 ? await inspect() : first).faults.map(({ text }) => text));
      const faults = first.faults.filter(({ text }) => lasting.has(text));
      faults.sort((a, b) => Number(Boolean(a.repair)) - Number(Boolean(b.repair)));
      return { ...first, faults, contentBytes: inspector.contentBytes };
    } finally {
      unpin();
    }
  }

  return unary(AdminAPI.method.checkStorage, { access: "session" }, async (_request, { caller, signal }) => {
    if (!caller.isOwner) throw permissionDenied("only the node's owner may check its data");
    if (store.sharing) throw failedPrecondition("a pool's data is in JetStream, and a member's folder is only a copy");
    const { records, contentBytes, faults } = await checks.run(() => check(signal));
    if (faults.length > 0) log.warn({ faults: faults.length }, "a check has found faults in the stored data");
    await store.write((tx) => {
      saveFindings(tx, store.clock.now(), faults);
      audit.record(tx, "privileged", caller, "CheckStorage");
    });
    return {
      records: BigInt(records),
      contentBytes: BigInt(contentBytes),
      faultCount: faults.length,
      faults: faults.slice(0, maxListedFaults).map(({ text, repair }) => ({ text, repairable: Boolean(repair) })),
    };
  });
}
