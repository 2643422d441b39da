import { Counter, Gauge, Registry } from "prom-client";
import { Code, hasCode } from "../../../base/errors.js";
import { FleetAPI, type FleetMember } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type GetStatusResponse, MeshAPI } from "../../../gen/voltmesh/v1/mesh_api_pb.js";
import { allows, sendBody } from "../answers.js";
import type { PageRequest } from "../server.js";
import { bucketSeconds, type CallCounts, type Counts } from "./call-counts.js";
import { InProcessClient } from "./in-process-client.js";
import type { WebParts } from "./parts.js";

type Sample = [value: number | bigint, labels?: Record<string, string>];

/** /metrics, in Prometheus's format: for this machine, and for whoever may see the node's status. */
export async function serveMetrics(
  parts: WebParts,
  calls: CallCounts,
  openCalls: number,
  { response, info, signal }: PageRequest,
): Promise<void> {
  if (!allows(response, "GET", "HEAD")) return;
  const credentials = info.credentials();
  const client = info.isLocal && !credentials.token ? parts.asOwner() : new InProcessClient(parts, credentials);
  const registry = present(await client.service(MeshAPI).getStatus({ thisMemberOnly: true }, { signal }), openCalls);
  const counts = [...calls.values()];
  addCalls(
    registry,
    "voltmesh",
    counts.filter(({ serviceName }) => serviceName === undefined),
  );
  addCalls(
    registry,
    "voltmesh_service",
    counts.filter(({ serviceName }) => serviceName !== undefined),
  );
  const fleet = await client
    .service(FleetAPI)
    .listFleetMembers({ ownFleetOnly: true }, { signal })
    .catch(unlessNoFleet);
  if (fleet) addDevices(registry, fleet.members);
  await sendBody(response, 200, Buffer.from(await registry.metrics()), { "content-type": registry.contentType });
}

function unlessNoFleet(error: unknown): undefined {
  if (!hasCode(error, Code.FailedPrecondition)) throw error;
  return undefined;
}

/** A device that has been retired or has left has no series, so that no alert fires for it. */
function addDevices(registry: Registry, members: readonly FleetMember[]): void {
  const figures: [name: string, help: string, of: (device: FleetMember) => number][] = [
    ["online", "Whether the device is connected to the controller.", ({ online }) => Number(online)],
    ["last_seen_timestamp_seconds", "When it last reported.", ({ lastSeen }) => Number(lastSeen) / 1000],
    [
      "behind",
      "Whether it lacks the latest rules or a push, or has messages to send.",
      ({ behind }) => Number(behind.length > 0),
    ],
    [
      "queued_messages",
      "Waiting to be collected, as last reported.",
      ({ progress }) => progress.reduce((sum, { queued }) => sum + Number(queued), 0),
    ],
  ];
  const devices = members.filter(({ kind, state }) => kind === "device" && state !== "retired" && state !== "left");
  for (const [name, help, of] of figures) {
    const gauge = new Gauge({
      name: `voltmesh_fleet_device_${name}`,
      help,
      labelNames: ["device", "id"],
      registers: [registry],
    });
    for (const device of devices) gauge.set({ device: device.name, id: device.id }, of(device));
  }
}

function addCalls(registry: Registry, prefix: string, calls: readonly Counts[]): void {
  const ended = new Counter({
    name: `${prefix}_calls_total`,
    help: "Calls that have ended.",
    labelNames: ["service", "method", "code"],
    registers: [registry],
  });
  const times = {
    name: `${prefix}_call_seconds`,
    help: "How long unary calls took.",
    type: "histogram",
    values: [] as object[],
  };
  for (const { method, serviceName: service, byCode, byBucket, seconds } of calls) {
    const { name, parent, methodKind } = method;
    const labels =
      service === undefined ? { method: `${parent.name}.${name}` } : { service, method: `${parent.typeName}/${name}` };
    for (const [code, count] of byCode.entries())
      if (count) ended.inc({ ...labels, code: code ? Code[code] : "OK" }, count);
    if (methodKind !== "unary") continue;
    const add = (part: string, value: number, more = {}): number =>
      times.values.push({ metricName: `${times.name}_${part}`, labels: { ...labels, ...more }, value });
    let total = 0;
    for (const [index, most] of bucketSeconds.entries()) {
      total += byBucket[index] ?? 0;
      add("bucket", total, { le: Number.isFinite(most) ? most : "+Inf" });
    }
    add("sum", seconds);
    add("count", total);
  }
  registry.registerMetric({ ...times, get: () => times } as never);
}

function present({ uplinks, nodes, storage }: GetStatusResponse, openCalls: number): Registry {
  const registry = new Registry();
  const { user, system } = process.cpuUsage();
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
    ["voltmesh_damaged_reads_total", "Reads that met damaged file content.", [[storage?.damagedReads ?? 0]]],
    ["voltmesh_check_faults", "Found by the last check.", [[storage?.faultCount ?? 0]]],
    ["voltmesh_check_timestamp_seconds", "When that ended, or 0.", [[Number(storage?.checkTime ?? 0) / 1000]]],
    ["voltmesh_encryption_pending", "Whether earlier data is still being encrypted.", [[Number(storage?.converting)]]],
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
