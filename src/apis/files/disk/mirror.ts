import { randomUUID } from "node:crypto";
import type { BigIntStats } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { collect } from "../../../base/async/collect.js";
import { SerialQueue } from "../../../base/async/serial-queue.js";
import { messageOf, toVoltError } from "../../../base/errors.js";
import { FolderWatchers } from "../../../base/fs/folder-watchers.js";
import { Kind } from "../../../base/kinds.js";
import { overLimit } from "../../../base/limits.js";
import type { Core } from "../../../core/core.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { withExtensionKind } from "../describe.js";
import { isFolder, mirrorOf } from "../tree-entries.js";
import type { DiskAccess } from "./disk-access.js";
import { diskEntry, linkTargetOf } from "./disk-listing.js";
import type { OpenFolder } from "./open-folder.js";

export interface MirrorParts extends Pick<Core, "store" | "tree" | "limits" | "log"> {
  readonly disks: DiskAccess;
}

type Seen = Pick<ResourceRecord, "stat"> & { readonly mirrored: NonNullable<ResourceRecord["mirrored"]> };

/** Keeps other writers from waiting long. */
const changesPerCommit = 200;
/** With more changed names than this in a folder, reading all of it is quicker. */
const maxNamesNoted = 1000;

/** Syncs the resources below one mirrored folder with the disk, which is the source of truth. */
export class FolderMirror {
  readonly #queue = new SerialQueue();
  readonly #watchers: FolderWatchers;
  /** The names that have changed in each folder; undefined for any. */
  readonly #noted = new Map<string, Set<string> | undefined>();
  readonly #rescanTimer: NodeJS.Timeout;
  #delayTimer: NodeJS.Timeout | undefined;
  /** What has been logged since the last full scan. */
  readonly #warned = new Set<string>();
  /** The folders whose last full scan succeeded. */
  readonly #scanned = new Set<string>();
  #closed = false;

  constructor(
    private readonly parts: MirrorParts,
    private readonly rootId: string,
    /** Marks a transaction as one that may change mirrored entries. */
    private readonly allowChanges: (tx: Transaction) => void,
  ) {
    this.#watchers = new FolderWatchers(
      (folderId, name) => this.note(folderId, name),
      (error) => this.#warn(error, "a mirrored folder cannot be watched, so only full scans find its changes"),
    );
    this.#rescanTimer = setInterval(() => {
      this.#warned.clear();
      this.note(rootId);
    }, parts.limits.mirrorRescanMs);
  }

  /** Refreshes soon, together with whatever else changes until then. */
  note(folderId: string, name?: string): void {
    const names = this.#noted.has(folderId) ? this.#noted.get(folderId) : new Set<string>();
    this.#noted.set(folderId, name === undefined || (names?.size ?? 0) >= maxNamesNoted ? undefined : names?.add(name));
    this.#schedule();
  }

  /** Looks at these names in a folder, or at all, and at everything below them. */
  refresh(folderId: string, names?: readonly string[]): Promise<void> {
    return this.#queue.run(async () => {
      const { store, tree, disks } = this.parts;
      const record = this.#closed ? undefined : tree.get(store, folderId);
      const mirror = record && mirrorOf(store, tree, record);
      if (mirror?.root.id !== this.rootId) return;
      try {
        const { folder, rest } = await disks.resolvePath({
          root: mirror.diskPath,
          names: mirror.names,
          followsLinks: false,
        });
        // If the folder has gone, its parent's watcher reports that.
        await (rest.length > 0 ? Promise.resolve() : this.#scan(folderId, folder, mirror.names.length, names)).finally(
          () => folder.close(),
        );
      } catch (error) {
        this.#scanned.delete(folderId);
        throw error;
      }
    });
  }

  /** Applies all noted changes, and returns the folders whose resources are known to be complete. */
  async catchUp(folderId: string): Promise<ReadonlySet<string>> {
    if (!this.#scanned.has(folderId)) this.note(folderId);
    await this.#refreshNoted();
    await this.#queue.settled();
    return this.#scanned;
  }

  forget(folderId: string): void {
    this.#watchers.unwatch(folderId);
    this.#scanned.delete(folderId);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#rescanTimer);
    clearTimeout(this.#delayTimer);
    await this.#queue.settled();
    this.#watchers.close();
  }

  /** One pass at a time: what is noted meanwhile waits for the next. */
  #schedule(): void {
    if (this.#closed || this.#noted.size === 0) return;
    this.#delayTimer ??= setTimeout(async () => {
      await this.#refreshNoted();
      this.#delayTimer = undefined;
      this.#schedule();
    }, this.parts.limits.mirrorDelayMs);
  }

  async #refreshNoted(): Promise<void> {
    const noted = [...this.#noted];
    this.#noted.clear();
    const warn = (error: unknown): void =>
      this.#warn(error, "a mirrored folder cannot be read, so its resources stay as they are");
    await Promise.all(noted.map(([folderId, names]) => this.refresh(folderId, names && [...names]).catch(warn)));
  }

  async #scan(folderId: string, folder: OpenFolder, depth: number, only: readonly string[] | undefined): Promise<void> {
    const { store, tree, limits } = this.parts;
    if (this.#closed) return;
    if (!only) this.#watchers.watch(folderId, folder.at());
    const seen = new Map<string, Seen>();
    for await (const [name, stats] of folder.entries(only)) {
      const found = await seenOf(folder, name, stats);
      if (found) seen.set(name, found);
    }
    const known = new Map<string, ResourceRecord>();
    for (const name of only ?? [undefined]) {
      for await (const child of tree.children(store, folderId, name))
        if (name === undefined || child.name === name) known.set(child.name, child);
    }

    const owner = tree.get(store, this.rootId)?.owner;
    const differing = [...new Set([...known.keys(), ...seen.keys()])].filter((name) => {
      const record = known.get(name);
      const found = seen.get(name);
      return !record || !found || record.owner !== owner || !isAsSeen(record, found);
    });
    for (let from = 0; from < differing.length && !this.#closed; from += changesPerCommit) {
      await store.write(async (tx) => {
        this.allowChanges(tx);
        for (const name of differing.slice(from, from + changesPerCommit)) {
          const record = await this.#apply(tx, folderId, name, known.get(name)?.id, seen.get(name));
          if (record) known.set(name, record);
          else known.delete(name);
        }
      });
    }

    if (!only) this.#scanned.add(folderId);

    for (const record of [...known.values()].filter(isFolder)) {
      try {
        if (depth + 1 >= limits.maxDiskDepth) throw overLimit("it is too deep", limits, "maxDiskDepth");
        const inner = await folder.enter(record.name);
        await this.#scan(record.id, inner, depth + 1, undefined).finally(() => inner.close());
      } catch (error) {
        this.#scanned.delete(record.id);
        this.#warn(error, "a folder in a mirror cannot be read, so its resources stay as they are");
      }
    }
  }

  async #apply(
    tx: Transaction,
    folderId: string,
    name: string,
    id: string | undefined,
    seen: Seen | undefined,
  ): Promise<ResourceRecord | undefined> {
    const { tree } = this.parts;
    const root = tree.get(tx, this.rootId);
    const record = tree.get(tx, id ?? "");
    // The mirror may have been deleted, and its id given to something else.
    if (!root?.disk?.mirrored || !tree.get(tx, folderId)) return undefined;
    const { owner } = root;
    if (record && seen && kindOf(record) === kindOf(seen)) return tree.update(tx, record, { ...seen, owner });
    if (record) await this.#remove(tx, record);
    if (!seen) return undefined;
    const kinds = kindOf(seen) === Kind.file ? withExtensionKind([Kind.file], name) : [kindOf(seen)];
    return tree.create(tx, { ...seen, id: randomUUID(), name, kinds, owner, parents: [folderId] });
  }

  async #remove(tx: Transaction, record: ResourceRecord): Promise<void> {
    const { tree } = this.parts;
    for (const child of await collect(tree.children(tx, record.id))) await this.#remove(tx, child);
    await tree.remove(tx, record);
  }

  #warn(error: unknown, message: string): void {
    if (this.#closed || this.#warned.has(message)) return;
    this.#warned.add(message);
    this.parts.log.warn({ resourceId: this.rootId, cause: messageOf(toVoltError(error).cause ?? error) }, message);
  }
}

async function seenOf(folder: OpenFolder, name: string, stats: BigIntStats): Promise<Seen | undefined> {
  const { isFolder, isSpecial, size, tag, mode, modifiedMs } = diskEntry(name, "", "", stats);
  const linkTarget = await linkTargetOf(folder, name, stats);
  if (isSpecial || (stats.isSymbolicLink() && !linkTarget)) return undefined;
  // A folder's time changes with all that happens in it.
  const stat = linkTarget ? { linkTarget, modifiedMs } : isFolder ? { mode } : { mode, modifiedMs };
  return { mirrored: { isFolder, size, tag }, stat };
}

function isAsSeen({ mirrored, stat }: ResourceRecord, seen: Seen): boolean {
  return isDeepStrictEqual({ mirrored, stat }, seen);
}

function kindOf({ mirrored, stat }: Pick<ResourceRecord, "mirrored" | "stat">): string {
  return mirrored?.isFolder ? Kind.folder : stat?.linkTarget ? Kind.symbolicLink : Kind.file;
}
