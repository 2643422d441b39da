import pLimit, { type LimitFunction } from "p-limit";
import { Code, failedPrecondition, hasCode, messageOf, notFound, quote } from "../../../base/errors.js";
import { withoutField } from "../reword.js";
import { excluding, type Pair, planFor } from "./plan.js";
import type { Progress } from "./progress.js";
import { type Item, maxCallsInFlight, type OpenFile, parentOf, type Side } from "./side.js";
import { maxBatchFiles, smallBytes } from "./small-files.js";

export interface TransferOptions {
  /** Deletes what the source lacks. */
  readonly deletes?: boolean | undefined;
  /** Matches the names that are ignored on both sides. */
  readonly excludes?: ((name: string) => boolean) | undefined;
  readonly dryRun?: boolean | undefined;
  /** Compares content even where size and time agree. */
  readonly checksum?: boolean | undefined;
  readonly signal: AbortSignal;
  readonly progress: Progress;
  /** The notices of what is left out that have been shown. A watch keeps them, so that each shows once. */
  readonly said?: Set<string> | undefined;
  /** Called when a file has been replaced by one that is older. */
  readonly onNewerTarget?: ((name: string) => void) | undefined;
  /** Called for each change, or in a dry run for each that would be made. */
  readonly onChange?: ((action: Action, path: string) => Promise<void>) | undefined;
}

export type Action = "copy" | "mkdir" | "link" | "touch" | "delete";

/** Counts files and links. `deleted` and `failed` count folders too. */
export interface Outcome {
  copied: number;
  unchanged: number;
  deleted: number;
  failed: number;
}

/** Each fills a window, and the node's memory with it. */
const maxLargeInFlight = 4;
const largeBytes = 1024 * 1024;
/** For a file that changes while it is read. */
const maxTries = 3;

/** Makes one side hold what the other does. A file that fails is reported, and the rest go on. */
export class Transfer {
  readonly outcome: Outcome = { copied: 0, unchanged: 0, deleted: 0, failed: 0 };
  readonly #calls = pLimit(maxCallsInFlight);
  readonly #batchedFiles = pLimit(2 * maxBatchFiles);
  readonly #largeFiles = pLimit(maxLargeInFlight);
  /** Folders that could not be made or emptied. */
  readonly #failed = new Set<string>();
  /** An error that would fail every file. */
  #fatal: unknown;

  constructor(
    private readonly from: Side,
    private readonly to: Side,
    private readonly options: TransferOptions,
  ) {}

  /** Returns the source's listing. */
  async run(): Promise<Item[]> {
    const { from, to, options } = this;
    const listed = async (side: Side): Promise<Item[]> =>
      excluding(await side.list(), options.excludes ?? (() => false));
    const [sources, olds] = await Promise.all([listed(from), listed(to)]);
    if (sources.length === 0) throw notFound(`there is no ${quote(from.nameOf(""))}`);
    const { clearFirst, pairs, deleteAfter, refused, skipped } = planFor(sources, olds, to, options.deletes ?? false);
    for (const { path, why } of refused) this.#fail(path, `${quote(from.nameOf(path))} ${why}`);
    for (const { path } of skipped) this.#notice(`Skipped ${quote(from.nameOf(path))}, which is not a file`);
    for (const { item } of pairs)
      if (item.isProtected && item.path !== "")
        this.#notice(`Of ${quote(from.nameOf(item.path))} only files are copied, and no other data such as documents`);
    const ofKind = (kind: Item["kind"]): Pair[] => pairs.filter(({ item }) => item.kind === kind);
    const files = ofKind("file").filter((pair) => !this.#passesQuickCheck(pair));
    options.progress.expect(files.map(({ item }) => item.size));

    const changing = [...pairs.filter(({ item, old }) => !old || item.linkTarget !== old.linkTarget), ...files];
    const relock = await this.#unlock(olds, [...changing.map(({ item }) => item), ...clearFirst, ...deleteAfter]);
    await this.removeAll(clearFirst);
    for (const level of byDepth(ofKind("folder"))) await this.#each(level, (pair) => this.#makeFolder(pair));
    await this.#each(files, (pair) => this.#copyFile(pair));
    // Links come last, so that nothing can be written through one.
    await this.#each(ofKind("link"), (pair) => this.#makeLink(pair));
    // A file that failed to copy may be one of these under a new name.
    if (this.outcome.failed === 0) await this.removeAll(deleteAfter);
    else if (deleteAfter.length > 0) options.progress.tell("Nothing more is deleted, since not all could be copied.");
    await relock();
    for (const level of byDepth(ofKind("folder")).reverse()) await this.#each(level, (pair) => this.#closeFolder(pair));
    return sources;
  }

  /** Removes these items of the destination, the deepest first. `check` may refuse one by throwing. */
  async removeAll(items: readonly Item[], check?: (item: Item) => Promise<void>): Promise<void> {
    const blocked = new Set<string>();
    const elsewhereToo = new Set<string>();
    const own = items.filter(({ path, hasOtherParents }) => {
      const isBelowOne = path !== "" && elsewhereToo.has(parentOf(path));
      if (isBelowOne || hasOtherParents) elsewhereToo.add(path);
      return !isBelowOne;
    });
    for (const level of byDepth(own.map((item) => ({ item, old: item }))).reverse()) {
      await this.#each(level, async ({ item }) => {
        if (blocked.has(item.path)) return void blocked.add(parentOf(item.path));
        try {
          await check?.(item);
          await this.#do("delete", item, () => this.to.remove(item));
          this.outcome.deleted++;
        } catch (error) {
          blocked.add(parentOf(item.path));
          throw error;
        }
      });
    }
  }

  /** Lets their owner write to the read-only folders that hold these items. If that fails, the writes will say so. */
  async #unlock(olds: readonly Item[], items: readonly Item[]): Promise<() => Promise<void>> {
    const parents = new Set(items.map(({ path }) => parentOf(path)));
    const isLocked = ({ kind, path, mode = 0o200 }: Item): boolean =>
      kind === "folder" && !(mode & 0o200) && parents.has(path);
    const locked = this.options.dryRun ? [] : olds.filter(isLocked);
    const setModes = async (bits: number): Promise<void> => {
      for (const item of locked) await this.to.touch({ ...item, mode: (item.mode ?? 0) | bits }).catch(() => {});
    };
    await setModes(0o200);
    return () => setModes(0);
  }

  #passesQuickCheck({ item, old }: Pair): boolean {
    const agrees = item.sha256 && old?.sha256 ? item.sha256 === old.sha256 : !this.options.checksum;
    const passes = agrees && item.size === old?.size && !statDiffers(item, old);
    if (passes) this.outcome.unchanged++;
    return passes;
  }

  /** The folder stays writable for its owner until it is filled. */
  async #makeFolder({ item, old }: Pair): Promise<void> {
    if (old) return;
    const mode = item.mode === undefined ? undefined : item.mode | 0o700;
    await this.#do("mkdir", item, () => this.to.make({ ...item, mode, modifiedMs: undefined }, false));
  }

  async #closeFolder({ item, old }: Pair): Promise<void> {
    const { mode, path } = item;
    // An existing top folder keeps its mode: the user chose it, and may not even own it.
    if (mode === undefined || this.#failed.has(path) || (old && path === "")) return;
    const touch = (): Promise<void> => this.to.touch({ ...item, modifiedMs: undefined });
    if (old && old.mode !== mode) await this.#do("touch", item, touch);
    else if (!old && (mode & 0o700) !== 0o700 && !this.options.dryRun) await touch();
  }

  async #makeLink({ item, old }: Pair): Promise<void> {
    if (old?.linkTarget === item.linkTarget) return void this.outcome.unchanged++;
    await this.#do("link", item, () => this.to.make(item, old !== undefined));
    this.outcome.copied++;
  }

  async #copyFile({ item, old }: Pair): Promise<void> {
    const meter = this.options.progress.meter(item.size);
    await withFile(this.from, item, async (file) => {
      if (old?.size === file.item.size && (await this.#hasContentOf(old, file))) {
        if (statDiffers(file.item, old)) await this.#do("touch", item, () => this.to.touch(file.item));
        this.outcome.unchanged++;
      } else {
        await this.#do("copy", item, () => this.to.write(file, old !== undefined, meter.onProgress));
        if (old?.tag !== "" && (old?.modifiedMs ?? 0) > (file.item.modifiedMs ?? 0))
          this.options.onNewerTarget?.(this.to.nameOf(item.path));
        this.outcome.copied++;
      }
    }).finally(meter.end);
  }

  async #hasContentOf(old: Item, file: OpenFile): Promise<boolean> {
    if (old.tag === "") return false;
    const [had, wanted] = await Promise.all([withFile(this.to, old, (each) => each.sha256()), file.sha256()]);
    return had !== "" && had === wanted;
  }

  async #do(action: Action, { path }: Item, work: () => Promise<void>): Promise<void> {
    if (!this.options.dryRun) await work();
    await this.options.onChange?.(action, path);
  }

  async #each(pairs: readonly Pair[], work: (pair: Pair) => Promise<void>): Promise<void> {
    const attempt = async (pair: Pair): Promise<void> => {
      const { path } = pair.item;
      if (this.#fatal || this.options.signal.aborted) return;
      if (path !== "" && this.#failed.has(parentOf(path))) return void this.#failed.add(path);
      await work(pair).catch((error: unknown) => {
        const isFatal = [Code.Unavailable, Code.Unauthenticated, Code.Cancelled].some((code) => hasCode(error, code));
        if (isFatal || this.options.signal.aborted || path === "") this.#fatal ??= error;
        else this.#fail(path, `${quote(this.to.nameOf(path))}: ${withoutField(messageOf(error))}`);
      });
    };
    await Promise.all(pairs.map((pair) => this.#limitFor(pair)(attempt, pair)));
    this.options.signal.throwIfAborted();
    if (this.#fatal) throw this.#fatal;
  }

  #limitFor({ item, old }: Pair): LimitFunction {
    if (item.size > largeBytes) return this.#largeFiles;
    const mayBatch = this.to.isRemote && !this.from.isRemote && item.kind === "file" && !old && item.size <= smallBytes;
    return mayBatch ? this.#batchedFiles : this.#calls;
  }

  #notice(text: string): void {
    const { said, progress } = this.options;
    if (!said?.has(text)) progress.tell(text);
    said?.add(text);
  }

  #fail(path: string, message: string): void {
    if (path === "") throw failedPrecondition(message);
    this.#failed.add(path);
    this.outcome.failed++;
    this.options.progress.tell(`voltmesh: ${message}`);
  }
}

/** Runs `work` on an open file, and again if the file has changed under it. */
export async function withFile<T>(side: Side, item: Item, work: (file: OpenFile) => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    const file = await side.open(item, tries > 1);
    try {
      return await work(file);
    } catch (error) {
      if (tries === maxTries || !(hasCode(error, Code.Aborted) || hasCode(error, Code.DataLoss))) throw error;
    } finally {
      await file.close();
    }
  }
}

function statDiffers(item: Item, old: Item): boolean {
  return item.modifiedMs !== old.modifiedMs || (item.mode !== undefined && item.mode !== old.mode);
}

function byDepth(pairs: readonly Pair[]): Pair[][] {
  const levels: Pair[][] = [];
  for (const pair of pairs) {
    const depth = pair.item.path === "" ? 0 : pair.item.path.split("/").length;
    levels[depth] ??= [];
    levels[depth].push(pair);
  }
  return levels.filter(Boolean);
}
