import { open, readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { systemCode } from "../../base/errors.js";
import type { LevelEntry } from "./leveldb/bytes.js";
import { recordsIn, writesIn } from "./leveldb/log-file.js";
import { entriesIn } from "./leveldb/table-file.js";
import { filesIn } from "./leveldb/verify.js";
import { BulkTransaction, withScratch } from "./scratch.js";
import type { Store } from "./store.js";
import { everything, type Table } from "./table.js";

/** By key: a sequence number, whether it was a put, and the value. */
const newest: Table<Buffer> = { ...everything, prefix: "!newest!" };
const headBytes = 9;
const pageBytes = 4096;

/**
 * Copies the newest intact version of each record of a damaged store into an empty one, and returns how many there are.
 * LevelDB's own repair would keep what does not match its checksum.
 */
export function salvage(directory: string, into: Store): Promise<number> {
  return withScratch(dirname(directory), async (scratch) => {
    const found = new BulkTransaction(scratch);
    const kept = new BulkTransaction(into);
    for await (const entries of intactEntries(directory)) {
      for (const { key, sequence, value } of entries) {
        if ((found.tx.get(newest, String(key))?.readDoubleLE(0) ?? -1) > sequence) continue;
        const record = Buffer.concat([Buffer.alloc(headBytes, value ? 1 : 0), value ?? Buffer.of()]);
        record.writeDoubleLE(sequence);
        await found.put(newest, String(key), record);
      }
    }
    await found.flush();
    let count = 0;
    for await (const [key, record] of scratch.scan(newest, { prefix: "" })) {
      if (!record[headBytes - 1]) continue;
      await kept.put(everything, key, record.subarray(headBytes));
      count++;
    }
    await kept.flush();
    return count;
  });
}

async function* intactEntries(directory: string): AsyncIterable<Iterable<LevelEntry>> {
  const read = (name: string): Promise<Buffer> => readSurviving(join(directory, name));
  for (const name of await filesIn(directory, "ldb")) yield entriesIn(await read(name));
  for (const name of await filesIn(directory, "log"))
    for (const commit of recordsIn(await read(name))) if (commit) yield writesIn(commit);
}

/** Has zeros for what the disk has lost. Any other error is thrown, since the file may well be intact. */
async function readSurviving(path: string): Promise<Buffer> {
  return (await readFile(path).catch(unlessLost)) ?? (await readByPage(path).catch(unlessLost)) ?? Buffer.of();
}

async function readByPage(path: string): Promise<Buffer> {
  const handle = await open(path);
  try {
    const file = Buffer.alloc((await handle.stat()).size);
    for (let at = 0; at < file.length; at += pageBytes)
      await handle.read(file, at, Math.min(pageBytes, file.length - at), at).catch(unlessLost);
    return file;
  } finally {
    await handle.close();
  }
}

function unlessLost(error: unknown): undefined {
  if (systemCode(error) !== "EIO") throw error;
}
