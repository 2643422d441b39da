import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { pause } from "../../../base/async/abort.js";
import { Code, failedPrecondition, hasCode, invalid, messageOf, quote, VoltError } from "../../../base/errors.js";
import { stateFolderName } from "../../../base/fs/file-names.js";
import type { VoltClient } from "../../../client/client.js";
import { RetryPolicy } from "../../../client/retry-policy.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { FolderSyncAPI } from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import { explain } from "../local-files.js";
import { tell } from "../output.js";
import { withoutField } from "../reword.js";
import { defaultRetrySeconds, type RetryFlag } from "../times.js";
import { adoptNodeTime } from "../token-clock.js";
import { interruption, requireComplete } from "../transfer/context.js";
import { watchOutlasts } from "../transfer/watch.js";
import { Report } from "./report.js";
import { type SessionOptions, SyncSession } from "./session.js";

type Flags = Omit<SessionOptions, "names" | "signal" | "notice"> &
  RetryFlag & { readonly verbose?: boolean | undefined };

/** A watch begins anew this often, for what no event reports: a change of rights, or one on a network file system. */
const sessionMs = 3_600_000;
const afterErrorMs = 2000;
const maxClockChanges = 3;

/** `voltmesh sync --both`. */
export async function syncBoth(
  client: VoltClient,
  local: string,
  remote: string,
  flags: Flags,
  json: boolean,
): Promise<void> {
  const signal = interruption();
  const said = new Set<string>();
  const notice = (text: string): void => void (said.has(text) || (said.add(text) && tell(text)));
  const options = { ...flags, names: { local, remote }, signal, notice };
  const newReport = (): Report => new Report({ ...flags, json });
  let report = newReport();
  const retryMs = 1000 * (flags.retry ?? (flags.watch ? Number.POSITIVE_INFINITY : defaultRetrySeconds));
  const retryPolicy = new RetryPolicy({ signal, retryMs, onRetry: (error) => report.progress.onRetry(error) });
  let hasPassed = false;
  let clockChanges = 0;
  if (statSync(local, { throwIfNoEntry: false })?.isDirectory() === false)
    throw failedPrecondition(`${quote(local)} is not a folder`);

  async function runSession(): Promise<void> {
    // A watch must not fill an empty mount point.
    if (hasPassed && !existsSync(join(local, stateFolderName)))
      throw failedPrecondition(`${quote(local)} has been unmounted or has lost its state, so nothing is deleted`);
    const session = new SyncSession(client, await folderIdOf(client, remote, !hasPassed, options), options);
    const untilMs = performance.now() + sessionMs;
    try {
      while (performance.now() < untilMs) {
        await session.pass(report).finally(() => report.progress.close());
        retryPolicy.progressed();
        clockChanges = 0;
        report.problems().forEach(notice);
        if (!hasPassed || report.done > 0) await report.summarize(hasPassed ? undefined : session.filesInStep);
        if (!flags.watch) return requireComplete({ failed: report.failures.size });
        if (!hasPassed) tell("Watching for changes. Ctrl-C stops it.");
        hasPassed = true;
        report = newReport();
        await session.untilChange(untilMs - performance.now());
      }
    } finally {
      await session.close();
    }
  }

  for (;;) {
    const { done } = report;
    try {
      await runSession().catch(explain("sync", local));
      if (!flags.watch) return;
    } catch (error) {
      if (signal.aborted && flags.watch) return;
      // Relays and the node can each name a time, and need not agree.
      if (clockChanges < maxClockChanges && adoptNodeTime(error)) {
        clockChanges++;
        continue;
      }
      if (hasCode(error, Code.Unimplemented))
        throw new VoltError(Code.Unimplemented, "this node cannot sync both ways; upgrade it");
      if (report.done > done) retryPolicy.progressed();
      report.failures.clear();
      const waits = flags.watch && watchOutlasts(error, hasPassed);
      if (waits) {
        clockChanges = 0;
        notice(`voltmesh: ${withoutField(messageOf(error))}; waiting for that to change`);
      }
      await (waits ? pause(afterErrorMs, signal) : retryPolicy.after(error)).catch((last: unknown) => {
        if (!signal.aborted || !flags.watch)
          throw last instanceof VoltError ? new VoltError(last.code, withoutField(last.message)) : last;
      });
      if (signal.aborted) return;
    }
  }
}

/** Undefined in a dry run, for a folder that would be made. */
async function folderIdOf(
  client: VoltClient,
  path: string,
  mayMake: boolean,
  { signal, dryRun }: SessionOptions,
): Promise<string | undefined> {
  const address = await client.resources.locate(path);
  if (address.resourceId === client.nodeId && !address.filePath)
    throw invalid("the folder", "holds everyone's home; name one below /");
  let { file } = await client
    .service(FileAPI)
    .getFile(address, { signal })
    .catch((error: unknown) =>
      hasCode(error, Code.NotFound) && address.filePath && mayMake ? { file: undefined } : Promise.reject(error),
    );
  // An older node must say so before anything is made on it.
  if (!file)
    await client
      .service(FolderSyncAPI)
      .readEntries({ resourceId: address.resourceId }, { signal })
      .catch((error: unknown) => hasCode(error, Code.Unimplemented) && Promise.reject(error));
  if (!file && dryRun) return undefined;
  if (!file) tell(`There is no ${quote(path)} on the node, so it is made, and nothing is deleted.`);
  file ??= (
    await client.service(FolderAPI).saveEntry({ ...address, make: { case: "folder", value: true } }, { signal })
  ).entry;
  if (file?.absolutePath)
    throw failedPrecondition(`${quote(path)} is on the node's disk; --both needs a folder that the node stores`);
  return file?.resourceId;
}
