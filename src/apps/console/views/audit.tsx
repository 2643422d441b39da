import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { collect } from "../../../base/async/collect.js";
import { AdminAPI, type ReadAuditResponse, VoltAPI, type VoltClient } from "../../../client/browser/index.js";
import { Button } from "../actions.js";
import { Badge, Choice, Head, Problem, ShortId, Table, Text, type Tone, When } from "../components.js";
import { useLoaded, useSession } from "../hooks.js";
import { verbOf } from "../wording.js";

const events: [event: string, text: string][] = [
  ["", "All events"],
  ["join", "Joining"],
  ["grant", "Changes of access"],
  ["privileged", "Administration"],
  ["secret", "Secrets"],
  ["database", "Databases"],
  ["refusal", "Refusals"],
];
const badges: Partial<Record<string, [text: string, tone: Tone]>> = {
  join: ["joining", "quiet"],
  privileged: ["admin", "warn"],
  secret: ["secret", "warn"],
  refusal: ["refused", "bad"],
};
const pageSize = 100;
const idsPerCall = 50;
const ids = /"?((?:did:volt:)?[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})"?/g;
const removals =
  /^(deleted|revoked|barred|retired|withdrew|logged out|left|took over)|^saved rule \S+ which denies| to (revoked|rejected)$/;

/** The node files all changes of access under one event, whichever way they go. */
function badgeOf({ event, detail }: ReadAuditResponse): [text: string, tone: Tone] {
  if (event !== "grant") return badges[event] ?? [event, "quiet"];
  if (removals.test(detail)) return ["removed", "warn"];
  return /^(made|issued|allowed|gave|saved rule)| to live$/.test(detail) ? ["granted", "good"] : ["changed", "quiet"];
}

function inWords(detail: string, names: ReadonlyMap<string, string>): string {
  // An administrative call is recorded by its method's name alone.
  if (/^[A-Z][a-z]+[A-Z]\w+$/.test(detail))
    return `asked to ${detail.replace(/(?<=[a-z])(?=[A-Z])/g, " ").toLowerCase()}`;
  return detail
    .replace(/the session \S+ vouched/, "another session vouched")
    .replace(
      /^(saved|deleted) rule \S+ which (permits|denies|asks for) (\S+)(.*?) for (\S+) on /,
      (_, did, how, action, extra, who) => {
        const may = how === "permits" ? "may" : how === "denies" ? "may not" : "asks to";
        return `${did === "saved" ? "set" : "removed"} the rule that ${who} ${may} ${verbOf(action)}${extra} `;
      },
    )
    .replace(
      /^set the session \S+ of (\S+) to (live|revoked|rejected)$/,
      (_, who, state) => `${state === "live" ? "approved" : state} a session of ${who}`,
    )
    .replace(ids, (whole, id: string) => (names.has(id) ? `“${names.get(id)}”` : whole));
}

async function namesIn(
  client: VoltClient,
  entries: readonly ReadAuditResponse[],
  signal: AbortSignal,
): Promise<Map<string, string>> {
  const wanted = [...new Set(entries.flatMap(({ detail }) => [...detail.matchAll(ids)].map(([, id]) => id as string)))];
  const names = new Map<string, string>();
  while (wanted.length > 0) {
    const { resource } = await client.service(VoltAPI).getResources({ id: wanted.splice(0, idsPerCall) }, { signal });
    for (const { id, name } of resource) names.set(id, name);
  }
  return names;
}

export function AuditView(): VNode {
  const { client } = useSession();
  const [event, setEvent] = useState("");
  const [limit, setLimit] = useState(pageSize);
  // Reading it is itself an entry, so it loads only when asked to.
  const log = useLoaded(
    async (signal) => {
      const entries = await collect(client.service(AdminAPI).readAudit({ event, limit }, { signal }));
      const names = await namesIn(client, entries, signal);
      return entries
        .sort((a, b) => Number(b.sequence - a.sequence))
        .map((entry) => ({ ...entry, badge: badgeOf(entry), words: inWords(entry.detail, names) }));
    },
    [event, limit],
  );
  return (
    <>
      <Head title="Audit log">
        <Choice label="Kind of event" value={event} options={events} onChoice={setEvent} />
        <Button onClick={log.reload}>Refresh</Button>
      </Head>
      <Problem of={log.problem} />
      {!log.problem && (
        <div class="card">
          <Table
            items={log.value}
            empty="Nothing of that kind has happened."
            keyOf={({ sequence }) => String(sequence)}
            columns={{
              "Time.": ({ time }) => <When ms={time} seconds />,
              "Event.": ({ badge: [text, tone] }) => <Badge tone={tone}>{text}</Badge>,
              "Who.": ({ actor, actorName }) =>
                actor ? (
                  <>
                    <Text of={actorName.slice(0, 24)} /> <ShortId of={actor} />
                  </>
                ) : (
                  <span class="quiet">unauthenticated</span>
                ),
              What: ({ detail, words }) => (
                <span title={detail}>
                  <Text of={words} />
                </span>
              ),
            }}
          />
        </div>
      )}
      {log.value?.length === limit && (
        <div class="row">
          <Button onClick={() => setLimit(limit + pageSize)}>Load older entries</Button>
        </div>
      )}
    </>
  );
}
