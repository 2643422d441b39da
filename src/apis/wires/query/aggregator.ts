import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalid } from "../../../base/errors.js";
import { fieldsOf, type Values, valuesOf } from "../../../base/json/payloads.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { checkInterval, TimeZone } from "../../../base/time-zone.js";
import { Totals } from "../../../base/totals.js";
import type { Aggregation, GroupBy, MessageGroupSchema } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { Item, Segment } from "../log/segment.js";
import type { QueryClock } from "./clock.js";

type GroupInit = MessageInitShape<typeof MessageGroupSchema>;

const answerBytes = 128 * 1024;
/** A group with long values counts as several. */
const groupChars = 128;

/** Reduces one query's messages to the totals of each group. */
export class Aggregator {
  /** By the interval's start and each `by`, on lines of their own. JSON has no line breaks. */
  readonly #groups = new Map<string, { count: number; readonly totals: Totals[] }>();
  readonly #zone: TimeZone;
  readonly #everyMs: number;
  readonly #needsJson: boolean;
  #weight = 0;

  constructor(
    private readonly aggregation: Aggregation,
    private readonly clock: QueryClock,
    private readonly limits: Limits,
  ) {
    const { fields, by, everyMs, timeZone } = aggregation;
    if (fields.length + by.length > limits.maxSearchPatterns)
      throw overLimit("the aggregate has too many fields", limits, "maxSearchPatterns");
    if (by.some(({ source }) => !source.value)) throw invalid("aggregation.by", "must each name a source");
    const names = [...fields, ...by.flatMap(({ source }) => (source.case === "field" ? source.value : []))];
    for (const name of names) checkName("aggregation.fields", name, limits);
    this.#needsJson = names.length > 0 || clock.field !== "";
    this.#zone = new TimeZone(timeZone || "UTC");
    this.#everyMs = Number(everyMs);
    if (everyMs) checkInterval(this.#everyMs);
  }

  add(wireName: string, segment: Segment, item: Item): void {
    const values = this.#needsJson ? valuesOf(item.payload) : undefined;
    const timeMs = this.clock.timeOf(segment, item, values);
    if (timeMs === undefined) return;
    let key = String(this.#everyMs && this.#zone.intervalStart(timeMs, this.#everyMs));
    for (const by of this.aggregation.by) key += `\n${valueFor(by, wireName, segment, item, values)}`;
    const group = this.#groups.get(key) ?? this.#begin(key);
    group.count++;
    for (let at = 0; at < group.totals.length; at++) {
      const value = values?.(this.aggregation.fields[at] as string);
      if (Number.isFinite(value)) group.totals[at]?.add(value as number);
    }
  }

  /** The groups, in batches that each fit an answer. */
  *answers(): Iterable<GroupInit[]> {
    let batch: GroupInit[] = [];
    let bytes = 0;
    for (const [key, { count, totals }] of this.#groups) {
      const [start = "", ...by] = key.split("\n");
      const fields = totals.map(({ count, sum, min, max }) =>
        count > 0 ? { count: BigInt(count), sum, min, max } : {},
      );
      batch.push({ start: BigInt(start), by, count: BigInt(count), fields });
      bytes += key.length + 40 * (totals.length + 1);
      if (bytes < answerBytes) continue;
      yield batch;
      batch = [];
      bytes = 0;
    }
    if (batch.length > 0) yield batch;
  }

  #begin(key: string): { count: number; totals: Totals[] } {
    const { limits } = this;
    const { fields } = this.aggregation;
    if (key.length > limits.maxNameBytes * (this.aggregation.by.length + 1))
      throw overLimit("a value to group by is too long", limits, "maxNameBytes");
    this.#weight += Math.max(1, fields.length) + Math.floor(key.length / groupChars);
    if (this.#weight > limits.maxQueryGroups)
      throw overLimit(
        "the aggregate has too many groups",
        limits,
        "maxQueryGroups",
        "use a longer interval or a shorter time",
      );
    const group = { count: 0, totals: fields.map(() => new Totals()) };
    this.#groups.set(key, group);
    return group;
  }
}

/** As JSON, or empty if the message lacks it. */
function valueFor(
  { source }: GroupBy,
  wireName: string,
  segment: Segment,
  item: Item,
  values: Values | undefined,
): string {
  if (source.case === "field") {
    const value = values?.(source.value) ?? undefined;
    // Two long ids must not become one by rounding.
    const isExact =
      typeof value !== "object" && (typeof value !== "number" || Math.abs(value) <= Number.MAX_SAFE_INTEGER);
    return (isExact ? JSON.stringify(value) : fieldsOf(item.payload)?.(source.value)?.json()) ?? "";
  }
  const text =
    source.case === "wire" ? wireName : source.case === "key" ? item.key : segment.producerName || segment.producer;
  return text && JSON.stringify(text);
}
