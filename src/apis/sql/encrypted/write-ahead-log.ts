// Reads SQLite's write-ahead log, whose format is in section 4 of https://sqlite.org/fileformat2.html.

import { open } from "node:fs/promises";
import { readAt } from "../../../base/fs/positioned-io.js";
import { pageBytes } from "../sqlite.js";

const headerBytes = 32;
const frameHeaderBytes = 24;
const frameBytes = frameHeaderBytes + pageBytes;
const maxFramesPerRead = 256;

/** Where the next transaction's frames begin. SQLite changes the salt when it starts the log again. */
export interface LogPosition {
  readonly salt: bigint;
  readonly frame: number;
}

export interface LoggedCommit {
  /** By page number, from 1. */
  readonly pages: ReadonlyMap<number, Uint8Array>;
  /** The database's length after it. */
  readonly pageCount: number;
  readonly next: LogPosition;
}

/**
 * The transaction that follows a position, or undefined if none has changed anything. The caller must have the
 * database's write lock, and must have read every commit before.
 */
export async function nextCommit(
  databasePath: string,
  from: LogPosition | undefined,
): Promise<LoggedCommit | undefined> {
  const handle = await open(`${databasePath}-wal`);
  try {
    const header = await readAt(handle, 0, headerBytes);
    if (header.length < headerBytes) return undefined;
    const salt = header.readBigUInt64BE(16);
    const pages = new Map<number, Uint8Array>();
    for (let frame = from?.salt === salt ? from.frame : 0, count = 4; ; count = Math.min(4 * count, maxFramesPerRead)) {
      const block = await readAt(handle, headerBytes + frame * frameBytes, count * frameBytes);
      for (let at = 0; at < count * frameBytes; at += frameBytes) {
        if (at + frameBytes > block.length || block.readBigUInt64BE(at + 8) !== salt) return undefined;
        pages.set(block.readUInt32BE(at), block.subarray(at + frameHeaderBytes, at + frameBytes));
        frame++;
        const pageCount = block.readUInt32BE(at + 4);
        if (pageCount > 0) return { pages, pageCount, next: { salt, frame } };
      }
    }
  } finally {
    await handle.close();
  }
}
