import { unlessForbidden } from "../../base/errors.js";
import type { VoltClient } from "../../client/client.js";
import type { ClientConfig } from "../../client/config.js";
import { RelayAPI } from "../../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { OnlineStatus, type VoltEndpoint } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { ForwardAPI } from "../../gen/voltmesh/v1/forward_api_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { CliCommand } from "./command.js";
import { asDot, asTree, Graph } from "./graph.js";
import { emit, emitJson } from "./output.js";
import { stateText } from "./status.js";

export function addMeshCommand(program: CliCommand): void {
  program
    .command("mesh")
    .description("draw the node, its relays, the nodes on them or behind it, and its services")
    .option("--dot", "print Graphviz's DOT instead of a tree")
    .clientAction(async ({ client, json, file: { config } }, { dot }: { dot?: boolean }) => {
      const graph = await meshOf(client, config);
      await (json
        ? emitJson({ vertices: [...graph.vertices.values()], edges: [...graph.edges.values()] })
        : emit(dot ? asDot(graph) : asTree(graph)));
    });
}

/** As much as the caller may see. */
async function meshOf(client: VoltClient, { volt }: ClientConfig): Promise<Graph> {
  const { relaysOf } = await import("../../client/config.js");
  const api = client.service(VoltAPI);
  const [status, { hasRelay }, { resource: hosted }, { services: exposed }] = await Promise.all([
    client.service(MeshAPI).getStatus({ includePeers: true }).catch(unlessForbidden),
    api.checkCompatibility({}),
    api.discoverServices({ includeOffline: true }),
    client.service(ForwardAPI).listExposed({}),
  ]);
  const graph = new Graph();
  const self = client.nodeId;
  graph.add({
    id: self,
    name: status?.name ?? volt.display_name ?? self,
    kind: hasRelay ? "relay" : "node",
    note: "this node",
  });

  for (const uplink of status?.uplinks ?? []) {
    const { targetId: id = "", name = "", address = "" } = uplink.connection ?? {};
    graph.add({ id, name, kind: "relay", note: address });
    graph.join(id, self, `${stateText(uplink)}, cost ${uplink.cost}`);
  }
  for (const { id, address } of status ? [] : relaysOf(volt)) {
    graph.add({ id, name: address, kind: "relay", note: "" });
    graph.join(id, self, "");
  }
  for (const { connection, peers } of status?.uplinks ?? []) addEndpoints(graph, connection?.targetId ?? "", peers);
  const listed = !status && hasRelay ? (await client.service(RelayAPI).getVoltEndpoint({})).endpoint : [];
  addEndpoints(graph, self, status?.nodes.flatMap(({ endpoint }) => endpoint ?? []) ?? listed);

  for (const { id, name, onlineStatus } of hosted) {
    graph.add({ id, name, kind: "service", note: onlineStatus === OnlineStatus.ONLINE ? "online" : "offline" });
    graph.join(self, id, "");
  }
  for (const { resource: { id = "", name = "" } = {}, address } of exposed) {
    graph.add({ id, name, kind: "service", note: `TCP ${address}`.trim() });
    graph.join(self, id, "");
  }
  return graph;
}

function addEndpoints(graph: Graph, relayId: string, endpoints: readonly VoltEndpoint[]): void {
  for (const { id, displayName: name, hasRelay } of endpoints)
    graph.add({ id, name, kind: hasRelay ? "relay" : "node", note: "" });
  for (const { id, via } of endpoints) graph.join(via.findLast((hop) => graph.vertices.has(hop)) ?? relayId, id, "");
}
