import { randomUUID } from "node:crypto";
import {
  chmodSync,
  closeSync,
  constants,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { Code, invalid, systemCode, VoltError } from "../../../base/errors.js";
import { syncDirectory } from "../../../base/fs/disk.js";
import { brokenNameRule } from "../../../base/fs/file-names.js";
import { Downloads, nameTaken } from "../transfer/downloads.js";
import { LocalSide } from "../transfer/local-side.js";
import type { OnProgress, OpenFile } from "../transfer/side.js";
import { smallBytes } from "../transfer/small-files.js";
import { type Entry, isFolder, type Seen } from "./entries.js";
import { lookAt } from "./local-scanner.js";

/** Up to this size a file is read at once, and travels with others. */

const changed = new VoltError(Code.Aborted, "it has changed here meanwhile");
/** How long a file's times can stay the same across a write: a tick of the kernel's, or on FAT two seconds. */
const tickMs = { fine: 20, coarse: 2100 };

/** Reads and changes the local folder. Each change is refused unless the path is still as it was seen. */
export class LocalFolder {
  readonly #downloads = new Downloads();
  readonly #side: LocalSide;
  #unsynced = new Set<string>();

  constructor(
    private readonly top: string,
    private readonly signal: AbortSignal,
  ) {
    this.#side = new LocalSide(top, signal);
  }

  pathOf({ path }: Entry): string {
    return join(this.top, path);
  }

  /** The file with its version. From then on, any write to it gives it another stamp. */
  async hash(entry: Entry, seen: Seen): Promise<Seen> {
    const changedMs = Number(seen.stamp.split(" ").at(-1));
    const waitMs = changedMs + (changedMs % 1000 === 0 ? tickMs.coarse : tickMs.fine) - Date.now();
    // A longer wait would be for a file system with another clock.
    if (waitMs > 0 && waitMs <= tickMs.coarse) await sleep(waitMs, undefined, { signal: this.signal });
    let sha256: string;
    if (seen.size <= smallBytes) sha256 = hexSha256(this.#readAll(entry));
    else {
      const file = await this.open(entry);
      sha256 = await file.sha256().finally(() => file.close());
    }
    this.requireAsSeen(entry, seen);
    return { ...seen, version: `file:${sha256}` };
  }

  readSmall(entry: Entry, seen: Seen): Buffer {
    this.requireAsSeen(entry, seen);
    const content = this.#readAll(entry);
    if (`file:${hexSha256(content)}` !== seen.version) throw changed;
    return content;
  }

  open({ path }: Entry): Promise<OpenFile> {
    return this.#side.open({ path });
  }

  /** Returns the file as it now is, with the version that was written. */
  async write(
    entry: Entry,
    seen: Seen | undefined,
    version: string,
    file: OpenFile,
    basis: Entry | undefined,
    onProgress: OnProgress,
  ): Promise<Seen> {
    const path = this.#toChange(entry, seen);
    const { mode = seen?.mode, size, modifiedMs } = file.item;
    let written = "";
    const beforeRename = (temporary: string): void => {
      written = withoutChangeTime(this.#look(temporary));
      this.#toChange(entry, seen);
    };
    const options = { onProgress, stat: { mode, modifiedMs }, basisPath: basis && this.pathOf(basis), beforeRename };
    await this.#downloads.save(file, path, options);
    this.#unsynced.add(dirname(path));
    const now = lookAt(path);
    // If someone has written to it already, no stamp will match, and it is hashed again.
    return now?.stamp.startsWith(written)
      ? { ...now, version }
      : { version, size, mode, modifiedMs: modifiedMs ?? 0, stamp: "" };
  }

  /** Makes a folder or a link. */
  make(entry: Entry, seen: Seen | undefined, { version, mode }: Seen): Seen {
    const path = this.#toChange(entry, seen);
    if (version === "folder") mkdirSync(path, { mode: (mode ?? 0o777) | 0o700 });
    else {
      const made = seen ? join(dirname(path), `.voltmesh-${randomUUID()}.tmp`) : path;
      symlinkSync(version.slice("link:".length), made);
      if (seen) renameSync(made, path);
    }
    this.#unsynced.add(dirname(path));
    return { ...this.#look(path), version };
  }

  setMode(entry: Entry, seen: Seen, mode: number): Seen {
    chmodSync(this.#toChange(entry, seen), mode);
    return this.#renewed(entry, seen);
  }

  /** Returns false for a folder that still holds something, such as ignored files. */
  async remove(entry: Entry, seen: Seen): Promise<boolean> {
    if (isFolder(seen)) await this.#downloads.clear(this.#toChange(entry, seen));
    const path = this.#toChange(entry, seen);
    try {
      (isFolder(seen) ? rmdirSync : unlinkSync)(path);
    } catch (error) {
      if (["ENOTEMPTY", "EEXIST"].includes(systemCode(error) ?? "")) return false;
      throw error;
    }
    this.#unsynced.add(dirname(path));
    return true;
  }

  move(from: Entry, seen: Seen, to: Entry): Seen {
    const source = this.#toChange(from, seen);
    // Where case is ignored, a new spelling finds the entry itself.
    const isRespelt =
      from.parent === to.parent &&
      lookAt(this.pathOf(to))?.stamp === seen.stamp &&
      !readdirSync(dirname(source)).includes(to.name);
    const target = this.#toChange(to, isRespelt ? seen : undefined);
    renameSync(source, target);
    this.#unsynced.add(dirname(source)).add(dirname(target));
    return this.#renewed(to, seen);
  }

  requireAsSeen(entry: Entry, seen: Seen | undefined): void {
    const now = lookAt(this.pathOf(entry));
    if (isFolder(seen) ? isFolder(now) : now?.stamp === seen?.stamp) return;
    const isSpeltOtherwise = !seen && !readdirSync(dirname(this.pathOf(entry))).includes(entry.name);
    throw isSpeltOtherwise ? nameTaken : changed;
  }

  /** Throws if the path has something again, as after an editor's save. */
  requireGone(entry: Entry): void {
    const path = this.pathOf(entry);
    const isBelowFolder = !entry.parent?.parent || isFolder(entry.parent.local);
    if (isBelowFolder && lookAt(path) && readdirSync(dirname(path)).includes(entry.name)) throw changed;
  }

  /** Makes the changes so far survive a loss of power. */
  readonly sync = async (): Promise<void> => {
    const folders = this.#unsynced;
    this.#unsynced = new Set();
    for (const folder of folders)
      await syncDirectory(folder).catch(
        (error: unknown) => ["ENOENT", "ENOTDIR"].includes(systemCode(error) ?? "") || Promise.reject(error),
      );
  };

  #toChange(entry: Entry, seen: Seen | undefined): string {
    const rule = brokenNameRule(entry.name);
    if (rule) throw invalid("its name", rule);
    // Nothing is written through a link.
    for (let folder = entry.parent; folder?.parent; folder = folder.parent)
      if (!lstatSync(this.pathOf(folder), { throwIfNoEntry: false })?.isDirectory()) throw changed;
    this.requireAsSeen(entry, seen);
    return this.pathOf(entry);
  }

  #look(path: string): Seen {
    const now = lookAt(path);
    if (!now) throw changed;
    return now;
  }

  /** After a change of our own that leaves the content, and so all of a file's stamp but its last part. */
  #renewed(entry: Entry, seen: Seen): Seen {
    const now = this.#look(this.pathOf(entry));
    const isSameContent = now.stamp.startsWith(withoutChangeTime(seen));
    return { ...now, version: seen.version, stamp: isSameContent ? now.stamp : "" };
  }

  #readAll(entry: Entry): Buffer {
    const descriptor = openSync(this.pathOf(entry), constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      return readFileSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
  }
}

function withoutChangeTime({ stamp }: Seen): string {
  return stamp.slice(0, stamp.lastIndexOf(" ") + 1);
}
