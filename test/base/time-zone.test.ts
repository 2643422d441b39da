import { expect, test } from "vitest";
import { TimeZone } from "../../src/base/time-zone.js";
import { momentIn } from "../../src/base/times.js";

const hourMs = 3_600_000;

test.for([
  ["Europe/Berlin", 1, "2026-10-25T00:30Z", "2026-10-25T02:00:00+02:00"],
  ["Europe/Berlin", 1, "2026-10-25T01:30Z", "2026-10-25T02:00:00+01:00"],
  ["Europe/Berlin", 2, "2026-03-29T01:30Z", "2026-03-29T03:00:00+02:00"],
  ["Europe/Berlin", 6, "2026-10-25T04:59Z", "2026-10-25T00:00:00+02:00"],
  ["Europe/Berlin", 24, "2026-03-29T21:59Z", "2026-03-29T00:00:00+01:00"],
  ["Europe/Berlin", 168, "2026-03-29T22:00Z", "2026-03-30T00:00:00+02:00"],
  ["Asia/Kathmandu", 1, "2026-01-01T00:00Z", "2026-01-01T05:00:00+05:45"],
  ["America/Santiago", 24, "2026-09-06T12:00Z", "2026-09-06T01:00:00-03:00"],
  ["Australia/Lord_Howe", 1, "2026-10-03T15:40Z", "2026-10-04T02:30:00+11:00"],
  ["UTC", 24, "1970-01-01T05:00Z", "1970-01-01T00:00:00Z"],
])("in %s, the interval of %i hours that holds %s began at %s", ([name, hours, moment, start]) => {
  const zone = new TimeZone(name);
  expect(zone.isoText(zone.intervalStart(Date.parse(moment), hours * hourMs))).toBe(start);
});

test("a day and a time that name no zone are read in the one that is given", () => {
  const [now, zone] = [new Date("2026-03-29T22:30Z"), new TimeZone("Europe/Berlin")];
  const read = (text) => momentIn(text, now, zone).toISOString();
  expect(["yesterday", "today", "2026-07-01T09:00", "2026-07-01T09:00Z"].map(read)).toEqual([
    "2026-03-28T23:00:00.000Z",
    "2026-03-29T22:00:00.000Z",
    "2026-07-01T07:00:00.000Z",
    "2026-07-01T09:00:00.000Z",
  ]);
});
