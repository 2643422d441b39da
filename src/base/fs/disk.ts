import { randomUUID } from "node:crypto";
import { closeSync, fsync, openSync } from "node:fs";
import { chmod, type FileHandle, mkdir, open, readFile, rename, rm, utimes } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { promisify } from "node:util";
import { systemCode } from "../errors.js";

/** Makes a folder's entries, such as a rename into it, survive a loss of power. */
export async function syncDirectory(folder: string | FileHandle): Promise<void> {
  // Windows syncs only what is open for writing, and journals a folder's entries anyway.
  if (process.platform === "win32") return;
  if (typeof folder !== "string") return folder.sync();
  // Only the sync waits for the disk, and each turn in the thread pool costs more than opening a folder does.
  const fd = openSync(folder, "r");
  await promisify(fsync)(fd).finally(() => closeSync(fd));
}

/** Makes a private folder, and any missing above it, durably. */
export async function makeDirectory(path: string): Promise<void> {
  const firstMade = await mkdir(resolve(path), { recursive: true, mode: 0o700 });
  if (firstMade === undefined) return;
  for (let made = resolve(path); made.length >= firstMade.length; made = dirname(made))
    await syncDirectory(dirname(made));
}

/**
 * Replaces a file in one durable step: a reader or a crash finds the old content or the new.
 * Once the content is written, `finalPath` may name another file of that folder instead.
 */
export async function replaceFile(
  path: string,
  content: string | AsyncIterable<Uint8Array>,
  mode: number,
  finalPath = async (): Promise<string> => path,
): Promise<void> {
  const temporary = resolve(dirname(path), `.voltmesh-${randomUUID()}.tmp`);
  const handle = await open(temporary, "wx", mode);
  try {
    try {
      if (typeof content === "string") await handle.writeFile(content);
      else for await (const block of content) await handle.writeFile(block);
      await handle.sync();
    } finally {
      await handle.close();
    }
    await rename(temporary, await finalPath());
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  await syncDirectory(dirname(path));
}

export async function readIfPresent(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, "utf8");
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

interface Stat {
  readonly mode?: number | undefined;
  readonly modifiedMs?: number | undefined;
}

/** As `setStat`, and durably, for a file or a folder that is open only for reading. */
export async function saveStat(handle: FileHandle, path: string, stat: Stat): Promise<void> {
  if (process.platform !== "win32") return setStat(handle, stat).then(() => handle.sync());
  // Windows can neither set a file's times nor sync it through such a handle.
  return setStat({ chmod: (mode) => chmod(path, mode), utimes: (...times) => utimes(path, ...times) }, stat);
}

/** Sets whichever is given of an open file's permission bits and time. */
export async function setStat(handle: Pick<FileHandle, "chmod" | "utimes">, { mode, modifiedMs }: Stat): Promise<void> {
  if (mode !== undefined) await handle.chmod(mode);
  // The time passes through a float and is cut to microseconds, which could make it the millisecond before.
  if (modifiedMs !== undefined) await handle.utimes(new Date(), (modifiedMs + 0.002) / 1000);
}
