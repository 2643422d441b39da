import { mkdtemp, rm, stat, symlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { failedPrecondition, systemCode, type VoltError } from "../../base/errors.js";
import { makeDirectory } from "../../base/fs/disk.js";
import { Level } from "./level.js";

/** A second try in one process would make the system drop the first one's lock. */
const claimed = new Set<string>();

export function inUse(directory: string): VoltError {
  return failedPrecondition(`another node is using ${directory}; stop it, or use another folder`);
}

export function isLockError(error: unknown): boolean {
  return systemCode((error as Error).cause) === "LEVEL_LOCKED";
}

/** Refuses a store that is open, and changes nothing in it. Call the result when it has been closed again. */
export async function claim(directory: string, mayBeOpen: boolean): Promise<() => void> {
  const { dev, ino } = await stat(directory, { bigint: true });
  const id = `${dev} ${ino}`;
  if (claimed.has(id)) throw inUse(directory);
  claimed.add(id);
  const release = (): void => void claimed.delete(id);
  if (!mayBeOpen || !(await isLocked(directory))) return release;
  release();
  throw inUse(directory);
}

/** Runs `work` under a lock that ends with its process: that of an empty LevelDB, which is in `directory` meanwhile. */
export async function withLock<T>(directory: string, busy: VoltError, work: () => Promise<T>): Promise<T> {
  await makeDirectory(directory);
  const release = await claim(directory, false).catch(() => Promise.reject(busy));
  const level = new Level(directory);
  try {
    await level
      .open()
      .catch(async (error: unknown) => {
        if (isLockError(error)) throw error;
        // A crash may have torn it.
        await Level.destroy(directory);
        await level.open();
      })
      .catch((error: unknown) => Promise.reject(isLockError(error) ? busy : error));
    return await work().finally(async () => {
      await level.close();
      // Unlike `rm`, this leaves it to whoever has taken it since. One that stays behind locks nothing.
      await Level.destroy(directory).catch(() => {});
    });
  } finally {
    release();
  }
}

/** LevelDB rotates its own log before it takes its lock. So an empty store elsewhere tries the lock, through a symlink. */
async function isLocked(directory: string): Promise<boolean> {
  let probe: string | undefined;
  try {
    await stat(join(directory, "LOCK"));
    probe = await mkdtemp(join(tmpdir(), "voltmesh-"));
    await symlink(resolve(directory, "LOCK"), join(probe, "LOCK"));
    // With nothing to open it fails either way, and writes nothing.
    await new Level(probe, { createIfMissing: false }).open();
    return false;
  } catch (error) {
    // Where this probe cannot work, opening the store finds the lock.
    return isLockError(error);
  } finally {
    if (probe) await rm(probe, { recursive: true, force: true });
  }
}
