// The three trees that a two-way sync compares, as one: the local folder, the node's, and the last state that both had.

export type SideName = "local" | "remote";

/** What one side has at a path. */
export interface Seen {
  /** As FolderSyncAPI names it. A local file's is just "file:" until it has been hashed. */
  readonly version: string;
  readonly size: number;
  readonly mode: number | undefined;
  readonly modifiedMs: number;
  /** Locally, it changes whenever a file does, and tells one folder from another. On the node it is a folder's id. */
  readonly stamp: string;
}

/** What both sides last had at a path. It describes the local one, and stands for that while nothing changes. */
export interface Base extends Seen {
  readonly remoteMode: number | undefined;
  readonly remoteStamp: string;
}

/** A change that was begun. If its side turns out to have it, both sides had it. */
export interface Intent {
  readonly side: SideName;
  /** Undefined for a deletion. */
  readonly base: Base | undefined;
  /** The node has confirmed it, on this connection. It is not stored. */
  isDone?: boolean;
}

export const unhashed = "file:";

export const isFolder = (seen: Seen | undefined): boolean => seen?.version === "folder";
export const isFile = (seen: Seen | undefined): boolean => seen?.version.startsWith("file:") === true;
export const isOther = (seen: Seen | undefined): boolean => seen?.version.startsWith("other:") === true;
export const isSame = (a: Seen | undefined, b: Seen | undefined): boolean => a?.version === b?.version;

export function other(reason: string): Seen {
  return { version: `other:${reason}`, size: 0, mode: undefined, modifiedMs: 0, stamp: "" };
}

export function baseOf({ version, size, mode, modifiedMs, stamp }: Seen, remote: Pick<Seen, "mode" | "stamp">): Base {
  return { version, size, mode, modifiedMs, stamp, remoteMode: remote.mode, remoteStamp: remote.stamp };
}

/** One path. */
export class Entry {
  local: Seen | undefined;
  remote: Seen | undefined;
  base: Base | undefined;
  intent: Intent | undefined;
  children: Map<string, Entry> | undefined;

  constructor(
    readonly parent: Entry | undefined,
    readonly name: string,
  ) {}

  get path(): string {
    return this.parent?.parent ? `${this.parent.path}/${this.name}` : this.name;
  }

  get depth(): number {
    return this.parent ? this.parent.depth + 1 : 0;
  }

  child(name: string): Entry {
    this.children ??= new Map();
    let child = this.children.get(name);
    if (!child) {
      child = new Entry(this, name);
      this.children.set(name, child);
    }
    return child;
  }

  at(path: string): Entry {
    return path === "" ? this : path.split("/").reduce((entry: Entry, name) => entry.child(name), this);
  }

  /** Itself and all below it, each folder first. */
  *subtree(): Iterable<Entry> {
    yield this;
    for (const child of this.children?.values() ?? []) {
      if (child.children) yield* child.subtree();
      else yield child;
    }
  }

  isWithin(folder: Entry): boolean {
    return this === folder || this.parent?.isWithin(folder) === true;
  }

  /** Forgets it if nothing has it any more, and likewise the folders above it. */
  prune(): void {
    if (!this.parent || this.local || this.remote || this.base || this.intent || this.children?.size) return;
    if (this.parent.children?.get(this.name) === this) this.parent.children.delete(this.name);
    this.parent.prune();
  }
}

/** The entries, and which of them have changed since they were last looked at. */
export class Entries {
  readonly root = new Entry(undefined, "");
  dirty = new Set<Entry>();

  set(entry: Entry, side: SideName, seen: Seen | undefined): void {
    entry[side] = seen;
    this.dirty.add(entry);
  }

  /** The side has nothing at this entry, or below it. */
  clear(entry: Entry, side: SideName): void {
    for (const each of entry.subtree()) if (each[side] && each.parent) this.set(each, side, undefined);
  }
}
