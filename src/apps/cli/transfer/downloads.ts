import { createHash, type Hash, randomUUID } from "node:crypto";
import { lstatSync, renameSync } from "node:fs";
import { constants, type FileHandle, open, readdir, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { sha256 } from "../../../base/crypto/keys.js";
import { Code, hasCode, VoltError } from "../../../base/errors.js";
import { setStat, syncDirectory } from "../../../base/fs/disk.js";
import { isTemporaryName } from "../../../base/fs/file-names.js";
import type { Item, OnProgress, OpenFile } from "./side.js";

const { O_CREAT, O_EXCL, O_NOFOLLOW, O_RDWR } = constants;
/** A smaller file is quicker to fetch again than to resume. */
const minResumableBytes = 256 * 1024;

export const nameTaken = new VoltError(
  Code.AlreadyExists,
  "its name is taken: this file system may not tell upper from lower case, or one spelling of a letter from another",
);

/** Replaces local files atomically. A broken download stays beside its target, to be resumed. */
export class Downloads {
  /** The unfinished files that each folder had when it was first written to. */
  readonly #leftovers = new Map<string, Promise<string[]>>();

  /** The file gets the item's mode and time, unless `stat` is given instead. */
  async save(
    file: OpenFile,
    path: string,
    replaces: boolean,
    onProgress: OnProgress,
    stat?: Pick<Item, "mode">,
  ): Promise<void> {
    const { item } = file;
    const resumable = item.size > minResumableBytes && Boolean(item.tag);
    const temporary = await this.#temporaryFor(path, resumable ? item.tag : undefined);
    const flags = O_RDWR | O_CREAT | O_NOFOLLOW | (resumable ? 0 : O_EXCL);
    const handle = await open(temporary, flags, (stat ?? item).mode === undefined ? 0o666 : 0o600);
    try {
      await fill(handle, file, onProgress);
      await setStat(handle, stat ?? file.item);
      await handle.sync();
      // Check and rename synchronously, or "A" and "a" could both find their name free.
      if (!replaces && lstatSync(path, { throwIfNoEntry: false })) throw nameTaken;
      renameSync(temporary, path);
    } catch (error) {
      const mayGoOn = resumable && (hasCode(error, Code.Unavailable) || hasCode(error, Code.Cancelled));
      if (!mayGoOn) await rm(temporary, { force: true });
      throw error;
    } finally {
      await handle.close();
    }
    await syncDirectory(dirname(path));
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

async function fill(handle: FileHandle, file: OpenFile, onProgress: OnProgress): Promise<void> {
  const { size, uid, nlink } = await handle.stat();
  // The name is predictable, so in a shared folder someone else may have planted this file.
  if (size > file.item.size || nlink > 1 || (uid !== (process.geteuid?.() ?? uid) && size > 0))
    throw new VoltError(Code.DataLoss, "the unfinished download beside it cannot be used; try again");
  // The client verifies a download that starts at byte 0. A resumed one is verified here.
  const hash: Hash | undefined = size > 0 ? createHash("sha256") : undefined;
  let position = 0;
  for await (const block of hash ? handle.createReadStream({ start: 0, end: size - 1, autoClose: false }) : []) {
    hash?.update(block as Buffer);
    position += (block as Buffer).length;
  }
  onProgress(position, 0);
  for await (const block of file.read(position)) {
    hash?.update(block);
    for (let written = 0; written < block.length; )
      written += (await handle.write(block, written, block.length - written, position + written)).bytesWritten;
    position += block.length;
    onProgress(position, block.length);
  }
  const expected = hash && (await file.sha256());
  if (position !== file.item.size || (expected && expected !== hash?.digest("hex")))
    throw new VoltError(Code.DataLoss, "the download does not match the node's hash of it; try again");
}
