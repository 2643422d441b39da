import { isUtf8 } from "node:buffer";
import { existsSync, lstatSync, readdirSync, readlinkSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { messageOf, systemCode } from "../../../base/errors.js";
import { stateFolderName } from "../../../base/fs/file-names.js";
import type { FolderWatchers } from "../../../base/fs/folder-watchers.js";
import { notUtf8 } from "../transfer/side.js";
import { type Entries, type Entry, isFolder, other, type Seen, unhashed } from "./entries.js";
import type { IgnoreRules } from "./ignore-rules.js";

export const ignored = other("is ignored");

export interface ScanOptions {
  readonly rules: IgnoreRules;
  /** Files and folders that must be neither sent nor replaced. */
  readonly inUse: readonly string[];
  readonly watchers: FolderWatchers | undefined;
  readonly signal: AbortSignal;
}

const entriesPerTurn = 2000;

/** What is at a local path. It follows no link. */
export function lookAt(path: string, stats = lstatIfThere(path)): Seen | undefined {
  if (!stats) return undefined;
  // Windows only pretends to have these bits.
  const mode = process.platform === "win32" ? undefined : stats.mode & 0o777;
  const { size, ino, mtimeMs } = stats;
  if (stats.isFile())
    return {
      version: unhashed,
      size,
      mode,
      modifiedMs: Math.max(0, Math.floor(mtimeMs)),
      stamp: [ino, size, mtimeMs, stats.ctimeMs].join(" "),
    };
  if (stats.isDirectory())
    return { version: "folder", size: 0, mode, modifiedMs: 0, stamp: [stats.dev, ino, stats.birthtimeMs].join(" ") };
  if (!stats.isSymbolicLink()) return other("is not a file");
  const target = readlinkSync(path, "buffer");
  return isUtf8(target)
    ? { version: `link:${target}`, size: 0, mode: undefined, modifiedMs: 0, stamp: `${ino} ${stats.ctimeMs}` }
    : other(notUtf8);
}

function lstatIfThere(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (systemCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

/** Keeps the entries' local side as the disk has it. Its calls are synchronous, which is several times faster for a large tree. */
export class LocalScanner {
  /** When something was last found to have gone. */
  lastRemovalMs = Number.NEGATIVE_INFINITY;
  /** Hashes every file again. */
  distrustsStamps = false;
  #noted = new Set([""]);
  readonly #inUse: Stats[];
  /** Then a look at "a" finds "A" too, so only the folder's listing tells a name. */
  readonly #ignoresCase: boolean;
  #count = 0;

  constructor(
    private readonly top: string,
    private readonly entries: Entries,
    private readonly options: ScanOptions,
  ) {
    this.#inUse = options.inUse.flatMap((path) => statSync(path, { throwIfNoEntry: false }) ?? []);
    this.#ignoresCase = lstatIfThere(join(top, stateFolderName.toUpperCase())) !== undefined;
  }

  get hasNotes(): boolean {
    return this.#noted.size > 0;
  }

  /** The path, and all below it, is looked at in the next scan. */
  note(path: string): void {
    this.#noted.add(path);
  }

  async scan(): Promise<void> {
    if (this.options.rules.reload()) this.note("");
    const noted = this.#noted;
    this.#noted = new Set();
    const listings = new Map<Entry, Set<string>>();
    // A dry run does not make a folder that is missing.
    if (noted.has("") && existsSync(this.top)) await this.#scanFolder(this.entries.root, this.top);
    for (const path of noted.has("") ? [] : noted) {
      const entry = this.entries.root.at(path);
      const folder = entry.parent as Entry;
      let isCovered = folder.parent !== undefined && !isFolder(folder.local);
      for (let above = folder; above.parent; above = above.parent) isCovered ||= noted.has(above.path);
      if (this.#ignoresCase && !isCovered && !listings.has(folder))
        listings.set(folder, new Set(namesIn(join(this.top, folder.path))));
      if (isCovered) entry.prune();
      else if (listings.get(folder)?.has(entry.name) === false) this.#remove(entry);
      else await this.#scanEntry(entry, join(this.top, path));
    }
    this.distrustsStamps = false;
  }

  async #scanEntry(entry: Entry, path: string): Promise<void> {
    if (++this.#count % entriesPerTurn === 0) await nextTurn();
    this.options.signal.throwIfAborted();
    let seen: Seen | undefined;
    try {
      seen = this.#look(entry, path);
      if (isFolder(seen)) await this.#scanFolder(entry, path);
    } catch (error) {
      if (!systemCode(error)) throw error;
      // What cannot be read must not pass for deleted.
      seen = ["ENOENT", "ENOTDIR"].includes(systemCode(error) ?? "")
        ? undefined
        : other(`cannot be read: ${messageOf(error).replace(/^\w+: |,.*/gs, "")}`);
    }
    if (!isFolder(seen)) this.#remove(entry, seen !== undefined);
    if (seen) this.entries.set(entry, "local", seen);
  }

  #look(entry: Entry, path: string): Seen | undefined {
    const stats = lstatIfThere(path);
    if (!stats)
      return entry.name.includes("\ufffd") && namesIn(join(path, "..")).includes(entry.name)
        ? other(notUtf8)
        : undefined;
    if (this.options.rules.ignores(entry.name, stats.isDirectory(), () => entry.path)) return ignored;
    if (this.#inUse.some(({ dev, ino }) => dev === stats.dev && ino === stats.ino))
      return other("is in use by voltmesh itself");
    const seen = lookAt(path, stats);
    if (seen?.version !== unhashed || this.distrustsStamps) return seen;
    return [entry.local, entry.base, entry.intent?.base].find((known) => known?.stamp === seen.stamp) ?? seen;
  }

  async #scanFolder(folder: Entry, path: string): Promise<void> {
    this.options.watchers?.watch(folder.path, path);
    const names = new Set(readdirSync(path));
    for (const [name, child] of folder.children ?? []) if (!names.has(name)) this.#remove(child);
    for (const name of names) await this.#scanEntry(folder.child(name), `${path}/${name}`);
  }

  /** With `isReplaced`, only what was below it has gone. */
  #remove(entry: Entry, isReplaced = false): void {
    if (isReplaced && !isFolder(entry.local) && !entry.children) return;
    for (const each of entry.subtree()) {
      if (!each.local) continue;
      if (isFolder(each.local)) this.options.watchers?.unwatch(each.path);
      if (each.base) this.lastRemovalMs = performance.now();
      this.entries.set(each, "local", undefined);
    }
    if (!isReplaced && !this.entries.dirty.has(entry)) entry.prune();
  }
}

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch (error) {
    if (["ENOENT", "ENOTDIR"].includes(systemCode(error) ?? "")) return [];
    throw error;
  }
}
