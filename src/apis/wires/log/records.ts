// What is stored of persistent wires. Keys begin with the log's id and not the wire's, which can be used again.
import { jsonTable, keyOf, sortable, type Table } from "../../../core/store/table.js";
import { decodeSegment, encodeSegment, endOf, type Segment } from "./segment.js";

export interface LogState {
  readonly logId: string;
  /** The oldest sequence number that is kept, or `next` if none is. */
  readonly first: number;
  readonly next: number;
  readonly bytes: number;
  /** The times of the oldest message and of the last. The last stays when it has gone. */
  readonly firstMs: number;
  readonly lastMs: number;
}

/** By the wire's id, from when it first became persistent. */
export const logStates = jsonTable<LogState>("wire-logs", { cached: true });
/** By log and last sequence number, so that the first key from a number on is the segment that holds it. */
export const segments: Table<Segment> = {
  prefix: "!wire-runs!",
  cached: false,
  isBulk: true,
  encode: encodeSegment,
  decode: decodeSegment,
};
/** By log, time and first sequence number: one entry for each segment. */
export const segmentTimes = jsonTable<0>("wire-times");
/** The ids of wires with a limit on age. */
export const ageingWires = jsonTable<0>("wire-ageing");
/** The logs of deleted wires, whose records are still to be removed. */
export const deletedLogs = jsonTable<0>("wire-trash");

export interface ProducerRecord {
  readonly sequence: number;
  readonly mark: string;
  /** For a temporary producer, when it is forgotten. */
  readonly expiresMs?: number | undefined;
}

/** By log, principal and name. */
export const producers = jsonTable<ProducerRecord>("wire-producers");

export function segmentKey(logId: string, segment: Segment): string {
  return keyOf(logId, sortable(endOf(segment) - 1));
}

export function timeKey(logId: string, { timeMs, first }: Segment): string {
  return keyOf(logId, sortable(timeMs), sortable(first));
}
