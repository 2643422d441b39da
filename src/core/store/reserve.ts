import { randomBytes } from "node:crypto";
import { fstatSync, readdirSync, rmSync, statfsSync, statSync } from "node:fs";
import { appendFile, type FileHandle } from "node:fs/promises";
import { join } from "node:path";
import { Code, VoltError } from "../../base/errors.js";

const MiB = 2 ** 20;
/** Room for a start and for small writes. An eighth of the volume, if that is less. The ballast is as large. */
const maxMarginBytes = 16 * MiB;
/** A compaction writes its tables before it deletes the old ones. It may take in all of a small store. */
const maxCompactionBytes = 128 * MiB;
/** With more than this free, the store's size is not looked up. */
const plentyBytes = 512 * MiB;

export const diskFull = new VoltError(
  Code.ResourceExhausted,
  "the node's disk is full, but for its reserve; delete something, or free some space, and try again",
);

interface Space {
  readonly freeBytes: number;
  readonly marginBytes: number;
  readonly missingBallastBytes: number;
  /** What may still be written. It is negative within the reserve. */
  readonly spareBytes: number;
}

/**
 * Room on the store's volume, without which a node could not start, delete or revoke: a margin, and what a compaction
 * needs. The node's own writes stop short of it. Other programs' do not, so a ballast file holds some more.
 * Within the reserve, a write is still allowed if it makes the store no larger, revokes a session, or is the owner's
 * and is audited. Files, messages, document edits and versions, and guests' secrets are refused.
 */
export class Reserve {
  /** Called when a file was refused room. */
  onRefusal: () => void = () => {};
  /** Whether nothing was to spare at the last measurement. */
  isReached = false;
  readonly #ballastPath: string;
  readonly #device: number;
  /** A large store is slow to measure, and stays large for a while. */
  #largeUntilMs = 0;

  /** `liveTableBytes` gives the size of the tables that LevelDB uses, while it is open. */
  constructor(
    private readonly directory: string,
    private readonly liveTableBytes: () => number | undefined,
  ) {
    this.#ballastPath = join(directory, "BALLAST");
    this.#device = statSync(directory).dev;
  }

  measure(): Space {
    const { bavail, blocks, bsize } = statfsSync(this.directory);
    // Some file systems report no size at all, and so get no reserve.
    const freeBytes = blocks === 0 ? Number.POSITIVE_INFINITY : bavail * bsize;
    const marginBytes = Math.min(maxMarginBytes, Math.floor((blocks * bsize) / 8));
    const { neededBytes, usedBytes } = this.#compaction(freeBytes);
    const reserveBytes = marginBytes + neededBytes;
    const missingBallastBytes = Math.max(0, marginBytes - sizeOf(this.#ballastPath));
    const spareBytes = freeBytes + usedBytes - reserveBytes - missingBallastBytes;
    this.isReached = spareBytes < 0;
    return { freeBytes, marginBytes, missingBallastBytes, spareBytes };
  }

  /** Refuses to let a file grow into the reserve. One on another volume is not its concern. */
  requireRoom(file: FileHandle, bytes: number): void {
    if (bytes <= Math.max(0, this.measure().spareBytes) || fstatSync(file.fd).dev !== this.#device) return;
    this.onRefusal();
    throw diskFull;
  }

  /** Deletes the ballast, if something else has taken more of the reserve than small writes may. */
  releaseBallast(): void {
    const { spareBytes, marginBytes } = this.measure();
    if (spareBytes < -0.75 * marginBytes) rmSync(this.#ballastPath, { force: true });
  }

  /** Writes what is missing of the ballast, if there is room. */
  async restoreBallast(): Promise<void> {
    const { missingBallastBytes, spareBytes } = this.measure();
    if (missingBallastBytes === 0 || spareBytes < 0) return;
    // Random, or a file system that compresses would give it no room.
    await appendFile(this.#ballastPath, randomBytes(missingBallastBytes), { mode: 0o600 });
  }

  /** The room that a compaction may need, and how much of that one is using now. */
  #compaction(freeBytes: number): { neededBytes: number; usedBytes: number } {
    const most = { neededBytes: maxCompactionBytes, usedBytes: 0 };
    if (freeBytes > plentyBytes || performance.now() < this.#largeUntilMs) return most;
    const liveBytes = this.liveTableBytes();
    if ((liveBytes ?? 0) >= maxCompactionBytes) {
      this.#largeUntilMs = performance.now() + 1000;
      return most;
    }
    const names = readdirSync(this.directory);
    const bytesIn = (ending: string): number =>
      names.filter((name) => name.endsWith(ending)).reduce((sum, name) => sum + sizeOf(join(this.directory, name)), 0);
    const tableBytes = bytesIn(".ldb");
    const usedBytes = Math.max(0, tableBytes - (liveBytes ?? tableBytes));
    return { neededBytes: Math.min(maxCompactionBytes, tableBytes - usedBytes + bytesIn(".log")), usedBytes };
  }
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}
