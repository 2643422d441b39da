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
  const spans = spansOf(text);
  // From the back, so that one change does not move the next.
  let last = spans.length - 1;
  for (const { start, end, added } of replacements.reverse()) {
    while (last >= 0 && (spans[last] as PositionedSpan).start >= Math.max(end, start + 1)) last--;
    const first = spans[last];
    if (start === end) {
      // It takes the format of what is before it, as typing does.
      text.insert(first && start < first.end ? first.position + start - first.start : text.length, added);
      continue;
    }
    for (let index = last; index >= 0; index--) {
      const span = spans[index] as PositionedSpan;
      const from = Math.max(start, span.start);
      const position = span.position + from - span.start;
      text.delete(position, Math.min(end, span.end) - from);
      if (span.start > start) continue;
      text.insert(position, added, { ...span.attributes });
      break;
    }
  }
}

/** A run of characters, with its offsets in the string and its position in the text, where an embed counts as one. */
interface PositionedSpan {
  readonly start: number;
  readonly end: number;
  readonly position: number;
  readonly attributes: object | undefined;
}

function spansOf(text: Y.Text): PositionedSpan[] {
  const spans: PositionedSpan[] = [];
  let start = 0;
  let position = 0;
  for (const { insert, attributes } of text.toDelta() as TextSpan[]) {
    const length = typeof insert === "string" ? insert.length : 0;
    if (length > 0) spans.push({ start, end: start + length, position, attributes });
    start += length;
    position += length || 1;
  }
  return spans;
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
