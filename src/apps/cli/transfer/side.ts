// One end of a transfer: a local folder, or one on the node.

import type { Basis } from "../../../base/delta/delta.js";

/** An entry of a listing. */
export interface Item {
  /** From the side's top, which is "". */
  readonly path: string;
  readonly kind: "file" | "folder" | "link" | "other";
  readonly size: number;
  readonly modifiedMs?: number | undefined;
  readonly mode?: number | undefined;
  readonly linkTarget?: string | undefined;
  /** If it is known without reading the file. */
  readonly sha256?: string | undefined;
  /** Names this version of a file on the node. */
  readonly tag?: string | undefined;
  /** A folder that is in another one too. Removing it takes it out of this one, and must leave what it holds. */
  readonly hasOtherParents?: boolean | undefined;
  /** A folder that is also a synapse or the like. It is never deleted. */
  readonly isProtected?: boolean;
  /** It matches --exclude. Its kind is "other". */
  readonly isExcluded?: boolean | undefined;
  /** Why it can be neither copied nor replaced. Its kind is "other". */
  readonly problem?: string | undefined;
}

/** One version of a file. */
export interface OpenFile {
  /** For a file that keeps changing, it is final only once the reading has begun. */
  readonly item: Item;
  /** Empty only for a file that is being appended to. */
  sha256(): Promise<string>;
  read(offset: number): AsyncIterable<Uint8Array>;
  /** As `Files.downloadChanges`, for a file on the node. */
  readChanges?(
    basis: Basis,
    offset: number,
    onFetched: (bytes: number) => void,
  ): Promise<{ sha256: string; blocks: AsyncIterable<Uint8Array> } | undefined>;
  close(): Promise<void>;
}

/** `position` is how far into the file a write is; `movedBytes` of that have just crossed the network. */
export type OnProgress = (position: number, movedBytes: number) => void;

/** Small files spend their time on round trips. */
export const maxCallsInFlight = 64;

export interface Side {
  readonly isRemote?: boolean;
  /** As the person would write it. */
  nameOf(path: string): string;
  /** The top and all below it, each folder before what it holds. Empty if there is no top. */
  list(): Promise<Item[]>;
  /** The rule that keeps such an item from being made here, if there is one. */
  refusal(item: Item): string | undefined;
  /** Two paths with the same key collide on this side. */
  keyOf(path: string): string;
  /** With `afresh`, as the file is now and not as it was listed. */
  open(item: Item, afresh: boolean): Promise<OpenFile>;
  /** `replaces` says that the listing had something at this path. */
  write(file: OpenFile, replaces: boolean, onProgress: OnProgress): Promise<void>;
  /** Makes a folder or a link. */
  make(item: Item, replaces: boolean): Promise<void>;
  /** Gives what is there the item's mode and time. */
  touch(item: Item): Promise<void>;
  /** A folder must be empty, unless it has other parents. */
  remove(item: Item): Promise<void>;
}

export const notUtf8 = "is named in bytes that are not UTF-8";

export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}

export function lastNameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

export function below(path: string, rest: string): string {
  return path && rest ? `${path.replace(/\/+$/, "")}/${rest}` : path || rest;
}

export function problemAt(path: string, problem: string): Item {
  return { path, kind: "other", size: 0, problem };
}
