import { cpSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pino } from "pino";
import { collect } from "../../src/base/async/collect.js";
import { defaultLimits } from "../../src/base/limits.js";
import { everything } from "../../src/core/store/table.js";
import { openStore } from "../../src/server/data-folder.js";
import { sha256 } from "./files.js";
import { tempDir } from "./nodes.js";

export function copyOf(dataDir) {
  const copy = tempDir();
  cpSync(dataDir, copy, { recursive: true });
  return copy;
}

/** Each file's bytes and time. */
export function fingerprint(folder) {
  const paths = readdirSync(folder, { recursive: true }).filter((path) => statSync(join(folder, path)).isFile());
  return Object.fromEntries(
    paths.map((path) => [path, `${statSync(join(folder, path)).mtimeMs} ${sha256(readFileSync(join(folder, path)))}`]),
  );
}

export function flipBit(path, position) {
  const bytes = readFileSync(path);
  bytes[position] ^= 4;
  writeFileSync(path, bytes);
}

/** Works on the store of a stopped node. */
export async function withStore(dataDir, work) {
  const store = await openStore(dataDir, defaultLimits, pino({ enabled: false }));
  return Promise.resolve(work(store)).finally(() => store.close());
}

/** Every record by its key on disk. */
export const recordsIn = (dataDir) =>
  withStore(dataDir, async (store) => new Map(await collect(store.scan(everything, { prefix: "" }))));

/** Sets records by their keys on disk, or with undefined deletes them. */
export const setRecords = (dataDir, entries) =>
  withStore(dataDir, (store) =>
    store.write((tx) => entries.map(([key, value]) => tx.put(everything, key, value && Buffer.from(value)))),
  );
