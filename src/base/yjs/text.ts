// Makes a Y.Text equal to a string, word by word, and keeps the formatting and embeds that the string does not show.
import type * as Y from "yjs";
import { commonEnds, stepsBetween } from "./diffing.js";

const words = /[\p{L}\p{N}\p{M}]{1,64}|./gsu;

/** A run of characters with one format, or an embed. */
export interface TextSpan {
  readonly insert: unknown;
  readonly attributes?: object;
}

/** Offsets are in the string, in which an embed has no length. */
interface Replacement {
  readonly start: number;
  readonly end: number;
  readonly added: string;
}

export function assignText(text: Y.Text, value: string): void {
  const replacements = replacementsBetween(text.toString(), value);
  if (replacements.length === 0) return;
  const runs = runsOf(text);
  // From the back, so that one change does not move the next.
  let last = runs.length - 1;
  for (const { start, end, added } of replacements.reverse()) {
    while (last >= 0 && (runs[last] as PlacedRun).start >= Math.max(end, start + 1)) last--;
    const first = runs[last];
    if (start === end) {
      // It takes the format of what is before it, as typing does.
      text.insert(first && start < first.end ? first.position + start - first.start : text.length, added);
      continue;
    }
    for (let index = last; index >= 0; index--) {
      const run = runs[index] as PlacedRun;
      const from = Math.max(start, run.start);
      const position = run.position + from - run.start;
      text.delete(position, Math.min(end, run.end) - from);
      if (run.start > start) continue;
      text.insert(position, added, { ...run.attributes });
      break;
    }
  }
}

/** A run of characters, with its offsets in the string and its position in the text, where an embed counts as one. */
interface PlacedRun {
  readonly start: number;
  readonly end: number;
  readonly position: number;
  readonly attributes: object | undefined;
}

function runsOf(text: Y.Text): PlacedRun[] {
  const runs: PlacedRun[] = [];
  let start = 0;
  let position = 0;
  for (const { insert, attributes } of text.toDelta() as TextSpan[]) {
    const length = typeof insert === "string" ? insert.length : 0;
    if (length > 0) runs.push({ start, end: start + length, position, attributes });
    start += length;
    position += length || 1;
  }
  return runs;
}

function replacementsBetween(before: string, after: string): Replacement[] {
  const unitsIn = (chars: string[], to: number): number => chars.slice(0, to).join("").length;
  const replacements: Replacement[] = [];
  let offset = 0;
  for (const step of stepsBetween<string>(before.match(words) ?? [], after.match(words) ?? [])) {
    const removed = [...step.removed.join("")];
    const added = [...step.added.join("")];
    const { head, tail } = commonEnds(removed, added);
    offset += step.kept.join("").length;
    if (removed.length + added.length > 0)
      replacements.push({
        start: offset + unitsIn(removed, head),
        end: offset + unitsIn(removed, removed.length - tail),
        added: added.slice(head, added.length - tail).join(""),
      });
    offset += unitsIn(removed, removed.length);
  }
  return replacements;
}
