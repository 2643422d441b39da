import type { MessageInitShape } from "@bufbuild/protobuf";
import { failedPrecondition, invalid, quote } from "../../../base/errors.js";
import { DatabaseAttribute, hasKind, Kind, WireAttribute } from "../../../base/kinds.js";
import type { StartPosition } from "../../../client/consumer.js";
import {
  AttributeDataType,
  type Resource,
  type ResourceAttributeSchema,
} from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { WireAPI } from "../../../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { MessageAPI } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { each, parseBytes, parseWhole, splitPair } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { createAt, type IfMissingFlag, ifMissingOption } from "../if-missing.js";
import { creationAt } from "../new-resource.js";
import { emitJson, emitResource, tell } from "../output.js";
import { parseSpanOrZero } from "../times.js";
import { addBridgeCommand } from "./bridge.js";
import { addForwardCommand } from "./forward.js";
import { addInfoCommand } from "./info.js";
import { addPublishCommand } from "./publish.js";
import { addReadCommands } from "./read.js";
import { notAWire, parseStartPosition, positionHelp } from "./shared.js";

interface SettingFlags {
  readonly persist?: boolean;
  readonly encrypted?: boolean;
  readonly maxAge?: number;
  readonly maxBytes?: number;
  readonly maxMessages?: number;
  readonly replicas?: number;
  readonly format?: string;
  readonly schema?: string;
  readonly attribute?: string[];
}

type AttributeInit = MessageInitShape<typeof ResourceAttributeSchema>;

export function addWireCommands(program: CliCommand): void {
  const wire = program.command("wire").description("streams of messages, live or stored");

  addSettingOptions(wire.command("create"))
    .description("make a wire, and print its id")
    .argument("<path>")
    .option("--alias <name>", "let @name stand for it")
    .addOption(ifMissingOption("wire"))
    .clientAction(async ({ client, json }, path: string, flags: SettingFlags & IfMissingFlag & { alias?: string }) => {
      if (!flags.persist && (flags.maxAge || flags.maxBytes || flags.maxMessages))
        throw invalid("--persist", "is required with a limit on what is kept");
      if (!flags.persist && flags.replicas) throw invalid("--persist", "is required with --replicas");
      const attribute = await attributesOf(flags);
      const made = await createAt(client, { ...flags, path, kind: Kind.wire }, async () => {
        const creation = await creationAt(client, path, Kind.wire, flags.alias);
        return client.service(WireAPI).saveWire({ ...creation, resource: { ...creation.resource, attribute } });
      });
      await emitResource(made, json);
    });

  addSettingOptions(wire.command("set"))
    .description("change a wire's settings; a lower limit removes messages at once")
    .argument("<wire>")
    .option("--no-persist", "store no more messages")
    .clientAction(async ({ client, json }, path: string, flags: SettingFlags) => {
      const { id, kind } = await client.resources.get(path);
      const attribute = await attributesOf(flags);
      if (!hasKind(kind, Kind.wire)) throw failedPrecondition(`${quote(path)} is not a wire`);
      if (attribute.length === 0) throw invalid("a setting", "is required; --help lists them");
      const { resource } = await client.service(WireAPI).saveWire({ resource: { id, attribute } });
      await emitResource(resource as Resource, json);
    });

  for (const add of [addPublishCommand, addReadCommands, addInfoCommand]) add(wire);

  wire
    .command("rewind")
    .description("move a named consumer, back or ahead")
    .argument("<wire>")
    .argument("<consumer>")
    .argument("[position]", `${positionHelp} (default: start)`, parseStartPosition)
    .clientAction(async ({ client, json }, path: string, name: string, position: StartPosition | undefined) => {
      const { wirePlaceOf } = await import("../../../client/consumer.js");
      const request = { wireId: await client.resources.idOf(path), name, start: wirePlaceOf(position) };
      const { sequence } = await client.service(MessageAPI).rewindConsumer(request).catch(notAWire(path));
      if (json) await emitJson({ sequence: Number(sequence) });
      else tell(`${name} goes on from message ${sequence}.`);
    });

  wire
    .command("forget")
    .description("delete a named consumer")
    .argument("<wire>")
    .argument("<consumer>")
    .clientAction(async ({ client }, path: string, name: string) => {
      await client
        .service(MessageAPI)
        .deleteConsumer({ wireId: await client.resources.idOf(path), name })
        .catch(notAWire(path));
    });

  addForwardCommand(wire);
  addBridgeCommand(wire);
}

function addSettingOptions(command: CliCommand): CliCommand {
  return command
    .option("--persist", "store its messages")
    .option("--encrypted", "encrypt them on the node's disk")
    .option("--max-age <time>", "keep them this long, such as 30d; 0 for ever", parseSpanOrZero)
    .option("--max-bytes <size>", "keep this much, such as 500M; 0 for all", parseBytes)
    .option("--max-messages <n>", "keep so many; 0 for all", parseWhole)
    .option("--replicas <n>", "on a pool, how many NATS servers keep them", parseWhole)
    .option("--format <format>", '"json" to take only that, or "bytes"')
    .option("--schema <file>", 'take only JSON that meets this JSON Schema; "" for none')
    .option("--attribute <name=value>", "a label that `voltmesh query` can choose by; repeatable", each);
}

async function attributesOf(flags: SettingFlags): Promise<AttributeInit[]> {
  const { persist, encrypted, maxAge, maxBytes, maxMessages, replicas, format, schema, attribute = [] } = flags;
  const { readJsonFileAsText } = await import("../../../client/json-file.js");
  const values: [string, string | number | boolean | undefined][] = [
    ...attribute.map(splitPair),
    [WireAttribute.persist, persist],
    [DatabaseAttribute.encrypted, encrypted],
    [WireAttribute.maxAgeSeconds, maxAge && Math.ceil(maxAge / 1000)],
    [WireAttribute.maxBytes, maxBytes],
    [WireAttribute.maxMessages, maxMessages],
    [WireAttribute.replicas, replicas],
    [WireAttribute.format, format],
    [WireAttribute.schema, schema && (await readJsonFileAsText(schema))],
  ];
  return values.flatMap(([attributeId, value]): AttributeInit | [] => {
    const { BOOLEAN, INTEGER, STRING } = AttributeDataType;
    if (typeof value === "boolean")
      return { attributeId, dataType: BOOLEAN, value: [{ value: { case: "boolean", value } }] };
    if (typeof value === "number")
      return { attributeId, dataType: INTEGER, value: [{ value: { case: "integer", value: BigInt(value) } }] };
    return value === undefined ? [] : { attributeId, dataType: STRING, value: [{ value: { case: "string", value } }] };
  });
}
