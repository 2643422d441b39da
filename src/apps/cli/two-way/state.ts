import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { Level } from "level";
import { sha256 } from "../../../base/crypto/keys.js";
import { failedPrecondition, quote, systemCode } from "../../../base/errors.js";
import { makeDirectory } from "../../../base/fs/disk.js";
import { stateFolderName } from "../../../base/fs/file-names.js";
import type { Base, Entries, Entry, Intent } from "./entries.js";

type StoredBase = [
  version: string,
  size: number,
  mode: number | null,
  modifiedMs: number,
  stamp: string,
  remoteMode: number | null,
  remoteStamp: string,
];
type Stored = [base: StoredBase | null, intentSide?: Intent["side"], intentBase?: StoredBase | null];

/** No path begins so. */
const markKey = "/mark";
const readBatchSize = 1000;

/** The last state that both sides had, in a LevelDB. Losing its latest writes is harmless, so they are not synced. */
export class SyncState {
  /** The point in the node's history that includes all of this. */
  mark: Uint8Array = new Uint8Array();
  readonly #changed = new Set<Entry>();

  /** With no database, nothing is saved. */
  private constructor(
    private readonly entries: Entries,
    readonly path: string,
    private readonly level: Level | undefined,
  ) {}

  /** Reads it into the entries. One that is damaged is begun anew, which deletes nothing. */
  static async open(entries: Entries, top: string, remoteKey: string, isDryRun: boolean): Promise<SyncState> {
    const path = join(top, stateFolderName, sha256(remoteKey).toString("hex", 0, 8));
    if (isDryRun && !existsSync(path)) return new SyncState(entries, path, undefined);
    await makeDirectory(path);
    for (let isFirst = true; ; isFirst = false) {
      const level = new Level(path, { cacheSize: 0 });
      const state = new SyncState(entries, path, isDryRun ? undefined : level);
      try {
        await level.open();
        await state.#load(level);
        if (isDryRun) await level.close();
        return state;
      } catch (error) {
        await level.close();
        const cause = systemCode((error as Error).cause) ?? systemCode(error);
        if (cause === "LEVEL_LOCKED")
          throw failedPrecondition(`another sync of ${quote(top)} with that folder is running`);
        if (!isFirst || (cause !== "LEVEL_CORRUPTION" && !(error instanceof SyntaxError || error instanceof TypeError)))
          throw (error as Error).cause ?? error;
        for (const entry of entries.root.subtree()) Object.assign(entry, { base: undefined, intent: undefined });
        if (isDryRun) return new SyncState(entries, path, undefined);
        await rm(path, { recursive: true });
      }
    }
  }

  /** False once the folder has been unmounted, or its state deleted. */
  get isInPlace(): boolean {
    return !this.level || existsSync(join(this.path, "CURRENT"));
  }

  /** It also ends any intent. */
  setBase(entry: Entry, base: Base | undefined): void {
    if (entry.base === base && !entry.intent) return;
    entry.base = base;
    entry.intent = undefined;
    this.#changed.add(entry);
  }

  setIntent(entry: Entry, intent: Intent): void {
    entry.intent = intent;
    this.#changed.add(entry);
  }

  /** For these and all below them, it is as if there had been no sync. */
  forget(top: Entry, isForgotten: (entry: Entry) => boolean = () => true): void {
    for (const entry of top.subtree()) {
      if (!isForgotten(entry)) continue;
      this.setBase(entry, undefined);
      this.entries.dirty.add(entry);
    }
  }

  /** What is saved must be on the local disk already, or after a loss of power an old file would pass for an edit. */
  async save(syncFiles: () => Promise<void>): Promise<void> {
    const batch = this.level?.batch().put(markKey, Buffer.from(this.mark).toString("base64"));
    for (const { path, base, intent } of this.#changed) {
      const stored: Stored = intent ? [encode(base), intent.side, encode(intent.base)] : [encode(base)];
      if (base || intent) batch?.put(path, JSON.stringify(stored));
      else batch?.del(path);
    }
    this.#changed.clear();
    await syncFiles();
    await batch?.write();
  }

  async close(): Promise<void> {
    await this.level?.close();
  }

  async #load(level: Level): Promise<void> {
    const iterator = level.iterator({ highWaterMarkBytes: 256 * 1024 } as object);
    for (
      let batch = await iterator.nextv(readBatchSize);
      batch.length > 0;
      batch = await iterator.nextv(readBatchSize)
    ) {
      for (const [path, text] of batch) {
        if (path === markKey) {
          this.mark = Buffer.from(text, "base64");
          continue;
        }
        const [base, side, intended] = JSON.parse(text) as Stored;
        const entry = this.entries.root.at(path);
        entry.base = decode(base);
        if (side) entry.intent = { side, base: decode(intended) };
        this.entries.dirty.add(entry);
      }
    }
    await iterator.close();
    if (this.mark.length === 0) this.forget(this.entries.root);
  }
}

function encode(base: Base | undefined): StoredBase | null {
  return base
    ? [
        base.version,
        base.size,
        base.mode ?? null,
        base.modifiedMs,
        base.stamp,
        base.remoteMode ?? null,
        base.remoteStamp,
      ]
    : null;
}

function decode(stored: StoredBase | null | undefined): Base | undefined {
  if (!stored) return undefined;
  const [version, size, mode, modifiedMs, stamp, remoteMode, remoteStamp] = stored;
  return {
    version,
    size,
    mode: mode ?? undefined,
    modifiedMs,
    stamp,
    remoteMode: remoteMode ?? undefined,
    remoteStamp,
  };
}
