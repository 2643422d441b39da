import type { VNode } from "preact";
import { bytesText, printable } from "../../../base/text.js";
import {
  type AttachedNode,
  type GetStatusResponse,
  MeshAPI,
  type Uplink,
  UplinkState,
} from "../../../client/browser/index.js";
import { Badge, Head, Problem, Table, Text, type Tone } from "../components.js";
import { useLoaded, useSession, useWidth } from "../hooks.js";

/** Another node, and the link to it. */
interface Neighbour {
  readonly id: string;
  readonly name: string;
  readonly isRelay: boolean;
  readonly state: string;
  readonly tone: Tone;
  readonly detail: string;
  readonly traffic: string;
  readonly problem: string;
}

const states: Partial<Record<UplinkState, [string, Tone]>> = {
  [UplinkState.IN_USE]: ["in use", "good"],
  [UplinkState.STANDBY]: ["standby", "good"],
  [UplinkState.PROBATION]: ["recovering", "warn"],
  [UplinkState.DOWN]: ["down", "bad"],
};
const boxWidth = 150;
const boxHeight = 46;
const gap = 12;
const rowHeight = 130;

const trafficOf = ({ sentBytes, receivedBytes }: Uplink | AttachedNode): string =>
  `${bytesText(sentBytes)} sent, ${bytesText(receivedBytes)} received`;

function neighboursIn({ uplinks, nodes, lost }: GetStatusResponse): Neighbour[] {
  const relays = uplinks.map((uplink): Neighbour => {
    const [state, tone] = states[uplink.state] ?? ["off", "quiet"];
    const { targetId: id = "", name = "", connected } = uplink.connection ?? {};
    const detail =
      connected && uplink.roundTripMs ? `${uplink.roundTripMs.toFixed(uplink.roundTripMs < 10 ? 1 : 0)} ms` : "";
    return {
      id,
      name,
      isRelay: true,
      state,
      tone,
      detail,
      traffic: trafficOf(uplink),
      problem: connected ? "" : uplink.lastError,
    };
  });
  const attached = nodes.map((node): Neighbour => {
    const { id = "", displayName: name = "", via = [] } = node.endpoint ?? {};
    const [state, detail] =
      via.length > 0
        ? ["behind a relay", ""]
        : ["attached", `${node.tunnels} ${node.tunnels === 1 ? "tunnel" : "tunnels"}`];
    return {
      id,
      name,
      isRelay: false,
      state,
      tone: "good",
      detail,
      traffic: via.length > 0 ? "" : trafficOf(node),
      problem: "",
    };
  });
  const gone = lost.map(({ id, name, time }): Neighbour => {
    const traffic = `none since ${new Date(Number(time)).toLocaleString(undefined, { dateStyle: "short", timeStyle: "short" })}`;
    return { id, name, isRelay: false, state: "lost", tone: "bad", detail: "", traffic, problem: "" };
  });
  return [...relays, ...gone, ...attached];
}

function Box({ x, y, name, note, tone }: { x: number; y: number; name: string; note: string; tone?: Tone }): VNode {
  const chars = [...printable(name)];
  return (
    <g transform={`translate(${x} ${y})`} text-anchor="middle" class={tone ?? "quiet"}>
      <rect
        class={tone ? "box" : "box self"}
        x={-boxWidth / 2}
        y={-boxHeight / 2}
        width={boxWidth}
        height={boxHeight}
        rx="8"
      />
      <text class="name" y="-3">
        {chars.length > 17 ? `${chars.slice(0, 16).join("")}…` : chars.join("")}
      </text>
      <text class="state" y="14">
        {note}
      </text>
    </g>
  );
}

/** The node's relays above it, and the nodes that it relays for below. */
function Picture({ name, neighbours }: { readonly name: string; readonly neighbours: readonly Neighbour[] }): VNode {
  const [ref, width] = useWidth();
  const maxDrawn = Math.max(1, Math.floor(width / (boxWidth + gap)));
  const rows = [true, false].map((isRelay) => neighbours.filter((each) => each.isRelay === isRelay).slice(0, maxDrawn));
  const middle = boxHeight / 2 + 2 + (rows[0]?.length ? rowHeight : 0);
  const placed = rows.flatMap((row, below) =>
    row.map((each, index) => ({
      ...each,
      x: ((index + 0.5) * width) / row.length,
      y: middle + (below ? rowHeight : -rowHeight),
    })),
  );
  const height = middle + (rows[1]?.length ? rowHeight : 0) + boxHeight / 2 + 2;
  return (
    <div ref={ref}>
      <svg
        class="mesh"
        height={height}
        role="img"
        aria-label="The node and its links. The table below has all of them."
      >
        {placed.map(({ id, isRelay, tone, x, y }) => (
          <path
            key={id + isRelay}
            class={`link ${tone}`}
            d={`M${width / 2} ${middle} C${width / 2} ${(middle + y) / 2} ${x} ${(middle + y) / 2} ${x} ${y}`}
          />
        ))}
        {placed.map((each) => (
          <Box key={each.id + each.isRelay} {...each} note={[each.state, each.detail].filter(Boolean).join(" · ")} />
        ))}
        <Box
          x={width / 2}
          y={middle}
          name={name}
          note={placed.length < neighbours.length ? `${placed.length} of its ${neighbours.length} links` : "this node"}
        />
      </svg>
    </div>
  );
}

export function MeshView(): VNode {
  const { client } = useSession();
  const { value: status, problem } = useLoaded((signal) => client.service(MeshAPI).getStatus({}, { signal }), [], {
    everyMs: 2000,
  });
  const neighbours = status && neighboursIn(status);
  return (
    <>
      <Head title="Mesh">
        {status?.hasRelay && <Badge tone="quiet">{status.relayOpen ? "open relay" : "closed relay"}</Badge>}
      </Head>
      <Problem of={problem} />
      {neighbours && (
        <>
          <div class="card">
            <Picture name={status.name} neighbours={neighbours} />
          </div>
          <div class="card">
            <Table
              items={neighbours}
              empty="This node uses no relay, and relays for no other. The command “voltmesh relay add” attaches it to one."
              keyOf={({ id, isRelay }) => id + isRelay}
              columns={{
                Node: (each) => (
                  <>
                    <Text of={each.name} />
                    <div class="mono quiet">
                      <Text of={each.id} />
                    </div>
                    {each.problem && (
                      <div class="bad small">
                        <Text of={each.problem} />
                      </div>
                    )}
                  </>
                ),
                "Role.": ({ isRelay }) => <span class="quiet">{isRelay ? "its relay" : "relayed by it"}</span>,
                "Link.": ({ state, tone, detail }) => (
                  <>
                    <Badge tone={tone}>{state}</Badge> <span class="quiet">{detail}</span>
                  </>
                ),
                "Traffic.": ({ traffic }) => <span class="quiet">{traffic}</span>,
              }}
            />
          </div>
        </>
      )}
    </>
  );
}
