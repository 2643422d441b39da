import { invalid } from "../../../base/errors.js";
import { isAliasOrDid } from "../../../base/references.js";
import type { VoltClient } from "../../../client/client.js";
import type { StartPosition } from "../../../client/consumer.js";
import { MessageAPI } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { CliCommand } from "../command.js";
import { emitJson, emitLine, tell } from "../output.js";
import { addPeerOptions, firstError, type PeerFlags, peerContactOf } from "../peer.js";
import { isId } from "../people.js";
import { notAWire, parseStartPosition, positionHelp } from "./shared.js";

interface ForwardOptions extends PeerFlags {
  readonly from?: StartPosition;
  readonly latest?: boolean;
  readonly latestBy?: string;
  readonly stop?: string;
}

const firstTryMs = 3000;

export function addForwardCommand(wire: CliCommand): void {
  addPeerOptions(wire.command("forward"))
    .description("keep sending a persistent wire's messages to another node, and print the forward's id")
    .argument("<wire>")
    .argument("[node]", "an invitation to that node, or its volt.json")
    .argument(
      "[target]",
      "a wire there by @alias or id, or a name in this node's home or in @folder/ (default: the wire's name)",
    )
    .option("--from <position>", `${positionHelp} (default: start)`, parseStartPosition)
    .option("--latest", "of the messages that have queued up, send only the last with each key")
    .option("--latest-by <field>", "likewise, with this JSON field as the key")
    .option("--stop <id>", "end that forward instead; `wire info` lists them")
    .clientAction(
      async (
        { client, json },
        path: string,
        node: string | undefined,
        target: string | undefined,
        options: ForwardOptions,
      ) => {
        if ((node === undefined) === (options.stop === undefined))
          throw invalid("a node or --stop", "is required, and not both");
        const wireId = await client.resources.idOf(path);
        const api = client.service(MessageAPI);
        if (node === undefined)
          return void (await api.deleteWireForward({ wireId, id: options.stop }).catch(notAWire(path)));
        const id = await create(client, wireId, node, target, options).catch(notAWire(path));
        const problem = await firstTry(client, wireId, id);
        if (problem) tell(`Saved, but it does not work yet: ${problem}. Messages queue until it does.`);
        await (json ? emitJson({ id, connected: !problem }) : emitLine(id));
      },
    );
}

async function create(
  client: VoltClient,
  wireId: string,
  node: string,
  target: string | undefined,
  options: ForwardOptions,
): Promise<string> {
  const { wirePlaceOf } = await import("../../../client/consumer.js");
  const { id } = await client.service(MessageAPI).createWireForward({
    wireId,
    ...(await peerContactOf(node, options)),
    ...(target === undefined ? { targetName: (await client.resources.get(wireId)).name } : targetOf(target)),
    start: wirePlaceOf(options.from),
    latestOnly: options.latest || Boolean(options.latestBy),
    keyField: options.latestBy,
  });
  return id;
}

function targetOf(target: string): { targetId?: string; targetName?: string } {
  const [first = "", name, ...more] = target.split("/");
  const isReference = isAliasOrDid(first) || isId(first);
  if (!first || more.length > 0 || name === "" || (name && !isReference))
    throw invalid("the target", "must be a name, an @alias or an id, or one of the last two and then /name");
  return isReference ? { targetId: first, targetName: name } : { targetName: first };
}

function firstTry(client: VoltClient, wireId: string, id: string): Promise<string> {
  return firstError(firstTryMs, async () => {
    const forward = (await client.service(MessageAPI).getWireInfo({ wireId })).forwards.find((each) => each.id === id);
    return forward?.connected || forward?.lastError ? forward.lastError : undefined;
  });
}
