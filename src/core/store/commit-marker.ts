import { writeSync } from "node:fs";
import { constants, type FileHandle, open } from "node:fs/promises";
import { join } from "node:path";
import { readIfPresent } from "../../base/fs/disk.js";
import { checksumOf } from "./leveldb/bytes.js";

/** What must be known of a store before LevelDB opens it, and so changes it. */
export interface CommitState {
  readonly format: number;
  /** LevelDB's number of the last write that was synced. Without it, a log that was cut would pass for a torn one. */
  readonly sequence: number;
  /** A node has it open, or had when it crashed. */
  readonly inUse: boolean;
  /** Damage was seen, so a start must read all of it. */
  readonly isSuspect: boolean;
}

const name = "WITNESS";
const lineChars = 120;

/** A one-line file beside LevelDB's, written after each sync and not synced itself. It can lag the store, never lead it. */
export class CommitMarker {
  private constructor(
    private readonly handle: FileHandle,
    private state: CommitState,
  ) {}

  /** Undefined if it is missing or torn. */
  static async read(directory: string): Promise<CommitState | undefined> {
    const [json = "", checksum] = ((await readIfPresent(join(directory, name))) ?? "").trim().split(" ");
    return Number(checksum) === checksumOf(Buffer.from(json)) ? (JSON.parse(json) as CommitState) : undefined;
  }

  static async open(directory: string, state: CommitState): Promise<CommitMarker> {
    const marker = new CommitMarker(
      await open(join(directory, name), constants.O_WRONLY | constants.O_CREAT, 0o600),
      state,
    );
    marker.note({});
    return marker;
  }

  get sequence(): number {
    return this.state.sequence;
  }

  note(changes: Partial<CommitState>): void {
    this.state = { ...this.state, ...changes };
    const json = JSON.stringify(this.state);
    try {
      writeSync(this.handle.fd, `${`${json} ${checksumOf(Buffer.from(json))}`.padEnd(lineChars)}\n`, 0);
    } catch {
      // The commit is on disk, and must not be reported as failed.
    }
  }

  close(): Promise<void> {
    this.note({ inUse: false });
    return this.handle.close();
  }
}
