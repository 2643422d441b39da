import type { VNode } from "preact";
import { useWidth } from "../hooks.js";

export type Point = readonly [timeMs: number, value: number];

const height = 220;
const left = 56;
const top = 10;
const bottom = 24;

/** Round values that enclose a range. */
function ticksFor(low: number, high: number): number[] {
  const span = high - low || Math.abs(high) || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = power * ([1, 2, 5].find((factor) => span / (power * factor) <= 5) ?? 10);
  const first = Math.floor(low / step);
  const last = Math.ceil(high / step);
  return Array.from({ length: Math.min(8, Math.max(2, last - first + 1)) || 2 }, (_, index) => (first + index) * step);
}

/** A line through numbers, evenly spaced: messages often come in bursts. */
export function Chart({ points, label }: { readonly points: readonly Point[]; readonly label: string }): VNode {
  const [ref, width] = useWidth();
  const values = points.map(([, value]) => value);
  const low = Math.min(...values);
  const high = Math.max(...values);
  const ticks = ticksFor(low, high);
  const from = ticks[0] ?? 0;
  const to = ticks.at(-1) ?? 1;
  const xOf = (index: number): number => left + (index * (width - left - 4)) / (points.length - 1);
  const yOf = (value: number): number => top + ((to - value) * (height - top - bottom)) / (to - from);
  const timeAt = (index: number): string => new Date(points.at(index)?.[0] ?? 0).toLocaleTimeString();
  const format = new Intl.NumberFormat(undefined, { notation: "compact", maximumSignificantDigits: 5 }).format;
  return (
    <div ref={ref}>
      <svg
        class="chart"
        height={height}
        role="img"
        aria-label={`${label}: ${points.length} values from ${low} to ${high}, the last ${values.at(-1)}`}
      >
        {ticks.map((tick) => (
          <g key={tick} transform={`translate(0 ${yOf(tick)})`}>
            <line class="grid" x1={left} x2={width} />
            <text x={left - 8} y="4" text-anchor="end">
              {format(tick)}
            </text>
          </g>
        ))}
        <polyline class="series" points={values.map((value, index) => `${xOf(index)},${yOf(value)}`).join(" ")} />
        <text x={left} y={height - 4}>
          {timeAt(0)}
        </text>
        <text x={width} y={height - 4} text-anchor="end">
          {timeAt(-1)}
        </text>
      </svg>
    </div>
  );
}
