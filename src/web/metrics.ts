import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { Code } from "../errors.js";
import { type GetStatusResponse, MeshAPI } from "../gen/voltmesh/v1/mesh_api_pb.js";
import { allows, sendBody } from "../transports/http/answers.js";
import type { Page } from "../transports/http/server.js";
import { Inside } from "./inside.js";
import type { WebParts } from "./parts.js";

type Sample = [value: number | bigint, labels?: Record<string, string>];

/** /metrics, in Prometheus's format: for this machine, and for whoever may see the node's status. */
export function metricsPage(parts: WebParts, openCalls: () => number): Page {
  const lasting = new Registry();
  const registers = [lasting];
  const calls = new Counter({
    name: "voltmesh_calls_total",
    help: "Calls that have ended.",
    labelNames: ["method", "code"],
    registers,
  });
  const seconds = new Histogram({
    ...{ name: "voltmesh_call_seconds", help: "How long unary calls took.", labelNames: ["method"], registers },
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
  });
  parts.dispatcher.onServed = ({ name, parent, methodKind }, code, ms) => {
    const method = `${parent.name}.${name}`;
    calls.inc({ method, code: code ? Code[code] : "OK" });
    if (methodKind === "unary") seconds.observe({ method }, ms / 1000);
  };

  return {
    async serve({ response, visitor, signal }) {
      if (!allows(response, "GET", "HEAD")) return;
      const credentials = visitor.credentials();
      const inside = visitor.isLocal && !credentials.token ? parts.asOwner() : new Inside(parts, credentials);
      const registry = Registry.merge([
        lasting,
        present(await inside.service(MeshAPI).getStatus({}, { signal }), openCalls()),
      ]);
      await sendBody(response, 200, Buffer.from(await registry.metrics()), { "content-type": registry.contentType });
    },
  };
}

function present({ uplinks, nodes }: GetStatusResponse, openCalls: number): Registry {
  const [registry, { user, system }] = [new Registry(), process.cpuUsage()];
  const perUplink = (figure: (uplink: (typeof uplinks)[number]) => number | bigint): Sample[] =>
    uplinks.map((uplink) => [figure(uplink), { relay: uplink.connection?.targetId ?? "" }]);
  const figures: [name: string, help: string, samples: Sample[]][] = [
    ["voltmesh_open_calls", "Calls in progress.", [[openCalls]]],
    ["voltmesh_attached_nodes", "Nodes that this one relays for.", [[nodes.length]]],
    [
      "voltmesh_relayed_tunnels",
      "Tunnels that are open to those.",
      [[nodes.reduce((sum, node) => sum + node.tunnels, 0)]],
    ],
    [
      "voltmesh_uplink_up",
      "Whether the node is attached to a relay.",
      perUplink(({ connection }) => Number(connection?.connected)),
    ],
    ["voltmesh_uplink_round_trip_seconds", "Of the last probe.", perUplink(({ roundTripMs }) => roundTripMs / 1000)],
    ["voltmesh_uplink_sent_bytes_total", "Sent in tunnels.", perUplink(({ sentBytes }) => sentBytes)],
    ["voltmesh_uplink_received_bytes_total", "Received in tunnels.", perUplink(({ receivedBytes }) => receivedBytes)],
    ["process_resident_memory_bytes", "Resident memory.", [[process.memoryUsage.rss()]]],
    ["process_cpu_seconds_total", "User and system time.", [[(user + system) / 1e6]]],
  ];
  for (const [name, help, samples] of figures) {
    const options = { name, help, labelNames: ["relay"], registers: [registry] };
    const metric = name.endsWith("_total") ? new Counter(options) : new Gauge(options);
    for (const [value, labels = {}] of samples) metric.inc(labels, Number(value));
  }
  return registry;
}
