import { statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { ChainedBatch } from "classic-level";
import { Code, failedPrecondition, hasCode, messageOf, systemCode, unavailable } from "../../base/errors.js";
import { makeDirectory, syncDirectory } from "../../base/fs/disk.js";
import { CommitMarker } from "./commit-marker.js";
import { Level } from "./level.js";
import { damage, holdsNothing, leftoversIn, scrub, trimManifest, verifyFiles } from "./leveldb/verify.js";
import { claim, inUse, isLockError } from "./lock.js";
import { diskFull, Reserve } from "./reserve.js";

type BinaryLevel = Level<string, Buffer>;

/** What reopening needs besides room to write LevelDB's logs out as tables. If it failed, so would reads. */
const reopenHeadroomBytes = 1024 * 1024;
/** LevelDB maps each open table into memory, so this bounds what a large store keeps resident. It allows no fewer. */
const maxOpenFiles = 74;
/** Twice LevelDB's default. Each new table spans most keys, so fewer of them spare much compaction. */
const writeBufferSize = 8 * 1024 * 1024;
/** A folder's time moves in steps of up to 10 ms, so a second change within one does not show. */
const clockStepMs = 20;

export function requireFormat(directory: string, stored: number, latest: number): void {
  if (stored <= latest) return;
  const versions = `has format ${stored}, and this voltmesh reads format ${latest}`;
  throw failedPrecondition(`${directory} ${versions}; upgrade voltmesh`);
}

/** Closing LevelDB, which a reopening does too, ends the scans that are under way. */
export function failScan(error: unknown): never {
  if (!/^LEVEL_\w+_NOT_OPEN$/.test(systemCode(error) ?? "")) throw error;
  throw unavailable("the node's store was closed during the read; try again shortly");
}

function liveTableBytes(level: BinaryLevel | undefined): number | undefined {
  if (level?.status !== "open") return undefined;
  // A line for each table begins with its number and its size.
  const sizes = level.getProperty("leveldb.sstables").matchAll(/^ \d+:(\d+)\[/gm);
  return [...sizes].reduce((sum, [, bytes]) => sum + Number(bytes), 0);
}

/** For a closed store that was found intact. */
async function makeRoom(directory: string, reserve: Reserve): Promise<void> {
  if (reserve.measure().spareBytes >= 0) return;
  for (const name of (await leftoversIn(directory)).strays) await rm(join(directory, name));
  reserve.releaseBallast();
}

/** A LevelDB that is opened only if it is intact, and whose commits survive a loss of power. */
export class Database {
  /** The open scans and long-lived snapshots. LevelDB keeps whatever they can see. */
  readonly readers = new Set<object>();
  /** The folder's time when it was last synced, and until when that time proves nothing. */
  #synced = { changedNs: -1n, uncertainUntilMs: 0, isCertain: false };

  private constructor(
    readonly level: BinaryLevel,
    readonly marker: CommitMarker,
    readonly reserve: Reserve,
    /** Whether all its tables were checked before it opened. */
    readonly wasFullyVerified: boolean,
    private readonly release: () => void,
  ) {}

  /** A store that is in use, damaged or of a later format is refused as it is. */
  static async open(directory: string, latestFormat: number, verifyBytes: number): Promise<Database> {
    await makeDirectory(directory);
    const marked = await CommitMarker.read(directory);
    const release = await claim(directory, marked?.inUse ?? true);
    let level: BinaryLevel | undefined;
    try {
      requireFormat(directory, marked?.format ?? 0, latestFormat);
      // LevelDB does not sync its very first manifest, so a loss of power can leave a new store unreadable.
      if (!marked && (await holdsNothing(directory))) await rm(join(directory, "CURRENT"), { force: true });
      const { sequence, isAll } = await verifyFiles(
        directory,
        marked?.isSuspect ? Number.POSITIVE_INFINITY : verifyBytes,
      );
      if (marked && sequence < marked.sequence)
        throw damage(directory, `the last ${marked.sequence - sequence} records that it wrote are gone`);
      await trimManifest(directory);
      const reserve = new Reserve(directory, () => liveTableBytes(level));
      await makeRoom(directory, reserve);
      level = new Level(directory, { keyEncoding: "utf8", valueEncoding: "buffer", maxOpenFiles, writeBufferSize });
      await level.open().catch((error: Error) => {
        if (isLockError(error)) throw inUse(directory);
        const why = messageOf(error.cause ?? error);
        throw why.startsWith("Corruption")
          ? damage(directory, why)
          : failedPrecondition(`cannot open ${directory}: ${why}`);
      });
      // Or a loss of power could keep the commit marker, and lose the manifest that has the writes which it counts.
      await syncDirectory(directory);
      const state = { format: marked?.format ?? 0, sequence, inUse: true, isSuspect: false };
      return new Database(level, await CommitMarker.open(directory, state), reserve, isAll, release);
    } catch (error) {
      await level?.close();
      release();
      throw error;
    }
  }

  requireOpen(): this {
    if (this.level.status !== "open") throw unavailable("the node's store is closed; try again shortly");
    return this;
  }

  async commit(batch: ChainedBatch<BinaryLevel, string, Buffer>): Promise<void> {
    const sequence = this.marker.sequence + batch.length;
    await batch.write({ sync: true });
    // LevelDB does not sync the folder's entry for a new log.
    const { mtimeNs: changedNs } = statSync(this.level.location, { bigint: true });
    if (changedNs !== this.#synced.changedNs || !this.#synced.isCertain) {
      const nowMs = performance.now();
      const uncertainUntilMs =
        changedNs === this.#synced.changedNs ? this.#synced.uncertainUntilMs : nowMs + clockStepMs;
      await syncDirectory(this.level.location);
      this.#synced = { changedNs, uncertainUntilMs, isCertain: nowMs > uncertainUntilMs };
    }
    this.marker.note({ sequence });
  }

  /** After a failed commit, LevelDB would append behind half a record, and lose those writes at its next start. */
  async reopen(onClosed: () => void): Promise<void> {
    const { location } = this.level;
    if (this.reserve.measure().spareBytes < 0) {
      this.reserve.releaseBallast();
      const { logBytes, strayBytes } = await leftoversIn(location);
      if (this.reserve.measure().freeBytes + strayBytes < logBytes + reopenHeadroomBytes) throw diskFull;
    }
    await this.level.close();
    onClosed();
    const { sequence } = await verifyFiles(location, 0);
    await makeRoom(location, this.reserve);
    await this.level.open();
    await syncDirectory(location);
    this.marker.note({ sequence });
  }

  /** Reads every table, and throws DATA_LOSS if one is damaged. */
  async scrub(signal: AbortSignal): Promise<void> {
    await scrub(this.level.location, signal).catch((error: unknown) => {
      if (hasCode(error, Code.DataLoss)) this.marker.note({ isSuspect: true });
      throw error;
    });
  }

  async close(): Promise<void> {
    await this.level.close();
    await this.marker.close();
    this.release();
  }
}
