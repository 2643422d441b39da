import { isUtf8 } from "node:buffer";
import { type BigIntStats, existsSync } from "node:fs";
import { constants, type FileHandle, lstat, mkdir, open, readdir, unlink } from "node:fs/promises";
import { join } from "node:path";
import { failedPrecondition, permissionDenied, quote, systemCode, type VoltError } from "../../../base/errors.js";
import { syncDirectory } from "../../../base/fs/disk.js";
import { isTemporaryName } from "../../../base/fs/file-names.js";

const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;
/** Node has no openat(2). On Linux a path through here does the same: it starts at the open folder, wherever that is now. */
const descriptors = "/proc/self/fd";
const hasDescriptorPaths = process.platform === "linux" && existsSync(descriptors);
const statBatchSize = 64;

/** Whether an entry is the node's own data, which no caller may reach. */
export type IsPrivate = (stats: BigIntStats) => boolean;

/** An open folder. It works on its own entries only, and never follows one that is a symbolic link. */
export class OpenFolder {
  private constructor(
    readonly handle: FileHandle,
    /** Where it was when it was opened. */
    readonly path: string,
    readonly stats: BigIntStats,
    private readonly isPrivate: IsPrivate,
  ) {}

  /** The path may itself be a symbolic link. */
  static async open(path: string, isPrivate: IsPrivate): Promise<OpenFolder> {
    const { handle, stats } = await openChecked(path, O_RDONLY | O_DIRECTORY, isPrivate);
    return new OpenFolder(handle, path, stats, isPrivate);
  }

  /** A path to an entry, or to the folder itself. It is good only while the folder is open. */
  at(name = "."): string {
    return hasDescriptorPaths ? `${descriptors}/${this.handle.fd}/${name}` : join(this.path, name);
  }

  async enter(name: string): Promise<OpenFolder> {
    const { handle, stats } = await openChecked(this.at(name), O_RDONLY | O_DIRECTORY | O_NOFOLLOW, this.isPrivate);
    return new OpenFolder(handle, join(this.path, name), stats, this.isPrivate);
  }

  /** Enters a folder, which is made first if it is missing. */
  async make(name: string): Promise<OpenFolder> {
    await mkdir(this.at(name)).catch((error: unknown) => {
      if (systemCode(error) !== "EEXIST") throw error;
    });
    await this.sync();
    return this.enter(name);
  }

  /** Opens a plain file. Opening a pipe would otherwise wait for its other end. */
  async openFile(name: string, flags = O_RDONLY): Promise<{ handle: FileHandle; stats: BigIntStats }> {
    const opened = await openChecked(this.at(name), flags | O_NOFOLLOW | O_NONBLOCK, this.isPrivate);
    if (opened.stats.isFile()) return opened;
    await opened.handle.close();
    throw notAFile(name);
  }

  /** Undefined if there is no such entry. */
  async stat(name: string): Promise<BigIntStats | undefined> {
    const stats = await lstat(this.at(name), { bigint: true }).catch((error: unknown) => {
      if (systemCode(error) !== "ENOENT") throw error;
    });
    if (stats && this.isPrivate(stats)) throw privateData;
    return stats ?? undefined;
  }

  /** The entries that callers may see, sorted by name. With `only`, just those names. */
  async *entries(
    only?: readonly string[],
    onUnnamable?: (name: string) => void,
  ): AsyncIterable<[name: string, stats: BigIntStats]> {
    const raw = only ? [] : await readdir(this.at(), "buffer");
    // The API's names are UTF-8, so any other could not be asked for.
    for (const name of raw.filter((each) => !isUtf8(each))) onUnnamable?.(String(name));
    const all = only ?? raw.filter((name) => isUtf8(name)).map(String);
    const names = all.filter((name) => name !== "." && name !== ".." && !isTemporaryName(name)).sort();
    for (let from = 0; from < names.length; from += statBatchSize) {
      const batch = names.slice(from, from + statBatchSize);
      const found = await Promise.allSettled(batch.map((name) => this.stat(name)));
      for (const [index, result] of found.entries()) {
        if (result.status === "rejected" && result.reason !== privateData) throw result.reason;
        if (result.status === "fulfilled" && result.value) yield [batch[index] as string, result.value];
      }
    }
  }

  /** Empties a subfolder that looks empty to callers, and holds only unfinished uploads. */
  async clearUnfinished(name: string): Promise<void> {
    const inner = await this.enter(name);
    try {
      const names = await readdir(inner.at());
      if (names.every(isTemporaryName)) for (const each of names) await unlink(inner.at(each));
    } finally {
      await inner.close();
    }
  }

  /** Makes its entries survive a loss of power. */
  sync(): Promise<void> {
    return syncDirectory(this.handle);
  }

  close(): Promise<void> {
    return this.handle.close();
  }
}

export const privateData = permissionDenied("the node's own data cannot be reached through a link");

export function notAFile(name: string): VoltError {
  return failedPrecondition(`${quote(name)} is not a file`);
}

export function isSameEntry(a: BigIntStats | undefined, b: BigIntStats | undefined): boolean {
  return a?.dev === b?.dev && a?.ino === b?.ino;
}

async function openChecked(
  path: string,
  flags: number,
  isPrivate: IsPrivate,
): Promise<{ handle: FileHandle; stats: BigIntStats }> {
  const handle = await open(path, flags, 0o666);
  try {
    const stats = await handle.stat({ bigint: true });
    if (isPrivate(stats)) throw privateData;
    return { handle, stats };
  } catch (error) {
    await handle.close();
    throw error;
  }
}
