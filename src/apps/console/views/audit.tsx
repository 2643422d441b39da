import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { collect } from "../../../base/async/collect.js";
import { AdminAPI, VoltAPI } from "../../../client/browser/index.js";
import { Badge, Button, Head, Problem, ShortId, Table, Text, type Tone, When } from "../components.js";
import { useLoaded, useSession } from "../hooks.js";

const tones: Record<string, Tone> = { join: "good", grant: "good", privileged: "warn", secret: "warn", refusal: "bad" };
const pageSize = 100;

export function AuditView(): VNode {
  const { client } = useSession();
  const [event, setEvent] = useState("");
  const [limit, setLimit] = useState(pageSize);
  // Reading it is itself an entry, so it loads only when asked to.
  const log = useLoaded(
    async (signal) => {
      const entries = await collect(client.service(AdminAPI).readAudit({ event, limit }, { signal }));
      const { identity } = await client.service(VoltAPI).getIdentities({}, { signal });
      return {
        entries: entries.sort((a, b) => Number(b.sequence - a.sequence)),
        names: new Map(identity.map(({ resource }) => [resource?.id, resource?.name])),
      };
    },
    [event, limit],
  );
  return (
    <>
      <Head title="Audit log">
        <select aria-label="Kind of event" onChange={({ currentTarget }) => setEvent(currentTarget.value)}>
          <option value="">All events</option>
          {Object.keys(tones).map((name) => (
            <option key={name}>{name}</option>
          ))}
        </select>
        <Button onClick={log.reload}>Refresh</Button>
      </Head>
      <Problem of={log.problem} />
      {(log.value || !log.problem) && (
        <div class="card">
          <Table
            items={log.value?.entries}
            empty="Nothing of that kind has happened."
            keyOf={({ sequence }) => String(sequence)}
            columns={{
              "Time.": ({ time }) => <When ms={time} seconds />,
              "Event.": (entry) => <Badge tone={tones[entry.event] ?? "quiet"}>{entry.event}</Badge>,
              Who: ({ actor }) =>
                actor ? (
                  <>
                    <Text of={log.value?.names.get(actor) ?? ""} /> <ShortId of={actor} />
                  </>
                ) : (
                  <span class="quiet">unauthenticated</span>
                ),
              What: ({ detail }) => <Text of={detail} />,
            }}
          />
        </div>
      )}
      {log.value?.entries.length === limit && (
        <div class="row">
          <Button onClick={() => setLimit(limit + pageSize)}>Show older entries</Button>
        </div>
      )}
    </>
  );
}
