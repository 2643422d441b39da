import { invalid, quote } from "./errors.js";

const hourMs = 3_600_000;
const dayMs = 24 * hourMs;
/** 1970 began on a Thursday. */
const firstMondayMs = 4 * dayMs;
const maxCachedHours = 100_000;

/** A zone's clocks. A "wall time" is what they show, as milliseconds since they showed 1970. */
export class TimeZone {
  readonly #format: Intl.DateTimeFormat;
  readonly #offsets = new Map<number, number>();

  constructor(readonly name: string) {
    try {
      this.#format = new Intl.DateTimeFormat("en-US", { timeZone: name, timeZoneName: "longOffset" });
    } catch {
      throw invalid("the time zone", `is ${quote(name)}, but must be like UTC or Europe/Berlin`);
    }
  }

  /** How far its clocks are ahead of UTC at a moment. */
  offsetAt(ms: number): number {
    const hour = Math.floor(ms / hourMs);
    const offset = this.#offsetAtHour(hour);
    return offset === this.#offsetAtHour(hour + 1) ? offset : this.#lookUp(ms);
  }

  /** The first moment with this wall time. For one that the clocks skip, the moment at which they do. */
  momentOf(wallMs: number): number {
    const offsets = [this.offsetAt(wallMs - dayMs), this.offsetAt(wallMs + dayMs)];
    let early = wallMs - Math.max(...offsets);
    let late = wallMs - Math.min(...offsets);
    if (early + this.offsetAt(early) === wallMs) return early;
    if (late - 1 + this.offsetAt(late - 1) < wallMs) return late;
    while (late - early > 1) {
      const middle = Math.floor((early + late) / 2);
      if (middle + this.offsetAt(middle) < wallMs) early = middle;
      else late = middle;
    }
    return late;
  }

  /** When the interval that holds a moment began. A day is 23 or 25 hours long when the clocks change. */
  intervalStart(ms: number, everyMs: number): number {
    const wallMs = ms + this.offsetAt(ms);
    const intoMs = (((wallMs - firstMondayMs) % everyMs) + everyMs) % everyMs;
    // A short interval that the clocks repeat is two, so that each is as long as the others.
    const isWhole = everyMs <= hourMs && this.offsetAt(ms - intoMs) >= wallMs - ms;
    return isWhole ? ms - intoMs : this.momentOf(wallMs - intoMs);
  }

  /** Such as "2026-03-29T03:00:00+02:00". */
  isoText(ms: number): string {
    const minutes = Math.round(this.offsetAt(ms) / 60_000);
    const wall = new Date(ms + minutes * 60_000).toISOString().replace(/(\.000)?Z$/, "");
    const offset = new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16);
    return wall + (minutes === 0 ? "Z" : `${minutes < 0 ? "-" : "+"}${offset}`);
  }

  #offsetAtHour(hour: number): number {
    let offset = this.#offsets.get(hour);
    if (offset === undefined) {
      if (this.#offsets.size >= maxCachedHours) this.#offsets.clear();
      offset = this.#lookUp(hour * hourMs);
      this.#offsets.set(hour, offset);
    }
    return offset;
  }

  #lookUp(ms: number): number {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(this.#format.format(ms)) ?? [];
    return (sign === "-" ? -1000 : 1000) * (3600 * Number(hours) + 60 * Number(minutes) + Number(seconds));
  }
}

/** Intervals must line up with midnight. */
export function checkInterval(everyMs: number): void {
  if (dayMs % everyMs === 0 || (everyMs % dayMs === 0 && everyMs <= 366 * dayMs)) return;
  throw invalid("the interval", "must divide a day evenly, as 15m or 6h does, or be whole days up to a year");
}
