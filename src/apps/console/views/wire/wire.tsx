import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { bytesText } from "../../../../base/text.js";
import { Button, Form } from "../../actions.js";
import { Badge, Head, Problem, Table, Text, When } from "../../components.js";
import { useRight, useSession } from "../../hooks.js";
import { countOf } from "../../wording.js";
import { Breadcrumbs } from "../breadcrumbs.js";
import { type Line, type Page, pageSize, useMessages } from "./messages.js";
import { Readings } from "./readings.js";

function Paging({
  page: { info, lines },
  isLatest,
  goTo,
}: {
  readonly page: Page;
  readonly isLatest: boolean;
  goTo(from: number | Date | undefined): void;
}): VNode {
  const first = Math.max(1, Number(info.firstSequence));
  const next = Number(info.nextSequence);
  const start = lines[0]?.sequence ?? next;
  const end = lines.at(-1)?.sequence ?? next - 1;
  return (
    <div class="row">
      <span class="grow quiet">
        {countOf(Math.max(0, next - first), "message")}, {bytesText(info.bytes)}
      </span>
      <Button disabled={start <= first} onClick={() => goTo(first)}>
        Start
      </Button>
      <Button disabled={start <= first} onClick={() => goTo(Math.max(first, start - pageSize))}>
        Older
      </Button>
      <Button disabled={isLatest} onClick={() => goTo(end + pageSize >= next ? undefined : end + 1)}>
        Newer
      </Button>
      <Button disabled={isLatest} onClick={() => goTo(undefined)}>
        Latest
      </Button>
      <Form class="row" onSubmit={({ time = "" }) => goTo(new Date(time))}>
        <input type="datetime-local" step={1} name="time" aria-label="Time to go to" required />
        <button type="submit">Go</button>
      </Form>
    </div>
  );
}

export function WireView({ id }: { readonly id: string }): VNode {
  const { client, isOnline } = useSession();
  const [from, setFrom] = useState<number | Date>();
  const [frozen, freeze] = useState<Page>();
  const { page: current, problem } = useMessages(id, from);
  const mayPublish = useRight(id, "publish");
  const page = frozen ?? current;
  const isLatest = from === undefined && !frozen;
  function goTo(place: number | Date | undefined): void {
    freeze(undefined);
    setFrom(place);
  }
  async function publish({ message = "" }: Record<string, string>, form: HTMLFormElement): Promise<void> {
    const publisher = await client.wires.publisher(id);
    await publisher.publish(message);
    await publisher.close();
    form.reset();
  }
  const hasSource = page?.lines.some(({ key, producer }) => key || producer);
  return (
    <>
      <Head title={<Breadcrumbs view="wire" id={id} />}>
        {page && !problem && isOnline && (
          <Badge tone={isLatest ? "good" : "warn"}>{isLatest ? "live" : frozen ? "paused" : "earlier"}</Badge>
        )}
        {from === undefined && (
          <Button onClick={() => freeze(frozen ? undefined : current)}>{frozen ? "Go on" : "Pause"}</Button>
        )}
      </Head>
      <Problem of={problem} />
      {page && !problem && <Readings page={page} isPaused={frozen !== undefined} />}
      {mayPublish && (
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
      )}
      {!problem && (
        <div class="card stack">
          {page?.info.persistent && <Paging page={page} isLatest={isLatest} goTo={goTo} />}
          <Table<Line>
            items={page?.lines.slice(-pageSize).reverse()}
            empty={isLatest ? "Waiting for a message." : "There is no message from then on."}
            keyOf={({ sequence }) => String(sequence)}
            columns={{
              ...(page?.info.persistent && {
                "Number.": ({ sequence }) => <span class="quiet">{sequence.toLocaleString()}</span>,
              }),
              "Time.": ({ timeMs }) => <When ms={timeMs} seconds />,
              ...(hasSource && {
                From: ({ key, producer }) => (
                  <span class="quiet">
                    <Text of={[producer, key].filter(Boolean).join(" · ")} />
                  </span>
                ),
              }),
              "Message, newest first": ({ text }) => (
                <code>
                  <Text of={text} />
                </code>
              ),
            }}
          />
        </div>
      )}
    </>
  );
}
