import { readFile } from "node:fs/promises";
import { invalid, unlessForbidden } from "../../../base/errors.js";
import { printable } from "../../../base/text.js";
import type { StartPosition } from "../../../client/consumer.js";
import { MessageAPI, type WireBridgeInfo } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { each } from "../arguments.js";
import type { CliCommand, ClientContext } from "../command.js";
import { explain } from "../local-files.js";
import { countText, emitJson, emitLine, table, tell } from "../output.js";
import { firstError } from "../peer.js";
import { notAWire, parseStartPosition, positionHelp } from "./shared.js";

interface BridgeFlags {
  readonly topic?: string[];
  readonly publish?: string;
  readonly from?: StartPosition;
  readonly user?: string;
  readonly passwordSecret?: string;
  readonly ca?: string;
  readonly clientId?: string;
  readonly stop?: string;
}

const firstTryMs = 3000;

export function addBridgeCommand(wire: CliCommand): void {
  wire
    .command("bridge")
    .description("keep a persistent wire connected to an MQTT broker, and print the bridge's id")
    .argument("<wire>")
    .argument("[broker]", "mqtt://HOST:PORT, or mqtts:// for TLS")
    .option(
      "--topic <filter>",
      "store the broker's messages, such as 'sensors/#', with the topic as their key; repeatable",
      each,
    )
    .option("--publish <topic>", "send the wire's messages to this topic, in which {key} is each one's key")
    .option("--from <position>", `for --publish: ${positionHelp} (default: the next message)`, parseStartPosition)
    .option("--user <name>", "the name to give the broker")
    .option("--password-secret <secret>", "the secret that holds its password")
    .option("--ca <file>", "trust this certificate authority, in place of the system's")
    .option("--client-id <id>", "the name of its session at the broker (default: one of its own)")
    .option("--stop <id>", "end that bridge instead; `wire info` lists them")
    .clientAction(async (context, path: string, url: string | undefined, flags: BridgeFlags) => {
      if ((url === undefined) === (flags.stop === undefined))
        throw invalid("a broker or --stop", "is required, and not both");
      if (url !== undefined) return create(context, path, url, flags).catch(notAWire(path));
      const wireId = await context.client.resources.idOf(path);
      await context.client.service(MessageAPI).deleteWireBridge({ wireId, id: flags.stop }).catch(notAWire(path));
    });
}

async function create({ client, json }: ClientContext, path: string, url: string, flags: BridgeFlags): Promise<void> {
  const { wirePlaceOf } = await import("../../../client/consumer.js");
  const { decodeText } = await import("../../../client/json-file.js");
  const api = client.service(MessageAPI);
  const caPem = flags.ca && decodeText(await readFile(flags.ca).catch(explain("read", flags.ca)), flags.ca);
  if (caPem === "") throw invalid("--ca", "names no certificate");
  const wireId = await client.resources.idOf(path);
  const { id } = await api.createWireBridge({
    wireId,
    url,
    topics: flags.topic,
    publishTopic: flags.publish,
    start: flags.from === undefined ? undefined : (wirePlaceOf(flags.from) ?? {}),
    username: flags.user,
    passwordSecretId: flags.passwordSecret && (await client.resources.idOf(flags.passwordSecret)),
    caPem,
    clientId: flags.clientId,
  });
  const problem = await firstError(firstTryMs, async () => {
    const bridge = (await api.getWireInfo({ wireId }).catch(unlessForbidden))?.bridges.find((each) => each.id === id);
    return !bridge || bridge.connected ? "" : bridge.lastError || undefined;
  });
  if (problem) tell(`Saved, but it does not work yet: ${problem}. The node keeps trying.`);
  await (json ? emitJson({ id, connected: !problem }) : emitLine(id));
}

export function bridgesText(bridges: readonly WireBridgeInfo[]): string {
  const rows = bridges.map(({ id, url, topics, publishTopic, connected, queued, skipped }) => [
    id,
    url,
    topics.join(" "),
    publishTopic,
    connected ? "connected" : "down",
    String(queued),
    String(skipped),
  ]);
  const notes = bridges.flatMap(({ id, lastError, lastSkip, lostSessions }) =>
    [
      lastError,
      lastSkip && `last skipped: ${lastSkip}`,
      lostSessions > 0 && `the broker has lost its session ${countText(lostSessions, "time")}`,
    ].flatMap((note) => (note ? `${printable(`${id}: ${note}`)}\n` : [])),
  );
  return table([["BRIDGE", "BROKER", "TAKES", "PUBLISHES", "STATE", "QUEUED", "SKIPPED"], ...rows]) + notes.join("");
}
