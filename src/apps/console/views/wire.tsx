import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { isObject, type Json } from "../../../base/json/values.js";
import { bytesText, printable } from "../../../base/text.js";
import { MessageAPI } from "../../../client/browser/index.js";
import { Badge, Button, Form, Head, Problem, Table, Text, When } from "../components.js";
import { throttled, useAction, useSession, useStream } from "../hooks.js";
import { Breadcrumbs } from "./breadcrumbs.js";
import { Chart, type Point } from "./chart.js";

interface Line {
  readonly key: number;
  readonly timeMs: number;
  readonly text: string;
  /** The numbers in it, by their JSON path. */
  readonly numbers: Map<string, number>;
}

const kept = 200;
const listed = 50;
const maxChars = 2000;
const maxFields = 32;
const paintMs = 100;
const utf8 = new TextDecoder("utf-8", { fatal: true });

function lineOf(key: number, timeMs: number, payload: Uint8Array): Line {
  const line = {
    key,
    timeMs,
    text: `${bytesText(payload.length)} that are not text`,
    numbers: new Map<string, number>(),
  };
  const collect = (value: Json, path: string): void => {
    if (typeof value === "number" && Number.isFinite(value) && line.numbers.size < maxFields)
      line.numbers.set(path || "value", value);
    if (isObject(value))
      for (const [name, member] of Object.entries(value)) collect(member, path ? `${path}.${name}` : name);
  };
  try {
    const text = utf8.decode(payload);
    line.text = text.length > maxChars ? `${text.slice(0, maxChars)}…` : text;
    collect(JSON.parse(text) as Json, "");
  } catch {}
  return line;
}

export function WireView({ id }: { readonly id: string }): VNode {
  const { client } = useSession();
  const [lines, setLines] = useState<Line[]>();
  const [frozen, freeze] = useState<Line[]>();
  const [chosen, choose] = useState("");
  const { run, problem } = useAction();
  const count = useRef(0);
  const broken = useStream(
    async (signal, isUp) => {
      const info = await client.service(MessageAPI).getWireInfo({ wireId: id }, { signal });
      const from = info.persistent
        ? Math.max(Number(info.firstSequence), Number(info.nextSequence) - kept, 1)
        : undefined;
      const messages = from
        ? await client.wires.consumer(id, { from, follow: true, signal })
        : await client.wires.subscribe(id, { signal });
      const latest: Line[] = [];
      const paint = throttled(paintMs, () => setLines([...latest]));
      setLines([]);
      isUp();
      for await (const message of messages) {
        const [timeMs, payload] =
          message instanceof Uint8Array ? [Date.now(), message] : [Number(message.time), message.payload];
        if (latest.push(lineOf(count.current++, timeMs, payload)) > kept) latest.shift();
        paint();
      }
    },
    [id],
  );
  const shown = frozen ?? lines;
  const fields = [...new Set(shown?.flatMap(({ numbers }) => [...numbers.keys()]))].slice(0, maxFields);
  const field = fields.includes(chosen) ? chosen : (fields[0] ?? "");
  const points = (shown ?? []).flatMap(({ timeMs, numbers }): Point[] =>
    numbers.has(field) ? [[timeMs, numbers.get(field) as number]] : [],
  );
  const publish = ({ message = "" }: Record<string, string>, form: HTMLFormElement): Promise<void> =>
    run(async () => {
      const publisher = await client.wires.publisher(id);
      await publisher.publish(message);
      await publisher.close();
      form.reset();
    });
  return (
    <>
      <Head title={<Breadcrumbs view="wire" id={id} />}>
        {lines && !broken && <Badge tone={frozen ? "warn" : "good"}>{frozen ? "paused" : "live"}</Badge>}
        <Button onClick={() => freeze(frozen ? undefined : lines)}>{frozen ? "Go on" : "Pause"}</Button>
      </Head>
      <Problem of={problem || broken} />
      {points.length > 1 && (
        <section class="card">
          <div class="head">
            <h2>
              <Text of={field} /> <span class="value">{points.at(-1)?.[1]}</span>
            </h2>
            {fields.length > 1 && (
              <select
                aria-label="Field to chart"
                value={field}
                onChange={({ currentTarget }) => choose(currentTarget.value)}
              >
                {fields.map((name) => (
                  <option key={name} value={name}>
                    {printable(name)}
                  </option>
                ))}
              </select>
            )}
          </div>
          <Chart points={points} label={field} />
        </section>
      )}
      <Form class="row" onSubmit={publish}>
        <input
          class="grow"
          name="message"
          aria-label="Message"
          placeholder="A message to publish"
          required
          autocomplete="off"
        />
        <button type="submit">Publish</button>
      </Form>
      <div class="card">
        <Table
          items={shown?.slice(-listed).reverse()}
          empty="Waiting for a message."
          keyOf={({ key }) => String(key)}
          columns={{
            "Time.": ({ timeMs }) => <When ms={timeMs} seconds />,
            "Message, newest first": ({ text }) => (
              <code>
                <Text of={text} />
              </code>
            ),
          }}
        />
      </div>
    </>
  );
}
