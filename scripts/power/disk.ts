// A disk that surely keeps only what was synced. Of the rest a cut may keep any sectors, and of each folder's changes
// any number from the first. Syncing a file does not sync its name, except for LevelDB's tables, which rely on that.
import { mkdirSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Dice } from "../soak/dice.js";
import type { Event } from "./trace.js";

/** With no bytes, it sets the file's size. */
interface Write {
  readonly offset: number;
  readonly position: number;
  readonly bytes?: Buffer;
}

interface Inode {
  readonly isFolder: boolean;
  /** Oldest first. The first `syncedCount` are on the disk. */
  readonly writes: Write[];
  syncedCount: number;
  size: number;
}

type Name = readonly [folder: Inode, name: string];

/** A rename is one step, and is on the disk once the folder that it ends in has been synced. */
interface NameChange {
  readonly offset: number;
  readonly inode: Inode;
  readonly from?: Name;
  readonly to?: Name;
}

/** How much of what was not synced a cut keeps. */
export const outcomes = ["nothing", "a torn beginning", "sectors in any order", "everything"] as const;
export type Outcome = (typeof outcomes)[number];

type Names = Map<Inode, Map<string, Inode>>;

const sectorBytes = 512;
const newInode = (isFolder: boolean): Inode => ({ isFolder, writes: [], syncedCount: 0, size: 0 });

const folderOf = ({ from, to }: NameChange): Inode | undefined => (to ?? from)?.[0];

function change(names: Names, { inode, from, to }: NameChange): void {
  if (from && names.get(from[0])?.get(from[1]) === inode) names.get(from[0])?.delete(from[1]);
  if (to) names.set(to[0], (names.get(to[0]) ?? new Map<string, Inode>()).set(to[1], inode));
}

export class Disk {
  readonly #root = newInode(true);
  /** As the running node sees them. */
  readonly #names: Names = new Map();
  readonly #nameChanges: NameChange[] = [];
  readonly #unsyncedNames = new Set<NameChange>();
  /** By thread: a sync covers only what was done before it began. */
  readonly #syncs = new Map<string, { readonly inode: Inode | undefined; readonly offset: number }>();

  apply(event: Event): void {
    const { offset } = event;
    const inode = this.#at(event.path);
    if (event.kind === "syncBegins") this.#syncs.set(event.thread, { inode, offset });
    else if (event.kind === "syncEnds") this.#sync(event.thread);
    else if (!inode) {
      if (event.kind === "mkdir" || event.kind === "create")
        this.#rename({ offset, inode: newInode(event.kind === "mkdir"), to: this.#nameOf(event.path) });
    } else if (event.kind === "remove") this.#rename({ offset, inode, from: this.#nameOf(event.path) });
    else if (event.kind === "rename")
      this.#rename({ offset, inode, from: this.#nameOf(event.path), to: this.#nameOf(event.to) });
    else if (event.kind === "write") {
      const { bytes, position = inode.size } = event;
      inode.writes.push({ offset, position, bytes });
      inode.size = Math.max(inode.size, position + bytes.length);
    } else if (event.kind === "truncate" || (event.kind === "create" && event.truncates)) {
      inode.size = event.kind === "truncate" ? event.size : 0;
      inode.writes.push({ offset, position: inode.size });
    }
  }

  /** Makes a folder that a cut at this moment could leave. `outcomeOf` is asked for each folder and each file. */
  cut(folder: string, dice: Dice, outcomeOf: () => Outcome): void {
    const names: Names = new Map();
    const kept = new Set<NameChange>();
    for (const changed of new Set([...this.#unsyncedNames].map(folderOf))) {
      const steps = [...this.#unsyncedNames].filter((each) => folderOf(each) === changed);
      const outcome = outcomeOf();
      for (const each of survivors(steps, outcome === "sectors in any order" ? "a torn beginning" : outcome, dice))
        kept.add(each);
    }
    for (const each of this.#nameChanges) if (!this.#unsyncedNames.has(each) || kept.has(each)) change(names, each);
    const write = (inode: Inode, path: string): void => {
      if (!inode.isFolder) {
        writeFileSync(path, contentOf(inode, dice, outcomeOf), { mode: 0o600 });
        return;
      }
      mkdirSync(path, { mode: 0o700 });
      for (const [name, child] of names.get(inode) ?? []) write(child, join(path, name));
    };
    write(this.#root, folder);
  }

  #sync(thread: string): void {
    const { inode, offset = 0 } = this.#syncs.get(thread) ?? {};
    if (!inode) return;
    while ((inode.writes[inode.syncedCount]?.offset ?? offset) < offset) inode.syncedCount++;
    const table = [...this.#unsyncedNames].find((each) => each.inode === inode && each.to?.[1].endsWith(".ldb"));
    const folder = table ? folderOf(table) : inode;
    for (const each of this.#unsyncedNames)
      if (folderOf(each) === folder && each.offset <= (table?.offset ?? offset - 1)) this.#unsyncedNames.delete(each);
  }

  #rename(step: NameChange): void {
    change(this.#names, step);
    this.#nameChanges.push(step);
    this.#unsyncedNames.add(step);
  }

  #at(path: string): Inode | undefined {
    if (path === "" || path === ".") return this.#root;
    const folder = this.#at(dirname(path));
    return folder && this.#names.get(folder)?.get(basename(path));
  }

  #nameOf(path: string): Name {
    return [this.#at(dirname(path)) as Inode, basename(path)];
  }
}

function survivors<T>(steps: readonly T[], outcome: Outcome, dice: Dice): readonly T[] {
  if (outcome === "nothing") return [];
  if (outcome === "a torn beginning") return steps.slice(0, dice.between(0, steps.length));
  return outcome === "everything" ? steps : steps.filter(() => dice.between(0, 3) > 0);
}

function sectorsOf(write: Write): Write[] {
  const { position, bytes } = write;
  const sectors: Write[] = bytes ? [] : [write];
  // Of a large write, whole pages, or there would be too many to choose from.
  const step = (bytes?.length ?? 0) > 64 * sectorBytes ? 8 * sectorBytes : sectorBytes;
  for (let at = 0; bytes && at < bytes.length; ) {
    const next = at + step - ((position + at) % step);
    sectors.push({ ...write, position: position + at, bytes: bytes.subarray(at, next) });
    at = next;
  }
  return sectors;
}

/** Where a file has grown and its bytes were lost, it has zeros. */
function contentOf({ writes, syncedCount, size: fullSize }: Inode, dice: Dice, outcomeOf: () => Outcome): Buffer {
  const unsynced = writes.slice(syncedCount);
  const outcome = unsynced.length > 0 ? outcomeOf() : "nothing";
  const kept = [...writes.slice(0, syncedCount), ...survivors(unsynced.flatMap(sectorsOf), outcome, dice)];
  const endOf = ({ position, bytes }: Write): number => position + (bytes?.length ?? 0);
  const content = Buffer.alloc(kept.reduce((most, write) => Math.max(most, endOf(write)), fullSize));
  let size = 0;
  for (const write of kept) {
    if (write.bytes) write.bytes.copy(content, write.position);
    else content.fill(0, write.position);
    size = write.bytes ? Math.max(size, endOf(write)) : write.position;
  }
  return content.subarray(
    0,
    outcome === "sectors in any order" && dice.between(0, 1) ? Math.max(size, fullSize) : size,
  );
}
