// What a file call works on, whether that is stored by the node or lies in a folder on its disk.
import type { Content, FileStat } from "../../core/resources/record.js";

/** A file, a folder or a symbolic link. */
export interface FileEntry extends FileStat {
  readonly name: string;
  /** From the resource that the request named. */
  readonly path: string;
  readonly isFolder: boolean;
  readonly size: number;
  readonly modifiedMs: number;
  /** Identifies the content's version. Empty if there has never been any content. */
  readonly tag: string;
  readonly sha256?: string | undefined;
  readonly extension?: string | undefined;
  readonly resourceId?: string | undefined;
  readonly diskPath?: string | undefined;
  /** Neither a file, a folder nor a link; or a folder that a listing does not enter. */
  readonly isSpecial?: boolean | undefined;
  /** A folder that is also a synapse or the like, so that it is not empty for having no entries. */
  readonly isProtected?: boolean | undefined;
  readonly hasOtherParents?: boolean | undefined;
}

export interface ListOptions {
  readonly maxDepth: number;
  /** Leaves out an entry, and all that it holds. */
  readonly skips?: ((name: string) => boolean) | undefined;
  /** Goes into the mirrored folders that it meets. */
  readonly entersMirrors?: boolean;
  /** Whether a mirror's folder could not be read. */
  readonly isUnread?: (resourceId: string) => boolean;
}

/** An open file. */
export interface FileReader {
  readonly entry: FileEntry;
  /** Whether the content with this tag is still a prefix of the file. With `growing`, a longer file on disk counts. */
  continues(tag: string, growing: boolean): boolean;
  /** Throws, at the latest instead of the last block, if the bytes differ from those at the time of opening. */
  blocks(start: number, end: number): AsyncIterable<Buffer>;
  /** Of the whole file. Unless `mayRead`, only if it is known. */
  sha256(mayRead: boolean): Promise<string | undefined>;
  /** Resolves when the file may have changed since it was opened. */
  changed(): Promise<void>;
  close(): Promise<void>;
}

/** What a write says about the file, besides its bytes. */
export interface Details extends Pick<FileStat, "mode" | "modifiedMs"> {
  readonly storeName: string;
  readonly guard?: Guard | undefined;
}

/** What a sync asks of a write or a deletion in a stored folder. */
export interface Guard {
  /** The folder that the request named, and the path from there. */
  readonly topId: string;
  readonly names: readonly string[];
  /** The version that the path must have. */
  readonly ifVersion: string | undefined;
  /** For how long the old content is kept. */
  readonly keepMs: number | undefined;
}

export interface UploadPlan extends Details {
  /** Known before the first byte, or not at all. */
  readonly size: number | undefined;
  /** If set, what arrives is kept for another try at content with this hash. */
  readonly resumableHash: string | undefined;
}

/** New content that will replace a file's. */
export interface Upload<Result = FileEntry> {
  /** The bytes received. A resumed upload starts above 0. */
  readonly size: number;
  write(block: Uint8Array): Promise<void>;
  /** `verify` refuses the content by throwing. */
  commit(verify: (content: Content) => void): Promise<Result>;
  close(): Promise<void>;
}

/** A file that is being appended to. One of its functions runs at a time. */
export interface Appender {
  readonly size: number;
  write(block: Uint8Array): Promise<void>;
  /** Syncs what was written, and makes it visible to readers. */
  save(last: boolean): Promise<void>;
  close(): Promise<void>;
}

/** What SaveEntry asks for. With a `linkTarget` it is a symbolic link, and with neither it must exist. */
export interface EntryChange extends FileStat {
  readonly folder: boolean;
}

/** A file or folder that a call has named, and is authorized to use. It may not exist yet. */
export interface FileLocation {
  describe(): Promise<FileEntry>;
  list(options: ListOptions): AsyncIterable<FileEntry>;
  open(): Promise<FileReader>;
  /** Gives the file this content with no upload, if the caller can read such content on the node. */
  adopt(content: Content, details: Details): Promise<FileEntry | undefined>;
  upload(plan: UploadPlan): Promise<Upload>;
  append(truncate: boolean, details: Details): Promise<Appender>;
  save(change: EntryChange): Promise<FileEntry>;
  remove(guard?: Guard): Promise<void>;
}
