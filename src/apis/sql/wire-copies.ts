import { failedPrecondition } from "../../base/errors.js";
import { diskFull } from "../../core/store/reserve.js";
import type { Call } from "../../rpc/route.js";
import type { DatabaseFiles } from "./database-files.js";
import type { Given } from "./needs.js";
import type { WireRows } from "./runner/wire-table.js";
import type { RunnerPool } from "./runner-pool.js";

type StoredWire = NonNullable<Awaited<ReturnType<Given["storedWires"]["open"]>>>;

interface Copy {
  readonly path: string;
  remove(): Promise<void>;
  first: number;
  next: number;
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
      const copy = this.#copies.get(wire.logId) ?? { ...(await this.files.temporary()), first: 0, next: 0 };
      this.#copies.set(wire.logId, copy);
      clearTimeout(copy.timer);
      await this.#fill(call, wire, copy).finally(() => {
        copy.timer = setTimeout(() => void this.#remove(wire.logId), limits.sqlKeepMs + limits.maxSqlCallMs);
      });
      return { path: copy.path, tableName: wire.tableName };
    } finally {
      release();
    }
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
        if (this.files.spareBytes < 2 * rows.payloads.length + 1) throw diskFull;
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
