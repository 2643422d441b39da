import { invalid } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import {
  type ListDistributionsResponse_Distribution as Distribution,
  ListDistributionsResponse_DistributionSchema as DistributionSchema,
  SecretAPI,
} from "../../../gen/voltmesh/v1/secret_api_pb.js";
import type { CliCommand } from "../command.js";
import { emitJson, emitLine, emitList, tell } from "../output.js";
import { addPeerOptions, firstError, type PeerFlags, peerContactOf } from "../peer.js";
import { nameLookup } from "../people.js";

interface DistributeFlags extends PeerFlags {
  readonly into?: string;
  readonly stop?: string;
  readonly keep?: boolean;
}

const firstTryMs = 5000;

export function addDistributeCommand(secret: CliCommand): void {
  addPeerOptions(secret.command("distribute"))
    .description("keep another node supplied with a secret, or a folder of them, and print an id; alone, list those")
    .argument("[path]")
    .argument("[node]", "an invitation to that node, or its volt.json")
    .option("--into <folder>", "a folder there, by @alias or id (default: this node's home there)")
    .option("--stop <id>", "end that distribution, and delete its copies")
    .option("--keep", "with --stop, leave the copies")
    .clientAction(
      async ({ client, json }, path: string | undefined, node: string | undefined, flags: DistributeFlags) => {
        const api = client.service(SecretAPI);
        if (flags.stop !== undefined && path === undefined) {
          await api.deleteDistribution({ id: flags.stop, keepCopies: flags.keep });
          const problem = await firstTry(client, flags.stop);
          return problem
            ? tell(`The node keeps trying to delete its copies, and --keep gives up: ${problem}`)
            : undefined;
        }
        if (path === undefined && Object.keys(flags).length === 0) {
          const named = await nameLookup(client);
          return emitList(DistributionSchema, (await api.listDistributions({})).distributions, json, (each) => [
            each.id,
            each.name,
            named(each.nodeId),
            stateOf(each),
          ]);
        }
        if (flags.stop !== undefined || flags.keep) throw invalid("--stop", "takes no path, and --keep needs it");
        if (!path || !node) throw invalid("a path and a node", "are required");
        const resourceId = await client.resources.idOf(path);
        const { id } = await api.createDistribution({
          resourceId,
          targetId: flags.into,
          ...(await peerContactOf(node, flags)),
        });
        const problem = await firstTry(client, id);
        if (problem) tell(`Saved. The node keeps trying, but it does not work yet: ${problem}`);
        await (json ? emitJson({ id, current: !problem }) : emitLine(id));
      },
    );
}

function stateOf({ current, withdrawn, lastError }: Distribution): string {
  return current ? "up to date" : (withdrawn ? "deleting its copies" : "behind") + (lastError && `: ${lastError}`);
}

function firstTry(client: VoltClient, id: string): Promise<string> {
  return firstError(firstTryMs, async () => {
    const found = (await client.service(SecretAPI).listDistributions({})).distributions.find((each) => each.id === id);
    if (!found) return "";
    return found.current || found.lastError ? found.lastError : undefined;
  });
}
