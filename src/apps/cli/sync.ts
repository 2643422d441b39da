import { Option } from "commander";
import { Code, hasCode, invalid, messageOf, quote, VoltError } from "../../base/errors.js";
import { wildcardMatcher } from "../../base/names.js";
import type { VoltClient } from "../../client/client.js";
import type { FileAddress } from "../../client/files.js";
import { VersionAPI } from "../../gen/voltmesh/v1/folder_sync_api_pb.js";
import { each } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { countText, emitJson, emitLine, tell } from "./output.js";
import { takesPaths } from "./remote-path.js";
import { pathsInUse, withClient } from "./session.js";
import { parseDuration, parseSpanOrZero, type RetryFlag, retryOption } from "./times.js";
import { interruption, report, requireComplete, withTransferContext } from "./transfer/context.js";
import { LocalSide } from "./transfer/local-side.js";
import { RemoteSide } from "./transfer/remote-side.js";
import { type Action, type Outcome, Transfer } from "./transfer/transfer.js";
import { SourceWatch, watchOutlasts } from "./transfer/watch.js";

interface SyncOptions extends RetryFlag {
  readonly pull?: boolean;
  readonly both?: boolean;
  /** In seconds. */
  readonly keep?: number;
  readonly delete?: boolean;
  readonly dryRun?: boolean;
  readonly watch?: boolean;
  readonly checksum?: boolean;
  readonly verbose?: boolean;
  readonly exclude?: readonly string[];
  readonly inUse?: readonly string[];
}

export function addSyncCommand(program: CliCommand): void {
  program
    .command("sync")
    .description("make a folder on the node hold what a local one does, or the other way round, or keep both in step")
    .argument("<from>", "a local folder; with --pull, one on the node")
    .argument("<to>", "a folder on the node; with --pull, a local one. It is made if it is missing")
    .option("--pull", "copy from the node")
    .addOption(
      new Option("--both", "carry changes both ways, and keep both edits where they conflict").conflicts("pull"),
    )
    .option(
      "--delete",
      "delete what <from> does not have; with --both, let a folder that has been emptied empty the other",
    )
    .addOption(
      new Option(
        "--keep <time>",
        "keep what is replaced or deleted on the node for so long, or 0 (default: with --both 30d, else 0)",
      )
        .argParser((text) => (parseSpanOrZero(text) === 0 ? 0 : parseDuration(text)))
        .conflicts("pull"),
    )
    .option("-n, --dry-run", "print what would change, and change nothing")
    .option("--watch", "go on as files change, until Ctrl-C")
    .option("--exclude <name>", 'leave alone whatever has this name, in which "*" is any text; repeatable', each)
    .option("--checksum", "compare content even where size and time agree")
    .option("-v, --verbose", "print each change")
    .addOption(retryOption())
    .action((from: string, to: string, options: SyncOptions, command: CliCommand) =>
      withClient(command, (client, json, file) =>
        sync(client, from, to, { ...options, inUse: pathsInUse(file) }, json),
      ),
    );
}

function newerWarning(names: readonly string[], dryRun: boolean | undefined): string {
  const shown =
    names.toSorted().slice(0, 5).map(quote).join(", ") + (names.length > 5 ? ` and ${names.length - 5} more` : "");
  const verb = dryRun ? "would replace" : "replaced";
  return `Warning: this ${verb} ${countText(names.length, "newer file")}: ${shown}. \`sync --both\` keeps the edits of both sides.`;
}

/** An older node would ignore the request to keep them. */
async function requireVersions(client: VoltClient, address: FileAddress): Promise<void> {
  try {
    for await (const _ of client.service(VersionAPI).listVersions({ ...address, filePath: ".voltmesh-none" })) break;
  } catch (error) {
    if (hasCode(error, Code.Unimplemented))
      throw new VoltError(Code.Unimplemented, "this node cannot keep versions; upgrade it");
  }
}

async function sync(client: VoltClient, from: string, to: string, options: SyncOptions, json: boolean): Promise<void> {
  const { pull, dryRun, checksum } = options;
  // An unset shell variable must not wipe someone's home folder.
  if (!from || !to)
    throw invalid("each folder", 'must be named; "." is your home, or the local folder that you are in');
  if (dryRun && options.watch) throw invalid("--dry-run", "cannot go with --watch");
  if (options.exclude?.some((pattern) => pattern.includes("/")))
    throw invalid("--exclude", 'takes a name, with no "/"');
  const patterns = (options.exclude ?? []).map(wildcardMatcher);
  const excludes = (name: string): boolean => patterns.some((matches) => matches(name));
  if (options.both)
    return (await import("./two-way/command.js")).syncBoth(client, from, to, { ...options, excludes }, json);
  const [localPath, remotePath] = pull ? [to, from] : [from, to];
  if (!(await takesPaths(client))) throw new VoltError(Code.Unimplemented, "this node cannot sync folders; upgrade it");
  // By name, so that a watch finds a folder that has been replaced.
  const address = await client.resources.locate(remotePath);
  if (!pull && options.delete && address.resourceId === client.nodeId && !address.filePath)
    throw invalid("--delete", "would empty everyone's home; name a folder below /");
  const keepSeconds = options.keep || undefined;
  if (keepSeconds) await requireVersions(client, address);
  const signal = interruption();
  const watch = options.watch ? new SourceWatch() : undefined;
  const said = new Set<string>();
  const print = (action: Action, path: string): Promise<void> =>
    json ? emitJson({ action, path }) : emitLine(action.padEnd(7) + (path || "."));

  const pass = (isFirst: boolean): Promise<Outcome> =>
    withTransferContext({ retry: options.retry ?? (watch && Number.POSITIVE_INFINITY) }, async (context) => {
      const local = new LocalSide(localPath, signal, {
        excludes,
        ...(pull ? { inUse: options.inUse } : { onFolder: watch?.onFolder }),
      });
      const remote = new RemoteSide(client, address, remotePath, { ...context, keepSeconds });
      const onChange = dryRun || options.verbose ? print : undefined;
      const newer: string[] = [];
      const onNewerTarget = (name: string): number => newer.push(name);
      const choices = {
        ...context,
        deletes: options.delete,
        dryRun,
        checksum,
        excludes,
        said,
        onChange,
        onNewerTarget,
      };
      const transfer = pull ? new Transfer(remote, local, choices) : new Transfer(local, remote, choices);
      await transfer.run().finally(() => newer.length > 0 && context.progress.tell(newerWarning(newer, dryRun)));
      const { copied, deleted } = transfer.outcome;
      if (isFirst || copied + deleted > 0) await report(transfer.outcome, context, json, { dry_run: dryRun });
      return transfer.outcome;
    });

  if (!watch) return requireComplete(await pass(true));
  let complaint = "";
  let hasPassed = false;
  try {
    while (!signal.aborted) {
      const startMs = performance.now();
      const outcome: Outcome | undefined = await pass(!hasPassed).catch((error: unknown) => {
        if (signal.aborted) return undefined;
        if (!watchOutlasts(error, hasPassed)) throw error;
        if (messageOf(error) !== complaint) tell(`voltmesh: ${messageOf(error)}`);
        complaint = messageOf(error);
        return undefined;
      });
      if (outcome) {
        if (!hasPassed) tell("Watching for changes. Ctrl-C stops it.");
        hasPassed = true;
        complaint = "";
      }
      await watch.next(
        signal,
        outcome?.copied === 0 ? performance.now() - startMs : 0,
        Boolean(outcome?.failed),
        !outcome,
      );
    }
  } finally {
    watch.close();
  }
}
