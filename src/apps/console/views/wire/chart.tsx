import type { VNode } from "preact";
import { Text } from "../../components.js";
import { useWidth } from "../../hooks.js";

export type Point = readonly [timeMs: number, value: number];

export interface Plot {
  /** By name. Each has its points in order. */
  readonly series: ReadonlyMap<string, readonly Point[]>;
  readonly fromMs: number;
  readonly toMs: number;
  /** Points cannot be told apart more finely than this. */
  readonly stepMs: number;
}

const height = 240;
const top = 10;
const bottom = 24;
const charWidth = 7;
const maxSeries = 24;
const colors = 6;
const dayMs = 86_400_000;
/** Each divides a day, or is whole days. */
const stepsMs = [0.01, 0.1, 1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 10_800, 21_600, 43_200]
  .map((seconds) => 1000 * seconds)
  .concat([1, 2, 7, 30, 91, 365].map((days) => days * dayMs));

/** The shortest round interval of which the span has at most so many. */
export function stepFor(spanMs: number, count: number): number {
  return stepsMs.find((stepMs) => spanMs / stepMs <= count) ?? 365 * dayMs;
}

/** Round values that enclose a range, each with as many digits as tell it from the next. */
function valueTicks(low: number, high: number): [value: number, text: string][] {
  const span = Math.max(high - low, 1e-12 * Math.abs(high), high === low ? Math.abs(high) / 10 : 0) || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = power * ([1, 2, 5].find((factor) => span / (power * factor) <= 5) ?? 10);
  const first = Math.floor(low / step);
  const count = Math.min(8, Math.max(2, Math.ceil(high / step) - first + 1)) || 2;
  const size = Math.max(Math.abs(low), Math.abs(high), step);
  const digits = Math.min(21, Math.max(1, Math.floor(Math.log10(size)) - Math.floor(Math.log10(step)) + 2)) || 3;
  const notation = size >= 1e15 || size < 1e-5 ? "scientific" : "standard";
  const { format } = new Intl.NumberFormat(undefined, { notation, maximumSignificantDigits: digits });
  return Array.from({ length: count }, (_, index) => [(first + index) * step, format((first + index) * step)]);
}

function timeTicks(fromMs: number, toMs: number, count: number): [timeMs: number, text: string][] {
  const stepMs = Math.max(1000, stepFor(toMs - fromMs, count));
  const ticks: [number, string][] = [];
  const offsetMs = 60_000 * new Date(fromMs).getTimezoneOffset();
  for (let ms = Math.ceil((fromMs - offsetMs) / stepMs) * stepMs + offsetMs; ms <= toMs; ms += stepMs) {
    const isDay = (ms - offsetMs) % dayMs === 0;
    // Noon, so that a change of the clocks since the start moves no date.
    const text = isDay
      ? new Date(ms + dayMs / 2).toLocaleDateString(undefined, {
          month: "short",
          ...(stepMs > 30 * dayMs ? { year: "numeric" } : { day: "numeric" }),
        })
      : new Date(ms).toLocaleTimeString(undefined, { timeStyle: stepMs < 60_000 ? "medium" : "short" });
    ticks.push([ms, text]);
  }
  return ticks;
}

/** The stretches between gaps. A gap is a silence several times as long as the usual one. */
function stretchesOf(points: readonly Point[], stepMs: number): Point[][] {
  const pauses = points.slice(1).map(([timeMs], at) => timeMs - (points[at] as Point)[0]);
  const usualMs = Math.max(stepMs, pauses.toSorted((a, b) => a - b)[(pauses.length - 1) >> 1] ?? 0);
  const stretches: Point[][] = [];
  for (const [at, point] of points.entries()) {
    if (at === 0 || (pauses[at - 1] as number) > 4 * usualMs) stretches.push([]);
    stretches.at(-1)?.push(point);
  }
  return stretches;
}

export function Chart({ plot, label }: { readonly plot: Plot; readonly label: string }): VNode {
  const [ref, width] = useWidth();
  const series = [...plot.series]
    .sort(([a], [b]) => a.localeCompare(b, undefined, { numeric: true }))
    .slice(0, maxSeries);
  const values = series.flatMap(([, points]) => points.map(([, value]) => value));
  const low = Math.min(...values);
  const high = Math.max(...values);
  const ticks = valueTicks(low, high);
  const from = ticks[0]?.[0] ?? 0;
  const to = ticks.at(-1)?.[0] ?? 1;
  const left = 12 + charWidth * Math.max(...ticks.map(([, text]) => text.length));
  const fromMs = Math.min(plot.fromMs, plot.toMs - 2000);
  const toMs = plot.toMs;
  const xOf = (timeMs: number): number => left + ((timeMs - fromMs) * (width - left - 4)) / (toMs - fromMs);
  const yOf = (value: number): number => top + ((to - value) * (height - top - bottom)) / (to - from);
  const pointsOf = (stretch: readonly Point[]): string =>
    stretch.map(([timeMs, value]) => `${xOf(timeMs)},${yOf(value)}`).join(" ");
  return (
    <div ref={ref}>
      <svg
        class="chart"
        height={height}
        role="img"
        aria-label={`${label}: ${values.length} values from ${low} to ${high}`}
      >
        {ticks.map(([value, text]) => (
          <g key={value} transform={`translate(0 ${yOf(value)})`}>
            <line class="grid" x1={left} x2={width} />
            <text class="value-tick" x={left - 8} y="4" text-anchor="end">
              {text}
            </text>
          </g>
        ))}
        {timeTicks(fromMs, toMs, Math.max(2, (width - left) / 110)).map(([timeMs, text]) => (
          <g key={timeMs} transform={`translate(${xOf(timeMs)} 0)`}>
            <line class="grid" y1={top} y2={height - bottom + 4} />
            <text y={height - 4} text-anchor={xOf(timeMs) > width - 40 ? "end" : "middle"}>
              {text}
            </text>
          </g>
        ))}
        {series.flatMap(([name, points], index) =>
          stretchesOf(points, plot.stepMs).map((stretch) => (
            <polyline
              key={`${name} ${stretch[0]?.[0]}`}
              class={`series color-${index % colors}${stretch.length === 1 ? " dots" : ""}`}
              stroke-dasharray={index < colors ? undefined : `${2 * Math.floor(index / colors)} 4`}
              points={pointsOf(stretch.length === 1 ? [...stretch, ...stretch] : stretch)}
            />
          )),
        )}
      </svg>
      {series.length > 1 && (
        <div class="row legend small">
          {series.map(([name], index) => (
            <span key={name} class={`color-${index % colors}`}>
              {index < colors ? "━" : "┅"} <Text of={name || "none"} />
            </span>
          ))}
          {plot.series.size > maxSeries && (
            <span class="quiet">and {plot.series.size - maxSeries} more, which are not drawn</span>
          )}
        </div>
      )}
    </div>
  );
}
