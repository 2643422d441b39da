import { createReadStream, existsSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Code, VoltError } from "../../base/errors.js";
import type { DatabaseFiles } from "./database-files.js";
import { type DatabaseRecord, databaseRecords } from "./records.js";
import { Snapshot } from "./snapshot.js";
import type { Verifier } from "./verifier.js";

const blockBytes = 256 * 1024;

/** Every database as it is when this is made. One that is about to change gets a snapshot first, and no file is swept. */
export class DatabaseBackup {
  readonly #snapshots = new Map<string, Promise<Snapshot | undefined>>();

  readonly #unpin: () => void;

  constructor(
    private readonly files: DatabaseFiles,
    private readonly verifier: Verifier,
  ) {
    files.beforeCommit.add(this.#snapshotOf);
    this.#unpin = files.sweep.pin("");
  }

  /** The file that a record of the store names, if any. Its blocks throw DATA_LOSS if it is lost or damaged. */
  fileFor(key: string, value: Buffer): { name: string; blocks: AsyncIterable<Buffer> } | undefined {
    if (!key.startsWith(databaseRecords.prefix)) return undefined;
    const record = databaseRecords.decode(value);
    if (record.bytes === 0 || record.encrypted) return undefined;
    return {
      name: `databases/${record.file}`,
      blocks: this.#blocksOf(key.slice(databaseRecords.prefix.length), record),
    };
  }

  async close(): Promise<void> {
    this.files.beforeCommit.delete(this.#snapshotOf);
    for (const snapshot of this.#snapshots.values()) (await snapshot.catch(() => undefined))?.close();
    this.#unpin();
    await this.verifier.close();
  }

  readonly #snapshotOf = (file: string): Promise<Snapshot | undefined> => {
    const path = this.files.pathOf(file);
    const snapshot = this.#snapshots.get(file) ?? (existsSync(path) ? Snapshot.of(path) : Promise.resolve(undefined));
    this.#snapshots.set(file, snapshot);
    return snapshot;
  };

  async *#blocksOf(id: string, { file, bytes }: DatabaseRecord): AsyncIterable<Buffer> {
    const snapshot = await this.#snapshotOf(file);
    if (!snapshot) throw new VoltError(Code.DataLoss, "a database has lost its file");
    // A full volume is a reason for a backup, and must not prevent one.
    const copy = bytes < this.files.spareBytes ? await this.files.temporary(id, true) : await elsewhere();
    try {
      await snapshot.writeTo(copy.path).finally(() => snapshot.close());
      const problem = await this.verifier.problemWith(copy.path);
      if (problem) throw new VoltError(Code.DataLoss, `a database ${problem}`);
      yield* createReadStream(copy.path, { highWaterMark: blockBytes });
    } finally {
      await copy.remove();
    }
  }
}

async function elsewhere(): Promise<{ readonly path: string; remove(): Promise<void> }> {
  const folder = await mkdtemp(join(tmpdir(), "voltmesh-"));
  return { path: join(folder, "database"), remove: () => rm(folder, { recursive: true, force: true }) };
}
