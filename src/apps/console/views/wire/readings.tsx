// A wire's numbers over time. The node adds up those of a persistent wire, so only the points travel.

import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { MessageAPI, type VoltClient } from "../../../../client/browser/index.js";
import { Choice, Problem, Text } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import { Chart, type Plot, type Point, stepFor } from "./chart.js";
import { type Line, maxFields, type Page } from "./messages.js";

type Split = "none" | "producer" | "key";

const hourMs = 3_600_000;
const spansMs = { "15m": hourMs / 4, "1h": hourMs, "1d": 24 * hourMs, "7d": 168 * hourMs, all: 0 };
const ranges = [
  ["15m", "Last 15 minutes"],
  ["1h", "Last hour"],
  ["1d", "Last day"],
  ["7d", "Last week"],
  ["all", "All time"],
] as const;
const splits = [
  ["none", "One series"],
  ["producer", "By device"],
  ["key", "By key"],
] as const;
const maxPoints = 400;
const refreshMs = 2000;
/** With more messages than this, the chart begins with the last day. */
const maxAtFirst = 200_000n;

/** Times and counters are numbers too, but not what anyone wants to see first. */
function isReading(field: string, lines: readonly Line[]): boolean {
  const isTimeOrCount = /(^|[._])(t|ts|time|timestamp|date|epoch|at|id|seq|sequence|index)$/i.test(field);
  return !isTimeOrCount && !lines.every(({ numbers }) => (numbers.get(field) ?? Number.POSITIVE_INFINITY) > 1e9);
}

function usualSplit(lines: readonly Line[]): Split {
  const differs = (name: "producer" | "key"): boolean => new Set(lines.map((line) => line[name])).size > 1;
  return differs("producer") ? "producer" : differs("key") ? "key" : "none";
}

async function aggregated(
  client: VoltClient,
  wireId: string,
  field: string,
  split: Split,
  spanMs: number,
  signal: AbortSignal,
): Promise<Plot> {
  const api = client.service(MessageAPI);
  const { firstTime, lastTime } = await api.getWireInfo({ wireId }, { signal });
  const toMs = spanMs ? Math.max(Date.now(), Number(lastTime)) : Number(lastTime);
  const since = spanMs ? toMs - spanMs : Number(firstTime);
  const stepMs = stepFor(toMs - since, maxPoints);
  const by = split === "none" ? [] : [{ source: { case: split, value: true } }];
  const request = {
    wireId: [wireId],
    since: BigInt(since),
    aggregation: { fields: [field], by, everyMs: BigInt(stepMs) },
  };
  const series = new Map<string, Point[]>();
  for await (const { groups } of api.queryWires(request, { signal })) {
    for (const {
      by: [json],
      start,
      fields: [totals],
    } of groups) {
      const name = json ? String(JSON.parse(json)) : "";
      if (!totals?.count) continue;
      if (!series.has(name)) series.set(name, []);
      series.get(name)?.push([Number(start), totals.sum / Number(totals.count)]);
    }
  }
  for (const points of series.values()) points.sort(([a], [b]) => a - b);
  return { series, fromMs: since - (since % stepMs), toMs, stepMs };
}

function asSeen(lines: readonly Line[], field: string): Plot {
  const points = lines.flatMap(({ timeMs, numbers }): Point[] =>
    numbers.has(field) ? [[timeMs, numbers.get(field) as number]] : [],
  );
  return { series: new Map([["", points]]), fromMs: points[0]?.[0] ?? 0, toMs: points.at(-1)?.[0] ?? 0, stepMs: 1000 };
}

export function Readings({
  page: { info, lines },
  isPaused,
}: {
  readonly page: Page;
  readonly isPaused: boolean;
}): VNode | null {
  const { client } = useSession();
  const [chosenField, chooseField] = useState("");
  const [chosenSplit, chooseSplit] = useState<Split>();
  const [range, setRange] = useState<keyof typeof spansMs>(
    info.nextSequence - info.firstSequence > maxAtFirst ? "1d" : "all",
  );
  const seen = lines.flatMap(({ numbers }) => [...numbers.keys()]);
  const fields = [...new Set([...(chosenField ? [chosenField] : []), ...seen])].slice(0, maxFields).sort();
  const field =
    chosenField || (seen.find((each, at) => seen.indexOf(each) === at && isReading(each, lines)) ?? seen[0] ?? "");
  const split = chosenSplit ?? usualSplit(lines);
  const stored = useLoaded(
    async (signal) =>
      info.persistent && field ? aggregated(client, info.wireId, field, split, spansMs[range], signal) : undefined,
    [field, split, range, isPaused],
    isPaused ? {} : { everyMs: refreshMs },
  );
  if (!field) return null;
  const plot = info.persistent ? stored.value : asSeen(lines, field);
  const labelOf = (name: string): string => (name === "." ? "value" : name);
  return (
    <section class="card stack">
      <div class="head">
        <h2>
          <Text of={labelOf(field)} />{" "}
          <span class="value">{lines.findLast(({ numbers }) => numbers.has(field))?.numbers.get(field)}</span>
        </h2>
        <div class="row">
          {fields.length > 1 && (
            <Choice
              label="Field to chart"
              value={field}
              options={fields.map((name) => [name, labelOf(name)])}
              onChoice={chooseField}
            />
          )}
          {info.persistent && <Choice<Split> label="Series" value={split} options={splits} onChoice={chooseSplit} />}
          {info.persistent && <Choice label="Range" value={range} options={ranges} onChoice={setRange} />}
        </div>
      </div>
      <Problem of={stored.problem} />
      {plot?.series.size ? (
        <Chart plot={plot} label={labelOf(field)} />
      ) : (
        !stored.problem && <p class="empty">{plot ? "There is no reading in this range." : "Loading…"}</p>
      )}
    </section>
  );
}
