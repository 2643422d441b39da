import { unlessForbidden } from "../../../base/errors.js";
import { bytesText, printable } from "../../../base/text.js";
import type { Resource } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import {
  type ConsumerInfo,
  ConsumerMode,
  type GetWireInfoResponse,
  GetWireInfoResponseSchema,
  MessageAPI,
  type WireForwardInfo,
} from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, jsonOf, table } from "../output.js";
import { nameLookup } from "../people.js";
import { bridgesText } from "./bridge.js";
import { isoTime, notAWire } from "./shared.js";

export function addInfoCommand(wire: CliCommand): void {
  wire
    .command("info")
    .description("show what a wire holds, its settings, and how far its consumers, forwards and bridges have come")
    .argument("<wire>")
    .clientAction(async ({ client, json }, path: string) => {
      const info = await client
        .service(MessageAPI)
        .getWireInfo({ wireId: await client.resources.idOf(path) })
        .catch(notAWire(path));
      if (json) return emitJson(jsonOf(GetWireInfoResponseSchema, info));
      const { consumers, forwards } = info;
      const resource = await client.resources.get(info.wireId).catch(unlessForbidden);
      const sections = [
        table([...stateRows(info), ...settingRows(resource)]),
        consumers.length > 0 &&
          table([
            ["CONSUMER", "MODE", "READERS", "NEXT", "UNACKNOWLEDGED", "REMAINING", "GIVEN UP"],
            ...consumers.map(consumerRow),
          ]),
        forwards.length > 0 && forwardsText(forwards, await nameLookup(client)),
        info.bridges.length > 0 && bridgesText(info.bridges),
      ];
      await emit(sections.filter(Boolean).join("\n"));
    });
}

function stateRows({
  persistent,
  firstSequence,
  nextSequence,
  bytes,
  firstTime,
  lastTime,
  listeners,
}: GetWireInfoResponse): string[][] {
  const count = nextSequence - firstSequence;
  const held = [
    ["first", `${firstSequence} at ${isoTime(firstTime)}`],
    ["last", `${nextSequence - 1n} at ${isoTime(lastTime)}`],
  ];
  return [
    ["persistent", persistent ? "yes" : "no"],
    ...(nextSequence > 0n
      ? [["messages", `${count} (${bytesText(bytes)})`], ...(count > 0n ? held : [["next", String(nextSequence)]])]
      : []),
    ["listeners", String(listeners)],
  ];
}

function settingRows(resource: Resource | undefined): string[][] {
  return (resource?.attribute ?? []).flatMap(({ attributeId, value }) => {
    const name = attributeId.replace(/^volt:wire-/, "");
    const text = value.map((each) => String(each.value.value)).join(", ");
    const isUnset = name !== attributeId && ["", "0"].includes(text);
    return name === "persist" || isUnset ? [] : [[name, name === "max-age" ? `${text} s` : text]];
  });
}

function consumerRow({ name, mode, calls, nextSequence, unacknowledged, remaining, givenUp }: ConsumerInfo): string[] {
  return [
    name,
    ConsumerMode[mode]?.toLowerCase() ?? "",
    ...[calls, nextSequence, unacknowledged, remaining, givenUp].map(String),
  ];
}

function forwardsText(forwards: readonly WireForwardInfo[], named: (did: string) => string): string {
  const rows = forwards.map(({ id, nodeId, target, connected, queued, lost, latestOnly }) => [
    id,
    named(nodeId),
    target + (latestOnly ? " (latest only)" : ""),
    connected ? "connected" : "down",
    String(queued),
    String(lost),
  ]);
  const errors = forwards.flatMap(({ id, lastError }) => (lastError ? `${printable(`${id}: ${lastError}`)}\n` : []));
  return table([["FORWARD", "NODE", "TARGET", "STATE", "QUEUED", "LOST"], ...rows]) + errors.join("");
}
