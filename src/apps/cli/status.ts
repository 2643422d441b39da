import { bytesText, printable } from "../../base/text.js";
import {
  type AttachedNode,
  type GetStatusResponse,
  GetStatusResponseSchema,
  MeshAPI,
  type StorageStatus,
  type Uplink,
  UplinkState,
} from "../../gen/voltmesh/v1/mesh_api_pb.js";
import type { CliCommand } from "./command.js";
import { countText, emit, emitJson, jsonOf, table, timeText } from "./output.js";

export function addStatusCommand(program: CliCommand): void {
  program
    .command("status")
    .description("show how the node's data and each of its relays are doing, and on a relay who is attached")
    .clientAction(async ({ client, json }) => {
      const status = await client.service(MeshAPI).getStatus({});
      await (json ? emitJson(jsonOf(GetStatusResponseSchema, status)) : emit(statusText(status)));
    });
}

export function stateText({ state }: Uplink): string {
  return (UplinkState[state] ?? "unknown").toLowerCase().replace("_", " ");
}

function statusText(status: GetStatusResponse): string {
  const { id, name, hasRelay, relayOpen, uplinks, nodes, members } = status;
  const errors = uplinks
    .filter(({ lastError }) => lastError)
    .map(
      ({ connection, lastError, lastErrorTime, since }) =>
        `${printable(`${connection?.name}: ${connection?.connected && lastErrorTime <= since ? "attached since an" : "last"} error at ${timeText(lastErrorTime)}: ${lastError}`)}\n`,
    );
  const uplinkHead = ["RELAY", "STATE", "SINCE", "COST", "ROUND TRIP", "TUNNELS", "SENT", "RECEIVED", "ADDRESS"];
  const nodeHead = [
    "NODE",
    "ID",
    "FROM",
    "SINCE",
    "TUNNELS",
    "SENT",
    "RECEIVED",
    ...(members.length > 0 ? ["MEMBER"] : []),
  ];
  const count = countText(nodes.length, "node");
  const sections = [
    `${printable(`${name} (${id})`)}\n`,
    status.storage && storageText(status.storage),
    uplinks.length > 0 ? table([uplinkHead, ...uplinks.map(uplinkRow)]) + errors.join("") : "It uses no relay.\n",
    members.length > 0 && poolText(status),
    hasRelay &&
      `It is ${relayOpen ? "an open" : "a closed"} relay, and reaches ${count}.\n${nodes.length > 0 ? table([nodeHead, ...nodes.map(nodeRow)]) : ""}`,
  ];
  return sections.filter(Boolean).join("\n");
}

function storageText(storage: StorageStatus): string {
  const { encryptStore, hasPassphrase, converting, conversionError, damagedReads, checkTime, faultCount, faults } =
    storage;
  const found = faultCount > 0 ? countText(faultCount, "fault") : "all sound";
  const lines = [
    converting ? "Its earlier data is still being encrypted." : encryptStore && "Its data is encrypted.",
    conversionError && `That is held up: ${conversionError}`,
    storage.encryptsSome &&
      !hasPassphrase &&
      "Its key has no passphrase, so encryption does not stop a thief. Run `voltmesh passphrase`.",
    storage.damageTime > checkTime &&
      `${countText(Number(damagedReads), "read")} met damaged content since it started. Run \`voltmesh check\`.`,
    checkTime > 0n && `The check at ${timeText(checkTime)} found ${found}.`,
    ...faults.map((text) => `  ${text}`),
  ];
  return lines.map((line) => (line ? `${printable(line)}\n` : "")).join("");
}

function poolText({ members, nodes, poolError }: GetStatusResponse): string {
  const rows = members.map(({ address, draining }, index) => [
    index === 0 ? `${address} (this one)` : address,
    draining ? "draining" : "serving",
    String(nodes.filter(({ member }) => member === address).length),
  ]);
  return table([["MEMBER", "STATE", "NODES"], ...rows]) + (poolError && `${printable(poolError)}\n`);
}

function uplinkRow(uplink: Uplink): string[] {
  const { connection, since, cost, roundTripMs, tunnels, sentBytes, receivedBytes } = uplink;
  return [
    connection?.name ?? "",
    stateText(uplink),
    timeText(since),
    String(cost),
    roundTripMs ? `${roundTripMs.toFixed(1)} ms` : "-",
    String(tunnels),
    bytesText(sentBytes),
    bytesText(receivedBytes),
    connection?.address ?? "",
  ];
}

function nodeRow({ endpoint, address, since, tunnels, sentBytes, receivedBytes, member }: AttachedNode): string[] {
  const { id = "", displayName = "", via = [] } = endpoint ?? {};
  if (via.length > 0) return [displayName, id, `behind ${via.at(-1)}`];
  return [
    displayName,
    id,
    address || "a relay",
    timeText(since),
    String(tunnels),
    bytesText(sentBytes),
    bytesText(receivedBytes),
    ...(member ? [member] : []),
  ];
}
