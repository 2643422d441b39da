import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { untilAborted } from "../../base/async/abort.js";
import { unavailable } from "../../base/errors.js";
import { entriesIn } from "./leveldb/table-file.js";
import { filesIn } from "./leveldb/verify.js";
import type { Store } from "./store.js";
import { everything } from "./table.js";

const pollMs = 100;
const maxRounds = 4;
/** Every key begins with "!", and so lies between these. */
const firstKey = "!";
const lastKey = '"';

/**
 * Has LevelDB write each of its files anew, which drops every replaced or deleted record. Its manifest and its own log
 * quote a few keys, and are replaced if they have one that matches `secretKeys`.
 */
export async function purge(store: Store, secretKeys: RegExp, signal: AbortSignal): Promise<void> {
  const { level, readers } = store.database;
  const { location } = level;
  const compactFrom = (first: string): Promise<void> => untilAborted(signal, level.compactRange(first, lastKey));
  /** LevelDB keeps what a reader can see, and deletes a file that one has held only at its next flush. */
  async function flushAfterReaders(): Promise<void> {
    const present = [...readers];
    while (present.some((reader) => readers.has(reader))) await sleep(pollMs, undefined, { signal });
    await compactFrom(lastKey);
  }

  const oldLogs = await filesIn(location, "log");
  await flushAfterReaders();
  const old = new Set([...oldLogs, ...(await filesIn(location, "ldb"))]);
  // A compaction reports no failure, so only the files show what it has done.
  for (let round = 1; ; round++) {
    await compactFrom(firstKey);
    await flushAfterReaders();
    const left = (await readdir(location)).filter((name) => old.has(name));
    if (left.length === 0) break;
    if (round === maxRounds) throw unavailable("the store could not be compacted");
    for (const name of left.filter((each) => each.endsWith(".ldb"))) await overlap(store, join(location, name));
  }

  for (const name of (await readdir(location)).filter((each) => /^(LOG|MANIFEST-\d+)$/.test(each))) {
    if (!secretKeys.test(await readFile(join(location, name), "latin1"))) continue;
    await store.reopen();
    break;
  }
  await rm(join(location, "LOG.old"), { force: true });
}

/** LevelDB rewrites a table of its lowest level only if a newer one overlaps it, so one of its keys is written again. */
async function overlap(store: Store, tablePath: string): Promise<void> {
  const [first] = entriesIn(await readFile(tablePath).catch(() => Buffer.of()));
  if (!first) return;
  const key = String(first.key);
  await store.writeAlone((tx) => {
    const bytes = tx.get(everything, key);
    if (bytes) tx.put(everything, key, bytes);
    else tx.delete(everything, key);
  });
}
