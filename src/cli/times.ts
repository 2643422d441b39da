import { InvalidArgumentError } from "commander";

const unitMs: Partial<Record<string, number>> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  w: 604_800_000,
};
/** Well within what a Date can be moved by. */
const maxSpanMs = 1000 * 365.25 * 86_400_000;
const spanPart =
  /(\d{1,9}(?:\.\d+)?)\s*(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:eeks?)?)(?![a-z])\s*/gy;
const calendar =
  /^(?:(\d{4})-(\d\d?)-(\d\d?))?(?:(?:^|[t ]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$/;

/** Elsewhere "6M" is half a year, and taken as minutes it would let retention remove nearly everything. */
function lowered(text: string): string {
  if (/\d\s*M(?![a-z])/.test(text) && !/\d\s*M[IS]/.test(text))
    throw new InvalidArgumentError(
      '"M" could be minutes or months. Write m for minutes, and months as days, like 180d.',
    );
  return text.trim().toLowerCase();
}

/** Undefined unless it is like "90m", "1h30m" or "2 days". */
function spanMs(text: string): number | undefined {
  const parts = [...text.matchAll(spanPart)];
  if (parts.length === 0 || parts.map(([whole]) => whole).join("") !== text) return undefined;
  const ms = Math.round(
    parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (unitMs[unit] ?? unitMs[unit.charAt(0)] ?? 0), 0),
  );
  if (ms > maxSpanMs) throw new InvalidArgumentError("A length of time is at most 1,000 years.");
  return ms;
}

/** A length of time, in milliseconds. */
export function parseSpan(text: string): number {
  const ms = spanMs(lowered(text));
  if (!ms) throw new InvalidArgumentError("A length of time is written like 30s, 90m, 1h30m, 7d or 2w.");
  return ms;
}

/** A moment as people type it, in this machine's time zone unless it names one. A length of time means that long ago. */
export function parseMoment(given: string, now = new Date()): Date {
  const text = lowered(given);
  const agoMs = text === "now" ? 0 : spanMs(text.replace(/^-|\s+ago$/g, ""));
  if (agoMs !== undefined) return new Date(now.getTime() - agoMs);
  const daysAgo = ["today", "yesterday"].indexOf(text);
  if (daysAgo >= 0) return new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo);
  const moment = onCalendar(text, now);
  if (moment) return moment;
  throw new InvalidArgumentError(
    "A time is written like 90m, yesterday, 09:30, 2026-12-01, 2026-12-01T09:30 or 2026-12-01T09:30+01:00.",
  );
}

/** Date.parse would take a lone date as UTC, and 30 February as a day in March. */
function onCalendar(text: string, now: Date): Date | undefined {
  const [, year, month, day, hour, minute = "0", second = "0", fraction = "0", zone] = calendar.exec(text) ?? [];
  if (!year && !hour) return undefined;
  const [, sign = "+", zoneHours = "0", zoneMinutes = "0"] = /^([+-])(\d\d):?(\d\d)?$/.exec(zone ?? "") ?? [];
  const offsetMs =
    (zone ? Number(`${sign}1`) * (60 * Number(zoneHours) + Number(zoneMinutes)) : -now.getTimezoneOffset()) * 60_000;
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
  return zone ? new Date(asUtc.getTime() - offsetMs) : new Date(...parts);
}
