import { isUtf8 } from "node:buffer";
import { asBuffer } from "../../../base/buffers.js";
import { type GuardedDatabase, quoteName } from "./guarded-database.js";

/** Messages with no gap, in columns, which pass between processes much faster than an object for each. */
export interface WireRows {
  readonly segments: readonly {
    readonly first: number;
    readonly timeMs: number;
    readonly producer: string;
    readonly producerName: string;
    readonly count: number;
  }[];
  readonly payloads: Uint8Array;
  readonly lengths: readonly number[];
  readonly keys: readonly string[];
  readonly producedMs: readonly number[];
  readonly sourceSequences: readonly number[];
}

const schema = `CREATE TABLE IF NOT EXISTS wire_data (sequence INTEGER PRIMARY KEY, time INTEGER, produced INTEGER,
  producer TEXT, producer_name TEXT, key TEXT, source_sequence INTEGER, payload)`;

/** The copy of a wire's messages that SQL reads. */
export class WireTable {
  constructor(private readonly database: GuardedDatabase) {}

  /** Gives the table a second name, on this connection. */
  alias(name: string): void {
    if (name.toLowerCase() === "wire_data") return;
    const view = `CREATE TEMP VIEW ${quoteName(name)} AS SELECT * FROM wire_data`;
    this.database.trusted((connection) => connection.exec(`PRAGMA query_only = OFF; ${view}; PRAGMA query_only = ON`));
  }

  /** Removes the messages before `first`, and adds these. Returns the sequence number that it needs next. */
  update(first: number, rows: WireRows): number {
    const { database } = this;
    // No start of the node trusts an earlier copy.
    database.trusted((connection) => connection.exec("PRAGMA synchronous = OFF"));
    database.begin(Number.POSITIVE_INFINITY);
    database.trusted((connection) => {
      connection.exec(`${schema}; DELETE FROM wire_data WHERE sequence < ${first}`);
      const insert = connection.prepare("INSERT INTO wire_data VALUES (?, ?, ?, ?, ?, ?, ?, ?)");
      const payloads = asBuffer(rows.payloads);
      let index = 0;
      let offset = 0;
      for (const { first, timeMs, producer, producerName, count } of rows.segments) {
        for (let sequence = first; sequence < first + count; sequence++, index++) {
          const payload = payloads.subarray(offset, offset + (rows.lengths[index] as number));
          offset += payload.length;
          const key = rows.keys[index] as string;
          insert.run(
            sequence,
            timeMs,
            rows.producedMs[index] || null,
            producer,
            producerName || null,
            key.includes("\0") ? Buffer.from(key) : key || null,
            rows.sourceSequences[index] || null,
            // Text, so that SQLite's JSON functions take it.
            isUtf8(payload) && !payload.includes(0) ? payload.toString() : payload,
          );
        }
      }
    });
    database.commit();
    return Math.max(first, database.number("SELECT max(sequence) + 1 FROM wire_data"));
  }
}
