import { existsSync } from "node:fs";
import { mkdtemp, readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { pino } from "pino";
import { isOutOfSpace } from "../../base/errors.js";
import { defaultLimits } from "../../base/limits.js";
import { diskFull } from "./reserve.js";
import { Store } from "./store.js";
import type { Table } from "./table.js";
import { Transaction } from "./transaction.js";

const scratchPrefix = "scratch-";
const batchBytes = 4 * 1024 * 1024;
const recordOverheadBytes = 256;

/** A store for work that may not fit in memory. It is made in `parent`, which is on a real disk where /tmp may not be. */
export async function withScratch<T>(parent: string, work: (scratch: Store) => Promise<T>): Promise<T> {
  const directory = await mkdtemp(join(parent, scratchPrefix));
  try {
    const scratch = await Store.open(directory, defaultLimits, pino({ enabled: false })).catch((error: unknown) => {
      throw isOutOfSpace(error) ? diskFull : error;
    });
    return await work(scratch).finally(() => scratch.close());
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}

/** Removes those that a crash has left. */
export async function removeScratchStores(parent: string): Promise<void> {
  for (const name of await readdir(parent))
    if (
      name.length === scratchPrefix.length + 6 &&
      name.startsWith(scratchPrefix) &&
      existsSync(join(parent, name, "WITNESS"))
    )
      await rm(join(parent, name), { recursive: true, force: true });
}

/** Writes any number of records, a few megabytes to a commit, to a store that nobody else writes to. */
export class BulkTransaction {
  tx: Transaction;
  #bytes = 0;

  constructor(private readonly store: Store) {
    this.tx = new Transaction(store);
  }

  put(table: Table<Buffer>, key: string, value: Buffer): Promise<void> | undefined {
    this.tx.put(table, key, value);
    return this.added(key.length + value.length);
  }

  /** Call it after each use of `tx`, with about how much that wrote. */
  added(bytes: number): Promise<void> | undefined {
    this.#bytes += bytes + recordOverheadBytes;
    return this.#bytes < batchBytes ? undefined : this.flush();
  }

  async flush(): Promise<void> {
    await this.store.write((tx) => tx.absorb(this.tx));
    this.tx = new Transaction(this.store);
    this.#bytes = 0;
  }
}
