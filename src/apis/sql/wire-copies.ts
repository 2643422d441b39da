import { statSync } from "node:fs";
import { onAbort } from "../../base/async/abort.js";
import { failedPrecondition } from "../../base/errors.js";
import { diskFull } from "../../core/store/reserve.js";
import type { Call } from "../../rpc/route.js";
import type { DatabaseFiles } from "./database-files.js";
import { tooLargeForMemory } from "./encrypted/memory-folder.js";
import type { Given } from "./needs.js";
import type { WireRows } from "./runner/wire-table.js";
import type { RunnerPool } from "./runner-pool.js";
import type { TemporaryFile } from "./temporary-file.js";

type StoredWire = NonNullable<Awaited<ReturnType<Given["storedWires"]["open"]>>>;

interface Copy extends TemporaryFile {
  readonly wireId: string;
  first: number;
  next: number;
  /** The calls that fill it or read it. */
  users: number;
  timer?: NodeJS.Timeout;
}

/** SQL reads a copy of a wire, which is brought up to date for each call. So a wire that nobody queries pays nothing. */
export class WireCopies {
  /** By the log's id. */
  readonly #copies = new Map<string, Copy>();

  constructor(
    private readonly parts: Given,
    private readonly files: DatabaseFiles,
    private readonly runners: RunnerPool,
  ) {}

  /** The copy then has just what the wire had when this was called, or what it has had since. */
  async update(call: Call, wireId: string): Promise<{ readonly path: string; readonly tableName: string }> {
    const { limits, storedWires } = this.parts;
    const wire = await storedWires.open(wireId, call.signal);
    if (!wire) throw failedPrecondition("the wire is not persistent, so it has no table");
    const release = await this.files.lock(wire.logId, call.signal);
    try {
      await this.#removeIfExposed(wire.logId);
      const copy = this.#copies.get(wire.logId) ?? {
        ...(await this.files.temporary(wireId)),
        wireId,
        first: 0,
        next: 0,
        users: 0,
      };
      this.#copies.set(wire.logId, copy);
      clearTimeout(copy.timer);
      copy.users++;
      onAbort(call.signal, () => void copy.users--);
      await this.#fill(call, wire, copy).finally(() => {
        copy.timer = setTimeout(() => void this.#remove(wire.logId), limits.sqlKeepMs + limits.maxSqlCallMs);
      });
      return { path: copy.path, tableName: wire.tableName };
    } finally {
      release();
    }
  }

  /** Removes the copies on disk of wires that must now be encrypted. */
  async discardPlain(signal: AbortSignal): Promise<void> {
    for (const logId of [...this.#copies.keys()]) {
      const release = await this.files.lock(logId, signal);
      await this.#removeIfExposed(logId).finally(release);
    }
  }

  async #removeIfExposed(logId: string): Promise<void> {
    const copy = this.#copies.get(logId);
    if (copy && !copy.isInMemory && this.files.isSecret(copy.wireId)) await this.#remove(logId);
  }

  async close(): Promise<void> {
    for (const logId of [...this.#copies.keys()]) await this.#remove(logId);
  }

  async #fill({ caller, signal }: Call, wire: StoredWire, copy: Copy): Promise<void> {
    if (copy.first >= wire.first && copy.next >= wire.next) return;
    await this.runners.with(caller, signal, async (runner) => {
      await runner.ask("open", copy.path);
      copy.next = await runner.ask("copyWire", wire.first, rowsOf([]));
      copy.first = wire.first;
      for (let segments = await wire.read(copy.next); segments.length > 0; ) {
        signal.throwIfAborted();
        const rows = rowsOf(segments);
        if (!copy.isInMemory && this.files.spareBytes < 2 * rows.payloads.length + 1) throw diskFull;
        if (copy.isInMemory) await this.#makeRoomInMemory(copy);
        const next = (segments[0]?.first as number) + rows.lengths.length;
        // If retention has passed the copy meanwhile, all that it has is gone.
        const first = segments[0]?.first === copy.next ? copy.first : (segments[0]?.first as number);
        [copy.next, segments] = await Promise.all([
          runner.ask("copyWire", first, rows),
          next < wire.next ? wire.read(next) : [],
        ]);
      }
    });
  }

  /** The copies in memory share one limit, so this one pushes the others out. */
  async #makeRoomInMemory(copy: Copy): Promise<void> {
    const { limits } = this.parts;
    const sizeOf = ({ path }: Copy): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    let bytes = sizeOf(copy);
    if (bytes > limits.maxEncryptedSqlBytes) throw tooLargeForMemory("the encrypted wire", limits);
    for (const [logId, other] of [...this.#copies].reverse()) {
      if (other === copy || !other.isInMemory) continue;
      bytes += sizeOf(other);
      if (bytes > limits.maxEncryptedSqlBytes && other.users === 0) await this.#remove(logId);
    }
  }

  async #remove(logId: string): Promise<void> {
    const copy = this.#copies.get(logId);
    this.#copies.delete(logId);
    clearTimeout(copy?.timer);
    await copy?.remove();
  }
}

function rowsOf(segments: Awaited<ReturnType<StoredWire["read"]>>): WireRows {
  const items = segments.flatMap((segment) => segment.items);
  return {
    segments: segments.map(({ items, ...head }) => ({ ...head, count: items.length })),
    payloads: Buffer.concat(items.map(({ payload }) => payload)),
    lengths: items.map(({ payload }) => payload.length),
    keys: items.map(({ key }) => key),
    producedMs: items.map(({ producedMs }) => producedMs),
    sourceSequences: items.map(({ sourceSequence }) => sourceSequence),
  };
}
