// Parsers for the flags that take a time. All use the grammar of base/times.ts.

import { InvalidArgumentError, Option } from "commander";
import type { TimeZone } from "../../base/time-zone.js";
import { hasAmbiguousMonth, momentIn, spanMsIn } from "../../base/times.js";

const yearMs = 365.25 * 86_400_000;
const spanForms = "A length of time is written like 30s, 90m, 1h30m, 7d or 2w.";

/** Undefined if it is no length of time. */
function checkedSpanMs(text: string): number | undefined {
  // Elsewhere "6M" is half a year, and taken as minutes it would let retention remove nearly everything.
  if (hasAmbiguousMonth(text))
    throw new InvalidArgumentError(
      '"M" could be minutes or months. Write m for minutes, and months as days, like 180d.',
    );
  const ms = spanMsIn(text);
  // That is well within what a Date can be moved by.
  if ((ms ?? 0) > 1000 * yearMs) throw new InvalidArgumentError("A length of time is at most 1,000 years.");
  return ms;
}

/** A length of time, in milliseconds. */
export function parseSpan(text: string): number {
  const ms = checkedSpanMs(text);
  if (!ms) throw new InvalidArgumentError(spanForms);
  return ms;
}

/** As `parseSpan`, for a flag to which 0 means something. */
export function parseSpanOrZero(text: string): number {
  return text.trim() === "0" || checkedSpanMs(text) === 0 ? 0 : parseSpan(text);
}

/** A length of time, in the whole seconds that the API takes. */
export function parseDuration(text: string): number {
  return wholeSeconds(parseSpan(text));
}

/** When something is to end, as seconds from now: a length of time, or a moment. */
export function parseExpiry(text: string): number {
  const now = new Date();
  const ms = checkedSpanMs(text) ?? parseMoment(text, now).getTime() - now.getTime();
  if (ms <= 0) throw new InvalidArgumentError("That is not in the future.");
  return wholeSeconds(ms);
}

/** It rounds down, so that nothing lasts longer than was asked. To the API 0 would mean its default. */
function wholeSeconds(ms: number): number {
  if (ms < 1000 || ms > 100 * yearMs) throw new InvalidArgumentError("It must be between a second and 100 years.");
  return Math.floor(ms / 1000);
}

/** A moment as people type it, in this machine's time zone unless it names one. A length of time means that long ago. */
export function parseMoment(text: string, now = new Date(), zone?: TimeZone): Date {
  checkedSpanMs(text.trim().replace(/^([-+]|in\s+)|\s+ago$/gi, ""));
  const moment = momentIn(text, now, zone);
  if (moment) return moment;
  throw new InvalidArgumentError(
    "A time is written like 90m, yesterday, 09:30, 2026-12-01, 2026-12-01T09:30 or 2026-12-01T09:30+01:00.",
  );
}

/** As `parseMoment`, in milliseconds since 1970. To the API 0 would mean no time at all. */
export function parseTime(text: string): number {
  return Math.max(1, parseMoment(text).getTime());
}

export interface RetryFlag {
  /** In seconds. */
  readonly retry?: number;
}

export const defaultRetrySeconds = 300;

export function retryOption(): Option {
  return new Option("--retry <duration>", "how long to wait for a lost node, or 0 (default: 5m)").argParser(
    (text) => parseSpanOrZero(text) / 1000,
  );
}
