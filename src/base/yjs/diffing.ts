// Finds what became of each part of a value.
import { diffArrays } from "diff";
import stableStringify from "json-stable-stringify";
import { childOf, type Json, type Key, sameJson } from "../json/values.js";

/** Finding the shortest difference costs the square of its length. A longer one is treated as one change. */
const maxEditLength = 1000;
const maxShift = 16;
/** Each level of arrays can double the cost of a comparison. */
const maxSimilarityDepth = 4;

/** One step of a diff: `kept` stays, then `removed` is replaced by `added`. */
interface Step<T> {
  readonly kept: readonly T[];
  readonly removed: readonly T[];
  readonly added: readonly T[];
}

/** The old elements from `from` to `fromEnd` are replaced by the new ones from `to` to `toEnd`. */
export interface Hunk {
  readonly from: number;
  readonly fromEnd: number;
  readonly to: number;
  readonly toEnd: number;
  /** From a new element's index to that of the old element that it was edited from. Pairs keep their order. */
  readonly pairs: ReadonlyMap<number, number>;
}

/** Equal for values that are the same JSON. */
export function tokenOf(value: Json): string {
  return stableStringify(value) as string;
}

/** Where two arrays differ. An old element that `hasHiddenParts` is worth a closer search for its changed form. */
export function hunksBetween(
  before: readonly Json[],
  after: readonly Json[],
  hasHiddenParts: (index: number) => boolean,
): Hunk[] {
  const tokensBefore = before.map(tokenOf);
  const tokensAfter = after.map(tokenOf);
  const steps = stepsBetween(tokensBefore, tokensAfter);
  const removed = new Set(steps.flatMap((step) => step.removed));
  const added = new Set(steps.flatMap((step) => step.added));
  // An element that has only moved is not an edit of another.
  const mayPair = (old: number, index: number): boolean =>
    !(typeof before[old] === "object" || hasHiddenParts(old)) ||
    !(added.has(tokensBefore[old] as string) || removed.has(tokensAfter[index] as string));
  const score = (old: number, index: number): number =>
    mayPair(old, index) ? similarity(before[old], after[index], hasHiddenParts(old)) : 0;

  let fromEnd = 0;
  let toEnd = 0;
  return steps.map((step) => {
    const from = fromEnd + step.kept.length;
    const to = toEnd + step.kept.length;
    fromEnd = from + step.removed.length;
    toEnd = to + step.added.length;
    const pairs = new Map<number, number>();
    let next = from;
    for (let index = to; index < toEnd && next < fromEnd; index++) {
      // Where as many come as go, each is the same element changed. Otherwise only similarity can tell.
      const isShifted = fromEnd - from !== toEnd - to;
      const old = isShifted ? best(next, fromEnd, (each) => score(each, index)) : from + index - to;
      if (old === undefined || !mayPair(old, index)) continue;
      if (isShifted && best(index, toEnd, (each) => score(old, each)) !== index) continue;
      pairs.set(index, old);
      next = old + 1;
    }
    return { from, fromEnd, to, toEnd, pairs };
  });
}

/** Of the next few indexes, the first with the highest score above 0. */
function best(start: number, end: number, scoreOf: (index: number) => number): number | undefined {
  const scores = Array.from({ length: Math.min(end - start, maxShift) }, (_, offset) => scoreOf(start + offset));
  const highest = Math.max(0, ...scores);
  return highest > 0 ? start + scores.indexOf(highest) : undefined;
}

function childrenOf(value: Json | undefined): [Key, Json][] {
  if (typeof value !== "object" || value === null) return [];
  return Array.isArray(value) ? [...value.entries()] : Object.entries(value);
}

/** The mean score of two containers' children. An insertion shifts elements, so they are also matched from the end. */
function meanOverChildren(
  before: Json | undefined,
  after: Json | undefined,
  scoreOf: (old: Json, child: Json | undefined) => number,
): number {
  const children = childrenOf(before);
  const count = childrenOf(after).length;
  let sum = 0;
  for (const [key, old] of children) {
    const isShifted = typeof key === "number" && count !== children.length;
    const fromEnd = isShifted ? scoreOf(old, childOf(after, key - children.length)) : 0;
    sum += Math.max(scoreOf(old, childOf(after, key)), fromEnd);
  }
  return sum && sum / Math.max(children.length, count);
}

/** From 0 to 1. With `byCharacter`, two strings are alike if they have half of their characters in common. */
export function similarity(before: Json | undefined, after: Json | undefined, byCharacter: boolean, depth = 0): number {
  if (sameJson(before, after)) return 1;
  if (byCharacter && typeof before === "string" && typeof after === "string") {
    const { head, tail } = commonEnds(before, after);
    const share = (head + tail) / Math.max(before.length, after.length);
    return share >= 0.5 ? share : 0;
  }
  if (depth >= maxSimilarityDepth) return 0;
  return meanOverChildren(before, after, (old, child) => similarity(old, child, byCharacter, depth + 1));
}

export function commonEnds<T>(before: ArrayLike<T>, after: ArrayLike<T>): { head: number; tail: number } {
  const most = Math.min(before.length, after.length);
  let head = 0;
  let tail = 0;
  while (head < most && before[head] === after[head]) head++;
  while (head + tail < most && before[before.length - 1 - tail] === after[after.length - 1 - tail]) tail++;
  return { head, tail };
}

export function stepsBetween<T>(before: readonly T[], after: readonly T[]): Step<T>[] {
  const { head, tail } = commonEnds(before, after);
  const removed = before.slice(head, before.length - tail);
  const added = after.slice(head, after.length - tail);
  const runs = removed.length > 0 && added.length > 0 ? diffArrays(removed, added, { maxEditLength }) : undefined;
  if (!runs) return [{ kept: before.slice(0, head), removed, added }];
  let step = { kept: before.slice(0, head), removed: [] as T[], added: [] as T[] };
  const steps = [step];
  for (const run of runs) {
    if (run.added) step.added = run.value;
    else if (run.removed) step.removed = run.value;
    else {
      step = { kept: run.value, removed: [], added: [] };
      steps.push(step);
    }
  }
  return steps;
}
