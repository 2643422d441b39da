import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { untilAborted } from "../../base/async/abort.js";
import { leftoversIn } from "./leveldb/verify.js";
import type { Store } from "./store.js";
import { everything } from "./table.js";

const pollMs = 100;
/** Every key begins with "!", and so lies between these. */
const firstKey = "!";
const lastKey = '"';

/**
 * Removes every replaced or deleted record from LevelDB's files. Its manifest and its own log also quote a few keys, so
 * both are written anew if they have one that matches `secretKeys`.
 */
export async function purge(store: Store, secretKeys: RegExp, signal: AbortSignal): Promise<void> {
  const { level, readers } = store.database;
  async function afterPresentReaders(): Promise<void> {
    const present = [...readers];
    while (present.some((reader) => readers.has(reader))) await sleep(pollMs, undefined, { signal });
  }
  const compact = (first: string, last: string): Promise<void> => untilAborted(signal, level.compactRange(first, last));
  const flush = (): Promise<void> => compact(lastKey, lastKey);

  await afterPresentReaders();
  await flush();
  // LevelDB rewrites its lowest level only where a newer table overlaps it, so keys at both ends make one.
  await store.writeAlone((tx) => {
    for (const key of [firstKey, lastKey]) tx.delete(everything, key);
  });
  await compact(firstKey, lastKey);
  // A table that a scan was reading is deleted only by a later compaction.
  do await afterPresentReaders().then(flush);
  while ((await leftoversIn(level.location)).strays.length > 0);

  for (const name of (await readdir(level.location)).filter((each) => /^(LOG|MANIFEST-\d+)$/.test(each))) {
    if (!secretKeys.test(await readFile(join(level.location, name), "latin1"))) continue;
    await store.reopen();
    break;
  }
  await rm(join(level.location, "LOG.old"), { force: true });
}
