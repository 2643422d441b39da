import { randomUUID } from "node:crypto";
import { existsSync, mkdtempSync, statfsSync, statSync } from "node:fs";
import { lstat, readdir, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { failedPrecondition, type VoltError } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { removeWithLog, type TemporaryFile } from "../temporary-file.js";

const parent = "/dev/shm";
const tmpfsType = 0x01021994;

/** A private folder in memory, for the plain files that SQLite needs of encrypted data. It is made at its first use. */
export class MemoryFolder {
  /** The same at each start on one data folder. */
  readonly #prefix: string;
  #path: string | undefined;

  constructor(dataDir: string) {
    const { dev, ino } = statSync(dataDir, { bigint: true });
    this.#prefix = join(parent, `voltmesh-${dev}-${ino}-`);
  }

  /** Removes what a node that was killed has left. */
  async removeLeftovers(): Promise<void> {
    const names = await readdir(parent).catch(() => []);
    for (const path of names
      .filter((name) => name.startsWith(basename(this.#prefix)))
      .map((name) => join(parent, name)))
      if ((await lstat(path)).uid === process.getuid?.()) await rm(path, { recursive: true, force: true });
  }

  async newFile(ending = ""): Promise<TemporaryFile> {
    // systemd removes a user's shared memory at their last logout.
    if (!this.#path || !existsSync(this.#path)) {
      if (!existsSync(parent) || statfsSync(parent).type !== tmpfsType)
        throw failedPrecondition(`SQL on encrypted data needs a tmpfs at ${parent}, which this machine lacks`);
      this.#path = mkdtempSync(this.#prefix);
    }
    const path = join(this.#path, randomUUID() + ending);
    await writeFile(path, "", { flag: "wx", mode: 0o600 });
    return { path, isInMemory: true, remove: () => removeWithLog(path) };
  }

  async close(): Promise<void> {
    if (this.#path) await rm(this.#path, { recursive: true, force: true, maxRetries: 3 });
  }
}

export function tooLargeForMemory(what: string, limits: Limits): VoltError {
  return overLimit(`${what} is too large to be worked on in memory`, limits, "maxEncryptedSqlBytes");
}
