import type { Segment } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";

/** A persistent wire, as it was when it was opened. */
export interface StoredWire {
  readonly logId: string;
  readonly first: number;
  readonly next: number;
  /** Its name in SQL, beside wire_data. It may be empty. */
  readonly tableName: string;
  /** The next messages from a sequence number on, with no gap. They begin later if retention has removed that. */
  read(from: number): Promise<Segment[]>;
}

const readCost = 1024 * 1024;

/** Lets other features read stored messages. They check the caller's rights themselves. */
export class StoredWires {
  constructor(private readonly parts: WireParts) {}

  /** Undefined for a wire that has never been persistent. It can be read until the signal aborts. */
  async open(wireId: string, signal: AbortSignal): Promise<StoredWire | undefined> {
    const { store, tree, logs, retention } = this.parts;
    const log = logs.find(store, wireId);
    if (!log) return undefined;
    await logs.hold(wireId, signal);
    await retention.trim(wireId, signal);
    const { first, next } = logs.stateOf(store, log);
    const { tableName } = settingsOf(tree.resolve(store, wireId, "wire_id"));
    return { logId: log.logId, first, next, tableName, read: (from) => logs.read(log, from, readCost) };
  }
}
