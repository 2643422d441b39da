import { rm } from "node:fs/promises";

export interface TemporaryFile {
  readonly path: string;
  readonly isInMemory: boolean;
  remove(): Promise<void>;
}

/** Removes a file, with any log that SQLite has beside it. */
export async function removeWithLog(path: string): Promise<void> {
  await Promise.all(["", "-wal", "-shm"].map((ending) => rm(path + ending, { force: true })));
}
