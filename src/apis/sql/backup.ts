import { createReadStream, existsSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Code, hasCode } from "../../base/errors.js";
import type { DatabaseFiles } from "./database-files.js";
import { databaseRecords } from "./records.js";
import { Snapshot } from "./snapshot.js";

const blockBytes = 256 * 1024;

/** Every database as it is when this is made. One that is about to change gets a snapshot first, and no file is swept. */
export class DatabaseBackup {
  readonly #snapshots = new Map<string, Promise<Snapshot | undefined>>();

  constructor(private readonly files: DatabaseFiles) {
    files.beforeCommit.add(this.#snapshotOf);
  }

  /** The file that a record of the store names, if any. Its blocks are undefined if the node has lost it. */
  async fileFor(
    key: string,
    value: Buffer,
  ): Promise<{ name: string; blocks: AsyncIterable<Buffer> | undefined } | undefined> {
    if (!key.startsWith(databaseRecords.prefix)) return undefined;
    const { file, bytes } = databaseRecords.decode(value);
    if (bytes === 0) return undefined;
    const snapshot = await this.#snapshotOf(file);
    return { name: `databases/${file}`, blocks: snapshot && this.#blocksOf(snapshot, bytes) };
  }

  async close(): Promise<void> {
    this.files.beforeCommit.delete(this.#snapshotOf);
    for (const snapshot of this.#snapshots.values()) (await snapshot.catch(() => undefined))?.close();
    this.files.sweep.start();
  }

  readonly #snapshotOf = (file: string): Promise<Snapshot | undefined> => {
    const path = this.files.pathOf(file);
    const snapshot =
      this.#snapshots.get(file) ??
      (existsSync(path) ? Snapshot.of(path).catch(unlessDamaged) : Promise.resolve(undefined));
    this.#snapshots.set(file, snapshot);
    return snapshot;
  };

  async *#blocksOf(snapshot: Snapshot, bytes: number): AsyncIterable<Buffer> {
    // A full volume is a reason for a backup, and must not prevent one.
    const copy = bytes < this.files.spareBytes ? await this.files.temporary() : await elsewhere();
    try {
      await snapshot.writeTo(copy.path).finally(() => snapshot.close());
      yield* createReadStream(copy.path, { highWaterMark: blockBytes });
    } finally {
      await copy.remove();
    }
  }
}

/** One database that is lost must not keep the rest from being saved. */
function unlessDamaged(error: unknown): undefined {
  if (!hasCode(error, Code.DataLoss)) throw error;
  return undefined;
}

async function elsewhere(): Promise<{ readonly path: string; remove(): Promise<void> }> {
  const folder = await mkdtemp(join(tmpdir(), "voltmesh-"));
  return { path: join(folder, "database"), remove: () => rm(folder, { recursive: true, force: true }) };
}
