import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalid, quote } from "../base/errors.js";
import { cellFromText } from "../base/sql/cells.js";
import { keysFor, type Value } from "../base/sql/formats.js";
import { checkInterval, TimeZone } from "../base/time-zone.js";
import { Totals } from "../base/totals.js";
import type { AggregationSchema, GroupBySchema, MessageGroup } from "../gen/voltmesh/v1/message_api_pb.js";

export const aggregateFunctions = ["avg", "min", "max", "sum"] as const;

/** Each function takes fields, or "." for a message that is itself a number. */
export type AggregateOptions = {
  readonly [Name in (typeof aggregateFunctions)[number]]?: readonly string[] | undefined;
} & {
  /** It is implied if no function is given. */
  readonly count?: boolean | undefined;
  /**
   * "node", "wire", "key" and "producer" are those. Any other name is a field, or where a message lacks that, its
   * node's label. "field:NAME" and "label:NAME" are just the one.
   */
  readonly by?: readonly string[] | undefined;
  readonly everyMs?: number | undefined;
  /** Default: UTC. */
  readonly timeZone?: string | undefined;
};

/** The node that some groups came from. */
export interface GroupSource {
  readonly name: string;
  readonly labels?: Readonly<Record<string, string>> | undefined;
}

interface Dimension {
  readonly name: string;
  /** What the nodes group by, if anything. */
  readonly asked?: MessageInitShape<typeof GroupBySchema>;
  fallback?(source: GroupSource): string | undefined;
}

interface Group {
  readonly startMs: number;
  readonly by: Value[];
  count: number;
  readonly totals: Totals[];
}

/** Puts together the totals that each node has made of its own messages. */
export class Aggregate {
  /** For the `aggregation` of a query. */
  readonly request: MessageInitShape<typeof AggregationSchema>;
  readonly columns: readonly string[];
  readonly zone: TimeZone;
  readonly #dimensions: readonly Dimension[];
  readonly #fields: readonly string[];
  readonly #outputs: readonly { readonly name: (typeof aggregateFunctions)[number]; readonly field: string }[];
  readonly #hasCount: boolean;
  readonly #groups = new Map<string, Group>();

  constructor(private readonly options: AggregateOptions) {
    const { everyMs = 0, timeZone = "UTC" } = options;
    if (everyMs) checkInterval(everyMs);
    this.zone = new TimeZone(timeZone);
    this.#dimensions = [...new Set(options.by)].map(dimensionOf);
    this.#outputs = aggregateFunctions.flatMap((name) => [...new Set(options[name])].map((field) => ({ name, field })));
    this.#fields = [...new Set(this.#outputs.map(({ field }) => field))];
    if (this.#fields.includes("")) throw invalid("a field to add up", "must not be empty");
    this.#hasCount = options.count || this.#outputs.length === 0;
    const by = this.#dimensions.flatMap(({ asked }) => asked ?? []);
    this.request = { fields: [...this.#fields], by, everyMs: BigInt(everyMs), timeZone };
    this.columns = keysFor([
      ...(everyMs ? ["time"] : []),
      ...this.#dimensions.map(({ name }) => name),
      ...this.#outputs.map(({ name, field }) => (field === "." ? name : `${name}_${field}`)),
      ...(this.#hasCount ? ["count"] : []),
    ]);
  }

  add(source: GroupSource, groups: readonly MessageGroup[]): void {
    for (const { start, by: given, count, fields } of groups) {
      const texts = [...given];
      const by = this.#dimensions.map(
        ({ asked, fallback }) => (asked && texts.shift()) || (JSON.stringify(fallback?.(source)) ?? ""),
      );
      const group = this.#groupFor(Number(start), by);
      group.count += Number(count);
      for (const [at, each] of fields.entries())
        group.totals[at]?.add(each.sum, Number(each.count), each.min, each.max);
    }
  }

  /** By time, and then by each `by`. With neither there is always one, as in SQL. */
  rows(): Value[][] {
    if (!this.options.everyMs && this.#dimensions.length === 0) this.#groupFor(0, []);
    return [...this.#groups.values()].sort(compareGroups).map(({ startMs, by, count, totals }) => [
      ...(this.options.everyMs ? [this.zone.isoText(startMs)] : []),
      ...by,
      ...this.#outputs.map(({ name, field }) => {
        const own = totals[this.#fields.indexOf(field)] as Totals;
        return own.count === 0 ? null : name === "avg" ? own.sum / own.count : own[name];
      }),
      ...(this.#hasCount ? [count] : []),
    ]);
  }

  /** How many messages were added up, and for each field how many of them lack it. */
  lacking(): {
    readonly messages: number;
    readonly numbers: Map<string, number>;
    readonly groupedBy: Map<string, number>;
  } {
    const total = (part: (group: Group) => number): number =>
      [...this.#groups.values()].reduce((sum, group) => sum + part(group), 0);
    const counted = (names: readonly string[], part: (group: Group, at: number) => number): Map<string, number> =>
      new Map(
        names
          .map((name, at): [string, number] => [name, total((group) => part(group, at))])
          .filter(([, count]) => count > 0),
      );
    return {
      messages: total(({ count }) => count),
      numbers: counted(this.#fields, ({ count, totals }, at) => count - (totals[at]?.count ?? 0)),
      groupedBy: counted(
        this.#dimensions.map(({ name }) => name),
        ({ count, by }, at) => (by[at] === null ? count : 0),
      ),
    };
  }

  #groupFor(startMs: number, by: readonly string[]): Group {
    const key = [startMs, ...by].join("\n");
    const group = this.#groups.get(key) ?? {
      startMs,
      by: by.map(valueIn),
      count: 0,
      totals: this.#fields.map(() => new Totals()),
    };
    this.#groups.set(key, group);
    return group;
  }
}

function dimensionOf(text: string): Dimension {
  if (text === "node") return { name: text, fallback: ({ name }) => name };
  if (text === "wire" || text === "key" || text === "producer")
    return { name: text, asked: { source: { case: text, value: true } } };
  const [, kind, name = ""] = /^(?:(field|label):)?(.*)$/s.exec(text) ?? [];
  if (!name) throw invalid(`grouping by ${quote(text)}`, "needs a name");
  return {
    name,
    ...(kind !== "label" && { asked: { source: { case: "field", value: name } } }),
    ...(kind !== "field" && {
      fallback: ({ labels = {} }) => (Object.hasOwn(labels, name) ? labels[name] : undefined),
    }),
  };
}

/** An object or an array stays JSON text. */
function valueIn(json: string): Value {
  if (/^-?\d+$/.test(json)) return Number.isSafeInteger(Number(json)) ? Number(json) : cellFromText(json);
  try {
    const value = JSON.parse(json) as Value;
    return typeof value === "object" ? json : value;
  } catch {
    return json || null;
  }
}

/** As SQLite orders values: NULL, then numbers, then text. */
function compareGroups(a: Group, b: Group): number {
  const rank = (value: Value): number => (value === null ? 0 : typeof value === "string" ? 2 : 1);
  if (a.startMs !== b.startMs) return a.startMs - b.startMs;
  const at = a.by.findIndex((value, index) => value !== b.by[index]);
  const first = a.by[at] ?? null;
  const second = b.by[at] ?? null;
  return at < 0 ? 0 : rank(first) - rank(second) || ((first ?? 0) < (second ?? 0) ? -1 : 1);
}
