// The one grammar of times: durations such as "1h30m", and moments such as "yesterday 09:00" or "2026-12-01T09:30Z".

import type { TimeZone } from "./time-zone.js";

const unitMs: Partial<Record<string, number>> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  w: 604_800_000,
};
const spanPart =
  /(\d{1,9}(?:\.\d+)?)\s*(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:eeks?)?)(?![a-z])\s*/gy;
const calendar =
  /^(?:(\d{4})-(\d\d?)-(\d\d?))?(?:(?:^|[t ]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$/;
const namedDays = ["yesterday", "today", "tomorrow"];

export function hasAmbiguousMonth(text: string): boolean {
  return /\d\s*M(?![a-z])/.test(text) && !/\d\s*M[IS]/.test(text);
}

/** Undefined unless it is like "90m", "1h30m" or "2 days". */
export function spanMsIn(given: string): number | undefined {
  const text = given.trim().toLowerCase();
  const parts = [...text.matchAll(spanPart)];
  if (parts.length === 0 || parts.map(([whole]) => whole).join("") !== text) return undefined;
  return Math.round(
    parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (unitMs[unit] ?? unitMs[unit.charAt(0)] ?? 0), 0),
  );
}

/**
 * Undefined unless it is a moment. A duration means that long ago, and after "in" or "+" that far ahead.
 * One that names no zone is in `local`, or else in this machine's.
 */
export function momentIn(given: string, now: Date, local?: TimeZone): Date | undefined {
  const text = given.trim().toLowerCase();
  const ahead = /^(?:\+|in\s+)(.*)$/s.exec(text)?.[1];
  const spanMs = text === "now" ? 0 : spanMsIn(ahead ?? text.replace(/^-|\s+ago$/g, ""));
  if (spanMs !== undefined) return new Date(now.getTime() + (ahead ? spanMs : -spanMs));
  const dated = text.replace(/^[a-z]+/, (word) => (namedDays.includes(word) ? dateOf(word, now, local) : word));
  return onCalendar(dated, now, local) ?? withOtherSuffix(given.trim());
}

/** A date that a program wrote, in milliseconds since 1970, or NaN. One that names no zone is in UTC. */
export function parseTimestamp(given: string): number {
  const text = given.toLowerCase();
  const [, year, , , , , , , zone] = calendar.exec(text) ?? [];
  return (year ? onCalendar(zone ? text : `${text}z`, new Date(0))?.getTime() : undefined) ?? Number.NaN;
}

function dateOf(namedDay: string, now: Date, local: TimeZone | undefined): string {
  const day = new Date(now.getTime() + offsetAt(now, local));
  day.setUTCDate(day.getUTCDate() + namedDays.indexOf(namedDay) - 1);
  return day.toISOString().slice(0, 10);
}

function offsetAt(now: Date, local: TimeZone | undefined): number {
  return local ? local.offsetAt(now.getTime()) : -now.getTimezoneOffset() * 60_000;
}

/** A date and a time with an ending that only Date.parse knows, such as "PM", "EST" or "GMT+0100". */
function withOtherSuffix(text: string): Date | undefined {
  const [, date = ""] = /^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d/.exec(text) ?? [];
  const moment = new Date(text);
  return Number.isNaN(parseTimestamp(date) + moment.getTime()) ? undefined : moment;
}

/** Date.parse would take a lone date as UTC, and 30 February as a day in March. */
function onCalendar(text: string, now: Date, local?: TimeZone): Date | undefined {
  const [, year, month, day, hour, minute = "0", second = "0", fraction = "0", zone] = calendar.exec(text) ?? [];
  if (!year && !hour) return undefined;
  const [, sign = "+", zoneHours = "0", zoneMinutes = "0"] = /^([+-])(\d\d):?(\d\d)?$/.exec(zone ?? "") ?? [];
  const offsetMs = zone
    ? Number(`${sign}1`) * (60 * Number(zoneHours) + Number(zoneMinutes)) * 60_000
    : offsetAt(now, local);
  const today = new Date(now.getTime() + offsetMs);
  const date = year
    ? [Number(year), Number(month) - 1, Number(day)]
    : [today.getUTCFullYear(), today.getUTCMonth(), today.getUTCDate()];
  const parts = [
    ...date,
    Number(hour ?? 0),
    Number(minute),
    Number(second),
    Number(fraction.padEnd(3, "0").slice(0, 3)),
  ] as [number, number, number, number, number, number, number];
  const asUtc = new Date(Date.UTC(...parts));
  const readBack = [
    asUtc.getUTCFullYear(),
    asUtc.getUTCMonth(),
    asUtc.getUTCDate(),
    asUtc.getUTCHours(),
    asUtc.getUTCMinutes(),
  ];
  if (readBack.some((value, index) => value !== parts[index]) || Number(zoneHours) > 14 || Number(zoneMinutes) > 59)
    return undefined;
  if (zone) return new Date(asUtc.getTime() - offsetMs);
  return local ? new Date(local.momentOf(asUtc.getTime())) : new Date(...parts);
}
