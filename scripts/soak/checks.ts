// One check for each promise of docs/security.md. Each gives what in a history breaks it.
import { type History, initial, type Kind, type Read, type Write } from "./history.js";

type Recorded = Pick<History, "writes" | "reads" | "pairs" | "delivered" | "surprises">;
type Judge = (writes: readonly Write[], reads: readonly Read[]) => Iterable<string>;

export const checks = {
  resourcesKeepWrites: forEachKey("resource", oneValueAtATime),
  filesAreWholeAndCurrent: forEachKey("file", oneValueAtATime),
  documentsKeepWrites: forEachKey("path", oneValueAtATime),
  secretsKeepWrites: forEachKey("secret", oneValueAtATime),
  revokedStaysRevoked: forEachKey("share", oneValueAtATime),
  wiresHaveEachMessageOnce: forEachKey("message", eachOnceInOrder),
  appendsStay: forEachKey("append", eachOnceInOrder),
  editsStay: forEachKey("edit", eachOnce),
  databasesKeepTransactions: forEachKey("row", eachOnceInOrder),
  batchesAreAtomic: ({ pairs }) =>
    pairs
      .filter(([a = 0, b = 0, again = 0]) => a === again && a !== b)
      .map(([a, b]) => `one has batch ${a}, and the other ${b}`),
  consumersMissNothing: ({ writes, delivered }) =>
    writes
      .filter(({ kind, value, endMs }) => kind === "message" && Number.isFinite(endMs) && !delivered.has(value))
      .map(({ value }) => `message ${value} was never delivered`),
  failuresAreHonest: ({ surprises }) => surprises,
} satisfies Record<string, (history: Recorded) => string[]>;

function forEachKey(kind: Kind, judge: Judge): (history: Pick<Recorded, "writes" | "reads">) => string[] {
  return (history) => {
    const writes = byKey(kind, history.writes);
    const reads = byKey(kind, history.reads);
    if (reads.size === 0) return [`no ${kind} was ever read`];
    return [...reads].flatMap(([key, some]) =>
      [...judge(writes.get(key) ?? [], some)].map((text) => `${key}: ${text}`),
    );
  };
}

function byKey<T extends Write | Read>(kind: Kind, all: readonly T[]): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const each of all) {
    if (each.kind === kind) (groups.get(each.key) ?? groups.set(each.key, []).get(each.key))?.push(each);
  }
  return groups;
}

/**
 * Linearizability, by Gibbons and Korach's test for a register whose values are all different. A value must have been
 * current from the earliest end of the calls that wrote or read it until their latest start, or if those are the other
 * way round, at some moment between. No two values can be current at once.
 */
function* oneValueAtATime(writes: readonly Write[], reads: readonly Read[]): Iterable<string> {
  const all = [{ value: initial, startMs: -2, endMs: -1 }, ...writes];
  const zones = new Map(
    all.map(({ value, startMs, endMs }) => [value, { value, startMs, fromMs: endMs, untilMs: startMs }]),
  );
  for (const {
    values: [value = ""],
    startMs,
    endMs,
  } of reads) {
    const zone = zones.get(value);
    if (!zone || endMs < zone.startMs) yield `${value} was read, and had not been written`;
    else {
      zone.fromMs = Math.min(zone.fromMs, endMs);
      zone.untilMs = Math.max(zone.untilMs, startMs);
    }
  }
  // A zone clashes with one that begins before its latest start and lasts beyond its earliest end.
  const sorted = [...zones.values()]
    .filter(({ fromMs }) => Number.isFinite(fromMs))
    .sort((a, b) => a.fromMs - b.fromMs);
  const stretches = sorted.filter(({ fromMs, untilMs }) => fromMs < untilMs);
  let first = 0;
  for (const zone of sorted) {
    while ((stretches[first]?.untilMs ?? Number.POSITIVE_INFINITY) <= zone.fromMs) first++;
    const other = stretches[first];
    if (other && other !== zone && other.fromMs < zone.untilMs)
      yield `${other.value} was read after ${zone.value} had replaced it`;
  }
}

function* eachOnce(writes: readonly Write[], reads: readonly Read[]): Iterable<string> {
  const begun = new Map(writes.map(({ value, startMs }) => [value, startMs]));
  for (const { values, startMs, endMs } of reads) {
    const seen = new Set<string>();
    for (const value of values) {
      if (!((begun.get(value) ?? Number.NaN) < endMs)) yield `${value} is there, and had not been written`;
      if (seen.has(value)) yield `${value} is there twice`;
      seen.add(value);
    }
    for (const write of writes)
      if (write.endMs < startMs && !seen.has(write.value)) yield `${write.value} was acknowledged, and is gone`;
  }
}

function* eachOnceInOrder(writes: readonly Write[], reads: readonly Read[]): Iterable<string> {
  yield* eachOnce(writes, reads);
  const byValue = new Map(writes.map((write) => [write.value, write]));
  for (const { values } of reads) {
    let latest: Write | undefined;
    for (const write of values.flatMap((value) => byValue.get(value) ?? [])) {
      if (latest && write.endMs < latest.startMs)
        yield `${write.value} is behind ${latest.value}, which was sent later`;
      if (!latest || write.startMs > latest.startMs) latest = write;
    }
  }
}
