import pLimit from "p-limit";
import { Code, failedPrecondition, hasCode, VoltError } from "../../../base/errors.js";
import type { OpenFile } from "../transfer/side.js";
import { smallBytes } from "../transfer/small-files.js";
import { withFile } from "../transfer/transfer.js";
import { baseOf, type Entries, type Entry, isFile, isFolder, type Seen } from "./entries.js";
import type { LocalFolder } from "./local-folder.js";
import { findMoves, type Step } from "./plan.js";
import type { Change, RemoteFolder } from "./remote-folder.js";
import type { Action, Report } from "./report.js";
import type { SyncState } from "./state.js";

export interface ExecutorParts {
  readonly entries: Entries;
  readonly state: SyncState;
  readonly local: LocalFolder;
  readonly remote: RemoteFolder;
  readonly report: Report;
  readonly signal: AbortSignal;
  /** For a path in conflict, the copy that has its earlier content. */
  readonly bases: WeakMap<Entry, Entry>;
  readonly isDryRun: boolean;
}

/** A step, as the one thing that it does. A move has its source. */
interface Task extends Step {
  readonly action: Action;
  readonly source?: Step | undefined;
}

const batchEntries = 256;
const batchBytes = 2 ** 20;
const batchesAtOnce = 3;
const writesAtOnce = 16;
const largeFilesAtOnce = 4;

/** An error that would fail every file. */
export function isFatal(error: unknown): boolean {
  return [Code.Unavailable, Code.Unauthenticated, Code.Cancelled].some((code) => hasCode(error, code));
}

/** Carries out one round's steps. Each is recorded as an intent first, so that a crash in between misleads no later pass. */
export class Executor {
  /** Nothing is made below these, and no folder above them is deleted. */
  readonly #failed = new Set<Entry>();
  readonly #holdsFailure = new Set<Entry>();
  #fatal: unknown;

  constructor(private readonly parts: ExecutorParts) {}

  /** With `holdsDeletions`, those on the node are returned instead, unless something is to take their place. */
  async run(steps: readonly Step[], modes: readonly Step[], holdsDeletions: boolean): Promise<Step[]> {
    const replaced = new Set(steps.filter(isReplacement).map(({ entry }) => entry));
    const isInTheWay = ({ parent }: Entry): boolean =>
      parent !== undefined && (replaced.has(parent) || isInTheWay(parent));
    const removals = steps.filter(({ wanted, entry }) => !wanted || replaced.has(entry));
    const first = removals.filter(({ entry }) => replaced.has(entry) || isInTheWay(entry));
    const additions = steps
      .filter(({ wanted }) => wanted)
      .map((step) => (replaced.has(step.entry) ? { ...step, present: undefined } : step));
    const writes = additions.filter(({ wanted }) => isFile(wanted));
    const others = removals.filter(({ entry }) => !replaced.has(entry) && !isInTheWay(entry));
    const moves = findMoves(others, writes);
    this.parts.report.progress.expect(writes.filter((step) => !moves.has(step)).map(({ wanted }) => wanted?.size ?? 0));

    await this.#remove(first);
    await this.#each(
      additions.filter(({ wanted }) => isFolder(wanted)).map((step) => ({ ...step, action: "mkdir" })),
      1,
    );
    const unmoved = await this.#move(moves);
    await this.#each([
      ...writes
        .filter((step) => !moves.has(step) || unmoved.has(step))
        .map((step): Task => ({ ...step, action: "copy" })),
      ...modes.map((step): Task => ({ ...step, action: "touch" })),
    ]);
    await this.#each(
      additions
        .filter(({ wanted }) => !isFile(wanted) && !isFolder(wanted))
        .map((step) => ({ ...step, action: "link" })),
    );
    // A file whose new name could not be written keeps its old one.
    const kept = new Set(
      [...moves].filter(([step]) => !unmoved.has(step) || this.#failed.has(step.entry)).map(([, source]) => source),
    );
    const last = others.filter((step) => !kept.has(step));
    const held = holdsDeletions ? last.filter(({ side }) => side === "remote") : [];
    await this.#remove(held.length > 0 ? last.filter(({ side }) => side === "local") : last);
    return held;
  }

  #remove(steps: readonly Step[]): Promise<void> {
    return this.#each(
      steps.toReversed().map((step) => ({ ...step, wanted: undefined, action: "delete" })),
      1,
    );
  }

  /** Returns those that must be copied instead, as for a caller who may not move files. */
  async #move(moves: ReadonlyMap<Step, Step>): Promise<Set<Step>> {
    const { failures } = this.parts.report;
    await this.#each([...moves].map(([step, source]) => ({ ...step, source, action: "move" })));
    const isRefused = ({ entry }: Step): boolean =>
      this.#failed.has(entry) && failures.has(entry) && !hasCode(failures.get(entry), Code.Aborted);
    const unmoved = new Set([...moves.keys()].filter(isRefused));
    for (const { entry } of unmoved) this.#failed.delete(entry);
    return unmoved;
  }

  /** With a width of 1, the tasks of each side happen in order. */
  async #each(tasks: readonly Task[], width = batchesAtOnce): Promise<void> {
    const { state, local, report, isDryRun, signal } = this.parts;
    if (isDryRun)
      for (const { action, side, entry, source } of tasks) await report.did(action, side, entry, source?.entry);
    if (isDryRun || tasks.length === 0) return;
    for (const task of tasks) this.#intend(task);
    await state.save(local.sync);
    const isLarge = ({ action, wanted }: Task): boolean => action === "copy" && (wanted?.size ?? 0) > smallBytes;
    const batches = pLimit(width);
    const large = pLimit(largeFilesAtOnce);
    const unlessOver = (work: () => Promise<void>) => async (): Promise<void> => {
      if (!this.#fatal && !signal.aborted)
        await work().catch((error: unknown) => {
          this.#fatal ??= error;
        });
    };
    const small = (side: Step["side"]): Task[][] =>
      inBatches(tasks.filter((task) => task.side === side && !isLarge(task)));
    await Promise.all([
      ...small("remote").map((batch) => batches(unlessOver(() => this.#changeRemote(batch)))),
      ...small("local").map((batch) => batches(unlessOver(() => this.#changeLocal(batch)))),
      ...tasks.filter(isLarge).map((task) => large(unlessOver(() => this.#attempt(task, () => this.#copyLarge(task))))),
    ]);
    signal.throwIfAborted();
    if (this.#fatal) throw this.#fatal;
  }

  #intend({ entry, side, wanted, source, action }: Task): void {
    const { state } = this.parts;
    if (action === "touch") return;
    const base =
      wanted &&
      (side === "remote" ? baseOf(wanted, { mode: wanted.mode, stamp: "" }) : baseOf({ ...wanted, stamp: "" }, wanted));
    state.setIntent(entry, { side, base });
    if (source) state.setIntent(source.entry, { side, base: undefined });
  }

  async #changeRemote(tasks: readonly Task[]): Promise<void> {
    const ready: [Task, Change][] = [];
    for (const task of tasks) {
      try {
        if (!this.#isBlocked(task)) ready.push([task, this.#changeFor(task)]);
      } catch (error) {
        this.#fail(task, error);
      }
    }
    const changes = ready.map(([, change]) => change);
    const errors = await this.parts.remote
      .change(changes)
      .catch((error: unknown) => (isFatal(error) ? Promise.reject(error) : changes.map(() => error)));
    for (const [index, [task]] of ready.entries()) {
      const error = errors[index];
      // It holds what this machine ignores or may not see, or what has just been put there.
      if (task.action === "delete" && isFolder(task.present) && hasCode(error, Code.FailedPrecondition))
        this.#keepFolder(task);
      else await this.#attempt(task, async () => (error ? Promise.reject(error) : this.#countSmall(task)));
    }
  }

  #changeFor({ entry, action, present, wanted, source }: Task): Change {
    const { local } = this.parts;
    const change = { path: entry.path, ifVersion: present?.version ?? "" };
    if (!wanted) {
      if (!entry.local) local.requireGone(entry);
      return { ...change, action: { case: "delete", value: true } };
    }
    const { mode, version } = wanted;
    if (source) local.requireGone(source.entry);
    if (source) return { path: source.entry.path, ifVersion: version, action: { case: "moveTo", value: entry.path } };
    if (action === "touch") return { ...change, mode };
    if (action === "mkdir") return { ...change, mode, action: { case: "folder", value: true } };
    if (action === "link") return { ...change, action: { case: "linkTarget", value: version.slice("link:".length) } };
    return {
      ...change,
      mode,
      modified: BigInt(wanted.modifiedMs),
      action: { case: "content", value: local.readSmall(entry, wanted) },
    };
  }

  async #changeLocal(tasks: readonly Task[]): Promise<void> {
    const copies = tasks.filter((task) => task.action === "copy" && !this.#isBlocked(task));
    const wanted = copies.map((task) => ({ path: task.entry.path, ifVersion: task.wanted?.version ?? "" }));
    const contents = copies.length > 0 ? await this.parts.remote.readSmall(wanted) : [];
    const limit = pLimit(writesAtOnce);
    const write = async (task: Task, content: Uint8Array | VoltError | undefined): Promise<void> => {
      if (!(content instanceof Uint8Array)) throw content;
      await this.#write(task, inMemory(task, content));
    };
    const ends = await Promise.allSettled(
      copies.map((task, index) => limit(() => this.#attempt(task, () => write(task, contents[index])))),
    );
    for (const end of ends) if (end.status === "rejected") throw end.reason;
    for (const task of tasks) if (task.action !== "copy") await this.#attempt(task, () => this.#changeLocalEntry(task));
  }

  async #changeLocalEntry(task: Task): Promise<false | undefined> {
    const { local } = this.parts;
    const { entry, action, present, wanted, source } = task;
    if (!wanted) {
      if (!(await local.remove(entry, present as Seen))) return this.#keepFolder(task);
      this.#nowHas(entry, undefined, undefined);
    } else if (source) {
      this.#nowHas(entry, local.move(source.entry, source.present as Seen, entry), {
        ...wanted,
        mode: source.entry.base?.remoteMode,
      });
      this.#nowHas(source.entry, undefined, undefined);
    } else if (action === "touch")
      this.#nowHas(entry, local.setMode(entry, present as Seen, wanted.mode as number), wanted);
    else this.#nowHas(entry, local.make(entry, present, wanted), wanted);
    return undefined;
  }

  async #copyLarge(task: Task): Promise<void> {
    const { local, remote, report } = this.parts;
    const { entry, side, present } = task;
    const wanted = task.wanted as Seen;
    if (side === "local") {
      const sha256 = wanted.version.slice("file:".length);
      return withFile(remote.files, { ...itemOf(task), tag: sha256, sha256 }, (file) => {
        // A second try takes the file as it is now.
        if (file.item.sha256 !== sha256) throw new VoltError(Code.Aborted, "it has changed on the node meanwhile");
        return this.#write(task, file);
      });
    }
    const meter = report.progress.meter(wanted.size);
    const file = await local.open(entry);
    try {
      local.requireAsSeen(entry, wanted);
      await remote.upload(entry, present?.version ?? "", wanted, file, meter.onProgress);
    } catch (error) {
      // That is the usual cause of content that does not match its hash.
      if (!isFatal(error)) local.requireAsSeen(entry, wanted);
      throw error;
    } finally {
      meter.end();
      await file.close();
    }
  }

  async #write({ entry, present, wanted }: Task, file: OpenFile): Promise<void> {
    const { local, report, bases } = this.parts;
    const meter = report.progress.meter(file.item.size);
    const basis = present ? entry : bases.get(entry);
    const written = await local
      .write(entry, present, (wanted as Seen).version, file, basis, meter.onProgress)
      .finally(meter.end);
    this.#nowHas(entry, written, wanted);
  }

  #countSmall({ action, wanted }: Task): void {
    const meter = action === "copy" && wanted ? this.parts.report.progress.meter(wanted.size) : undefined;
    meter?.onProgress(wanted?.size ?? 0, wanted?.size ?? 0);
    meter?.end();
  }

  #nowHas(entry: Entry, local: Seen | undefined, remote: Seen | undefined): void {
    const { entries, state } = this.parts;
    const base = local && remote && baseOf(local, remote);
    state.setBase(entry, base);
    entries.set(entry, "local", base);
  }

  /** `work` returns false if there was nothing to do. */
  async #attempt(task: Task, work: () => Promise<unknown>): Promise<void> {
    const { action, side, entry, source } = task;
    try {
      if ((side === "local" || (task.wanted?.size ?? 0) > smallBytes) && action !== "move" && this.#isBlocked(task))
        return;
      if ((await work()) === false) return;
    } catch (error) {
      return this.#fail(task, error);
    }
    for (const { intent } of side === "remote" ? [entry, source?.entry ?? entry] : []) if (intent) intent.isDone = true;
    await this.parts.report.did(action, side, entry, source?.entry);
  }

  #isBlocked({ entry, action }: Task): boolean {
    const isBelowFailure = (each: Entry | undefined): boolean =>
      each !== undefined && (this.#failed.has(each) || isBelowFailure(each.parent));
    return action === "delete" ? this.#holdsFailure.has(entry) : this.#failed.size > 0 && isBelowFailure(entry);
  }

  #keepFolder(task: Task): false {
    const { entry } = task;
    if (entry.local && entry.remote)
      this.#fail(task, failedPrecondition("a folder is in its place, which holds files that are not synced"));
    else this.#block(entry);
    return false;
  }

  #fail({ entry }: Task, error: unknown): void {
    if (isFatal(error) || this.parts.signal.aborted) throw error;
    this.#block(entry);
    this.parts.report.failures.set(entry, error);
  }

  #block(entry: Entry): void {
    this.#failed.add(entry);
    for (let above = entry.parent; above; above = above.parent) this.#holdsFailure.add(above);
  }
}

/** A file, a folder and a link cannot become one another. */
function isReplacement({ present, wanted }: Step): boolean {
  return present !== undefined && wanted !== undefined && present.version.slice(0, 4) !== wanted.version.slice(0, 4);
}

function inBatches(tasks: readonly Task[]): Task[][] {
  const batches: Task[][] = [];
  let bytes = Number.POSITIVE_INFINITY;
  for (const task of tasks) {
    if (bytes >= batchBytes || batches.at(-1)?.length === batchEntries) {
      batches.push([]);
      bytes = 0;
    }
    batches.at(-1)?.push(task);
    bytes +=
      3 * task.entry.path.length +
      (task.action === "copy" ? (task.wanted?.size ?? 0) : (task.wanted?.version.length ?? 0));
  }
  return batches;
}

function itemOf({ entry, wanted }: Task): OpenFile["item"] {
  return {
    path: entry.path,
    kind: "file",
    size: wanted?.size ?? 0,
    mode: wanted?.mode,
    modifiedMs: wanted?.modifiedMs,
  };
}

function inMemory(task: Task, content: Uint8Array): OpenFile {
  return {
    item: itemOf(task),
    sha256: async () => "",
    async *read() {
      yield content;
    },
    close: async () => {},
  };
}
