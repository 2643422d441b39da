import { createHash, type Hash, randomUUID } from "node:crypto";
import { renameSync } from "node:fs";
import { constants, type FileHandle, open, readdir, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { sha256 } from "../../../base/crypto/keys.js";
import { suitsDelta } from "../../../base/delta/chunks.js";
import type { Basis } from "../../../base/delta/delta.js";
import { Code, hasCode, VoltError } from "../../../base/errors.js";
import { setStat } from "../../../base/fs/disk.js";
import { isTemporaryName } from "../../../base/fs/file-names.js";
import { writeAt } from "../../../base/fs/positioned-io.js";
import { readRange } from "../local-files.js";
import type { Item, OnProgress, OpenFile } from "./side.js";

const { O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;
/** A smaller file is quicker to fetch again than to resume. */
const minResumableBytes = 256 * 1024;

export const nameTaken = new VoltError(
  Code.AlreadyExists,
  "its name is taken: this file system may not tell upper from lower case, or one spelling of a letter from another",
);

export interface SaveOptions {
  readonly onProgress: OnProgress;
  /** In place of the item's mode and time. */
  readonly stat?: Pick<Item, "mode" | "modifiedMs"> | undefined;
  /** A local file that may have much of the content. */
  readonly basisPath?: string | undefined;
  /** Runs just before the file takes its place, and refuses that by throwing. */
  beforeRename(temporary: string): void;
}

/** Replaces local files atomically. A broken download stays beside its target, to be resumed. */
export class Downloads {
  /** The unfinished files that each folder had when it was first written to. */
  readonly #leftovers = new Map<string, Promise<string[]>>();

  /** The caller must sync the folder afterwards. */
  async save(file: OpenFile, path: string, { onProgress, stat, basisPath, beforeRename }: SaveOptions): Promise<void> {
    const { item } = file;
    const resumable = item.size > minResumableBytes && Boolean(item.tag);
    const temporary = await this.#temporaryFor(path, resumable ? item.tag : undefined);
    const flags = O_RDWR | O_CREAT | O_NOFOLLOW | (resumable ? 0 : O_EXCL);
    const handle = await open(temporary, flags, (stat ?? item).mode === undefined ? 0o666 : 0o600);
    const basis = basisPath !== undefined && suitsDelta(item.size) ? await openBasis(basisPath) : undefined;
    try {
      await fill(handle, file, basis, onProgress);
      await setStat(handle, stat ?? file.item);
      await handle.sync();
      // Check and rename synchronously, or "A" and "a" could both find their name free.
      beforeRename(temporary);
      renameSync(temporary, path);
    } catch (error) {
      const mayGoOn = resumable && (hasCode(error, Code.Unavailable) || hasCode(error, Code.Cancelled));
      if (!mayGoOn) await rm(temporary, { force: true });
      throw error;
    } finally {
      await Promise.all([handle.close(), basis?.close()]);
    }
  }

  /** Removes a folder's unfinished files. */
  async clear(folder: string): Promise<void> {
    for (const name of await leftoversIn(folder)) await rm(join(folder, name), { force: true });
  }

  /** The temporary name identifies the file and its version. Leftovers of other versions are deleted. */
  async #temporaryFor(path: string, tag: string | undefined): Promise<string> {
    const folder = dirname(path);
    const short = (text: string): string => sha256(text).toString("hex", 0, 12);
    const prefix = `.voltmesh-${short(basename(path))}-`;
    const name = `${prefix}${tag ? short(tag) : randomUUID()}.part`;
    if (!this.#leftovers.has(folder)) this.#leftovers.set(folder, leftoversIn(folder));
    for (const other of (await this.#leftovers.get(folder)) ?? [])
      if (other.startsWith(prefix) && other !== name) await rm(join(folder, other), { force: true });
    return join(folder, name);
  }
}

async function leftoversIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(() => [])).filter(isTemporaryName);
}

/** Undefined unless it is a plain file that is large enough to help. */
async function openBasis(path: string): Promise<(Basis & { close(): Promise<void> }) | undefined> {
  const handle = await open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK).catch(() => undefined);
  const stats = await handle?.stat();
  if (!handle || !stats?.isFile() || !suitsDelta(stats.size)) return void (await handle?.close());
  return { size: stats.size, read: (range) => readRange(handle, range, path), close: () => handle.close() };
}

async function fill(
  handle: FileHandle,
  file: OpenFile,
  basis: Basis | undefined,
  onProgress: OnProgress,
): Promise<void> {
  const { size, uid, nlink } = await handle.stat();
  // The name is predictable, so in a shared folder someone else may have planted this file.
  if (size > file.item.size || nlink > 1 || (uid !== (process.geteuid?.() ?? uid) && size > 0))
    throw new VoltError(Code.DataLoss, "the unfinished download beside it cannot be used; try again");
  let position = 0;
  const changes = basis && (await file.readChanges?.(basis, size, (bytes) => onProgress(position, bytes)));
  // The client verifies a whole download. One that is resumed or put together is verified here.
  const hash: Hash | undefined = size > 0 || changes ? createHash("sha256") : undefined;
  for await (const block of size > 0 ? handle.createReadStream({ start: 0, end: size - 1, autoClose: false }) : []) {
    hash?.update(block as Buffer);
    position += (block as Buffer).length;
  }
  onProgress(position, 0);
  let writing = Promise.resolve();
  try {
    for await (const block of changes?.blocks ?? file.read(position)) {
      hash?.update(block);
      // The disk works while the next block arrives.
      await writing;
      writing = writeAt(handle, position, [block]);
      writing.catch(() => {});
      position += block.length;
      onProgress(position, changes ? 0 : block.length);
    }
  } finally {
    await writing;
  }
  const expected = hash && (changes?.sha256 ?? (await file.sha256()));
  if (position !== file.item.size || (expected && expected !== hash?.digest("hex")))
    throw new VoltError(Code.DataLoss, "the download does not match the node's hash of it; try again");
}
