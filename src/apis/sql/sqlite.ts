import { statSync } from "node:fs";
import type * as Sqlite from "@photostructure/sqlite";
import { Code, VoltError } from "../../base/errors.js";

export type Connection = Sqlite.DatabaseSyncInstance;

/** The library is native and optional, so it is loaded at its first use. */
export function loadSqlite(): Promise<typeof Sqlite> {
  return import("@photostructure/sqlite").catch(() => {
    throw new VoltError(Code.Unimplemented, "this node has no SQL, since @photostructure/sqlite does not load there");
  });
}

/** Other processes hold a file's locks only while they open it, close it or recover it from a crash. */
export const busyTimeoutMs = 10_000;

/** SQLite's texts for a damaged file, which it also gives for one that the disk cannot read. */
export const damageTexts = /^(database disk image is malformed|file is not a database|malformed database schema)/;

const maxLogBytes = 2 * 1024 * 1024;

/** Whether a database's write-ahead log is worth emptying. */
export function hasLargeLog(path: string): boolean {
  return (statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0) > maxLogBytes;
}

export const pageBytes = 4096;

/** Ends the name of an encrypted database's working copy. The node reads its log, so a runner empties that only when asked. */
export const workingCopyEnding = ".copy";
