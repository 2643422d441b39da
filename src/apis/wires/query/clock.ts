import { invalid } from "../../../base/errors.js";
import type { Values } from "../../../base/json/payloads.js";
import type { Limits } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { parseTimestamp } from "../../../base/times.js";
import type { QueryWiresRequest } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { Item, Segment } from "../log/segment.js";

/** A count since 1970 that is below this is taken for seconds, which reach the year 5138. Larger ones are in finer units. */
const maxSeconds = 1e11;

/** The time that a query gives each message, and whether that is between `since` and `until`. */
export class QueryClock {
  /** Only the time of arrival is indexed, so any other clock reads the whole wire. */
  readonly isArrival: boolean;
  readonly field: string;
  /** Messages whose field is no time. */
  untimed = 0;
  readonly #isProduced: boolean;
  readonly #sinceMs: number;
  readonly #untilMs: number;

  constructor({ timeProduced, timeField, since, until }: QueryWiresRequest, limits: Limits) {
    if (timeProduced && timeField) throw invalid("time_field", "cannot go with time_produced");
    this.field = timeField && checkName("time_field", timeField, limits);
    this.isArrival = !timeProduced && !timeField;
    this.#isProduced = timeProduced;
    this.#sinceMs = since && !this.isArrival ? Number(since) : Number.NEGATIVE_INFINITY;
    this.#untilMs = until && !this.isArrival ? Number(until) : Number.POSITIVE_INFINITY;
  }

  /** Undefined for a message that is left out. `values` are needed only if the clock has a field. */
  timeOf({ timeMs }: Segment, { producedMs }: Item, values: Values | undefined): number | undefined {
    const ms = this.field ? msIn(values?.(this.field)) : (this.#isProduced && producedMs) || timeMs;
    if (Number.isNaN(ms)) this.untimed++;
    return ms >= this.#sinceMs && ms < this.#untilMs ? ms : undefined;
  }
}

function msIn(value: unknown): number {
  if (typeof value === "string") return /^\d+(\.\d+)?$/.test(value) ? msIn(Number(value)) : parseTimestamp(value);
  if (typeof value !== "number" || value < 0 || value >= maxSeconds * 1e9) return Number.NaN;
  if (value < maxSeconds) return Math.round(value * 1000);
  return Math.floor(value / (value < maxSeconds * 1e3 ? 1 : value < maxSeconds * 1e6 ? 1e3 : 1e6));
}
