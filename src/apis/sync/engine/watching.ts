import { type Limits, overLimit } from "../../../base/limits.js";
import { failureOf } from "./failures.js";
import type { Events, Failure, PathEvent } from "./messages.js";

/** JSON by path. */
export type Matches = Map<string, string>;

/** What each of the remaining paths still gets, once those before it have used up an edit's time. */
const spareMs = 5;

/**
 * Looks at each watched path before and after a change, and tells the difference. All paths share one budget of time
 * and one of bytes. If they overrun it, those that took more than their share fail, and the others go on.
 */
export function eventsAround(
  watched: readonly string[],
  limits: Limits,
  look: (path: string, limits: Limits) => Matches,
  change: () => void,
): Events {
  const budget = { ms: 2 * limits.maxCheckMs, bytes: 2 * limits.maxDocumentJsonBytes };
  const total = { ms: 0, bytes: 0 };
  const costs = watched.map(() => ({ ms: 0, bytes: 0 }));
  const isOver = (): boolean => total.ms > budget.ms || total.bytes > budget.bytes;
  const spare = { ...limits, maxCheckMs: spareMs, maxDocumentJsonBytes: Math.floor(budget.bytes / watched.length) };
  const tooCostly = (): Failure =>
    failureOf(
      overLimit("the document's watched paths cost too much together, and this one most", limits, "maxCheckMs"),
    );

  function measured(path: string, index: number): Matches | Failure {
    const startMs = performance.now();
    const isSpare = isOver();
    const spent = { ms: 0, bytes: 0 };
    try {
      const matches = look(path, isSpare ? spare : limits);
      for (const [match, json] of matches) spent.bytes += match.length + json.length;
      return matches;
    } catch (error) {
      return isSpare ? tooCostly() : failureOf(error);
    } finally {
      spent.ms = performance.now() - startMs;
      for (const sum of [total, costs[index] ?? total]) {
        sum.ms += spent.ms;
        sum.bytes += spent.bytes;
      }
    }
  }

  const before = watched.map(measured);
  change();
  const after = watched.map((path, index) => (before[index] instanceof Map ? measured(path, index) : before[index]));
  const all: Events = new Map();
  for (const [index, path] of watched.entries()) {
    const was = before[index] as Matches;
    const is = after[index] as Matches | Failure;
    const { ms, bytes } = costs[index] ?? total;
    const isGreedy = isOver() && (ms * watched.length > budget.ms || bytes * watched.length > budget.bytes);
    const events = !(is instanceof Map) ? is : isGreedy ? tooCostly() : eventsBetween(was, is);
    if (!Array.isArray(events) || events.length > 0) all.set(path, events);
  }
  return all;
}

/** Deletions come first, in reverse order, so that each index is still right when it is applied. */
function eventsBetween(was: Matches, is: Matches): PathEvent[] {
  const events: PathEvent[] = [];
  for (const [path, previous] of [...was].reverse()) if (!is.has(path)) events.push({ path, value: "", previous });
  for (const [path, value] of is)
    if (was.get(path) !== value) events.push({ path, value, previous: was.get(path) ?? "" });
  return events;
}

export function bytesOf(events: PathEvent[] | Failure): number {
  if (!Array.isArray(events)) return 0;
  return events.reduce((sum, { path, value, previous }) => sum + path.length + value.length + previous.length, 0);
}
