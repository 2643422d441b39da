import { pause } from "../../../base/async/abort.js";
import { Notifier } from "../../../base/async/notifier.js";
import { Code, hasCode, quote } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import { tell } from "../output.js";
import { Entries, type Entry, isFolder, isSame, type SideName } from "./entries.js";
import { IgnoreRules } from "./ignore-rules.js";
import { LocalFolder } from "./local-folder.js";
import { LocalScanner } from "./local-scanner.js";
import { LocalWatch } from "./local-watch.js";
import { Reconciler } from "./reconciler.js";
import { RemoteFolder } from "./remote-folder.js";
import type { Report } from "./report.js";
import { SyncState } from "./state.js";

export interface SessionOptions {
  readonly names: Record<SideName, string>;
  readonly signal: AbortSignal;
  readonly excludes: (name: string) => boolean;
  readonly inUse?: readonly string[] | undefined;
  readonly delete?: boolean | undefined;
  readonly dryRun?: boolean | undefined;
  readonly watch?: boolean | undefined;
  readonly checksum?: boolean | undefined;
  /** In seconds. */
  readonly keep?: number | undefined;
  notice(text: string): void;
}

interface Open {
  readonly state: SyncState;
  readonly scanner: LocalScanner;
  readonly rules: IgnoreRules;
  readonly local: LocalFolder;
}

/** Lets an editor finish saving. */
const settleMs = 40;
/** So that `rm -r` is seen whole, and a save that first moves the old file away is not seen as a deletion. */
const deletionDelayMs = 500;
const afterFailureMs = 30_000;
const pollMs = 5000;

/** A local folder and one on the node, for as long as one connection lasts. */
export class SyncSession {
  readonly #entries = new Entries();
  readonly #notifier: Notifier;
  readonly #watch: LocalWatch | undefined;
  readonly #bases = new WeakMap<Entry, Entry>();
  readonly #remote: RemoteFolder;
  #open: Open | undefined;
  #wakeInMs = Number.POSITIVE_INFINITY;
  #failed: Entry[] = [];

  /** `folderId` is undefined in a dry run on a folder that the node does not have yet. */
  constructor(
    private readonly client: VoltClient,
    private readonly folderId: string | undefined,
    private readonly options: SessionOptions,
  ) {
    const { signal, keep, watch } = options;
    this.#notifier = new Notifier(signal);
    this.#watch = watch ? new LocalWatch() : undefined;
    const keepSeconds = keep === 0 ? undefined : (keep ?? 0);
    this.#remote = new RemoteFolder(client, folderId ?? "", this.#entries, {
      signal,
      keepSeconds,
      onNews: this.#notifier.notify,
    });
  }

  /** How many files and links are the same on both sides. */
  get filesInStep(): number {
    let count = 0;
    for (const { local, remote } of this.#entries.root.subtree())
      if (local && !isFolder(local) && isSame(local, remote)) count++;
    return count;
  }

  async pass(report: Report): Promise<void> {
    const { names, signal, notice, dryRun = false } = this.options;
    const isFirst = !this.#open;
    const open = this.#open ?? (await this.#begin());
    this.#watch?.beginPass();
    const parts = {
      ...open,
      entries: this.#entries,
      remote: this.#remote,
      bases: this.#bases,
      report,
      signal,
      names,
      notice,
    };
    const delays = this.#watch && !isFirst ? deletionDelayMs : 0;
    const reconciler = new Reconciler({
      ...parts,
      isDryRun: dryRun,
      mayEmpty: this.options.delete === true,
      deletionDelayMs: delays,
    });
    // What is known to be done must outlast a broken link.
    await reconciler.run(isFirst).catch((error: unknown) =>
      open.state
        .save(open.local.sync)
        .catch(() => {})
        .then(() => Promise.reject(error)),
    );
    this.#failed = [...report.failures]
      .filter(([, error]) => !hasCode(error, Code.PermissionDenied))
      .map(([entry]) => entry);
    const waits = [
      reconciler.holdsDeletions && deletionDelayMs,
      this.#watch?.isOutOfWatches && pollMs,
      this.#failed.length > 0 && afterFailureMs,
    ];
    this.#wakeInMs = Math.min(...waits.filter((ms) => typeof ms === "number"));
  }

  /** Resolves when there may be something to do, or after `maxMs`. */
  async untilChange(maxMs: number): Promise<void> {
    const { scanner } = this.#open ?? {};
    let isDue = false;
    const timer = setTimeout(
      () => {
        isDue = true;
        this.#notifier.notify();
      },
      Math.min(maxMs, this.#wakeInMs),
    );
    try {
      while (!isDue && !scanner?.hasNotes && !this.#remote.hasNews) await this.#notifier.next();
    } finally {
      clearTimeout(timer);
    }
    if (scanner?.hasNotes) await pause(settleMs, this.options.signal);
    if (!isDue) return;
    for (const { path } of this.#failed) scanner?.note(path);
    for (const { path } of this.#failed) this.#entries.dirty.add(this.#entries.root.at(path));
    if (this.#watch?.isOutOfWatches) scanner?.note("");
  }

  async close(): Promise<void> {
    this.#watch?.watchers.close();
    this.#remote.close();
    await this.#open?.state.close();
  }

  /** Reads the state, and then both sides. */
  async #begin(): Promise<Open> {
    const { names, signal, excludes, inUse = [], dryRun = false, checksum = false } = this.options;
    const entries = this.#entries;
    const state = await SyncState.open(entries, names.local, `${this.client.nodeId} ${this.folderId}`, dryRun);
    const rules = new IgnoreRules(names.local, excludes);
    const scanner = new LocalScanner(names.local, entries, { rules, inUse, signal, watchers: this.#watch?.watchers });
    scanner.distrustsStamps = checksum;
    this.#open = { state, scanner, rules, local: new LocalFolder(names.local, signal) };
    if (this.#watch)
      this.#watch.onPath = (path) => {
        scanner.note(path);
        this.#notifier.notify();
      };
    const isKnown = state.mark.length > 0;
    const listing = this.folderId === undefined ? undefined : this.#remote.catchUp(state.mark);
    listing?.catch(() => {});
    // While the node lists its side.
    await scanner.scan();
    const { mark = state.mark, markIsUnknown } = (await listing) ?? {};
    if (markIsUnknown) {
      tell(
        "The node has been restored from a backup since the last sync, so nothing is deleted, and files that differ are both kept.",
      );
      state.forget(entries.root);
    } else if (!isKnown && [...(entries.root.children?.values() ?? [])].some(({ remote }) => remote))
      tell(
        `${quote(names.local)} has no state from an earlier sync with ${quote(names.remote)}, so nothing is deleted, and each side gets what it lacks.`,
      );
    state.mark = mark;
    return this.#open;
  }
}
