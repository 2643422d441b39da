import { setTimeout as sleep } from "node:timers/promises";
import { invalid } from "../../../base/errors.js";
import { ConnectionAttribute, hasKind, Kind } from "../../../base/kinds.js";
import { isAliasOrDid } from "../../../base/references.js";
import type { VoltClient } from "../../../client/client.js";
import { SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { Resource } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, emitLine, table, tell } from "../output.js";
import { addPeerOptions, type PeerFlags, peerContactOf } from "../peer.js";
import { withSynapse } from "./shared.js";

interface Report {
  readonly id: string;
  readonly node_id: string;
  readonly synapse_id: string;
  readonly state: string;
  readonly last_error: string;
}

/** Long enough to report a mistake. The command does not wait for a node that is offline. */
const firstTryMs = 3000;
const pollMs = 100;

export function addConnectCommand(doc: CliCommand): void {
  addPeerOptions(doc.command("connect"))
    .description("keep a synapse in step with one on another node; with no node, list its connections")
    .argument("<synapse>")
    .argument("[node]", "an invitation to that node, or its volt.json")
    .argument("[remote]", "the synapse there, by @alias or id (default: the same @alias)")
    .option("--stop <id>", "end that connection instead")
    .action(
      (
        synapse: string,
        node: string | undefined,
        remote: string | undefined,
        flags: PeerFlags & { stop?: string },
        command: CliCommand,
      ) =>
        withSynapse(command, synapse, async (client, localSynapseId, json) => {
          const api = client.service(SyncAPI);
          if (flags.stop !== undefined) {
            if (node !== undefined) throw invalid("--stop", "takes no node");
            return void (await api.deleteSynapseConnection({ synapseConnectionId: flags.stop }));
          }
          if (node === undefined) return list(client, localSynapseId, json);
          const [alias] = (await client.resources.get(localSynapseId)).alias;
          const remoteSynapseId =
            remote ?? (isAliasOrDid(synapse) && !synapse.includes("/") ? synapse : alias && `@${alias}`);
          if (!remoteSynapseId)
            throw invalid("the remote synapse", "is required, by @alias or id, since this one has no alias");
          const request = { create: true, localSynapseId, remoteSynapseId, ...(await peerContactOf(node, flags)) };
          const report = await firstTry(client, (await api.createSynapseConnection(request)).resource as Resource);
          if (report.state === "connecting")
            tell(
              `Saved, but it does not work yet: ${report.last_error || "the other node has not answered"}. It keeps trying.`,
            );
          await (json ? emitJson(report) : emitLine(report.id));
        }),
    );
}

async function list(client: VoltClient, synapseId: string, json: boolean): Promise<void> {
  const links = (await client.resources.children(synapseId)).filter(({ kind }) =>
    hasKind(kind, Kind.synapseConnection),
  );
  const reports = (await Promise.all(links.map(({ id }) => client.resources.get(id))))
    .map(reportOn)
    .filter(({ state }) => state);
  await (json ? emitJson(reports) : emit(table(reports.map((report) => Object.values(report)))));
}

function reportOn({ id, attribute }: Resource): Report {
  const text = (name: string): string =>
    String(attribute.find(({ attributeId }) => attributeId === name)?.value[0]?.value.value ?? "");
  const { remoteNodeId, remoteSynapseId, state, lastError } = ConnectionAttribute;
  return {
    id,
    node_id: text(remoteNodeId),
    synapse_id: text(remoteSynapseId),
    state: text(state),
    last_error: text(lastError),
  };
}

async function firstTry(client: VoltClient, made: Resource): Promise<Report> {
  let report = reportOn(made);
  const isSettled = (): boolean => report.state === "in step" || report.last_error !== "";
  for (let waitedMs = 0; waitedMs < firstTryMs && !isSettled(); waitedMs += pollMs) {
    await sleep(pollMs);
    report = reportOn(await client.resources.get(made.id));
  }
  return report;
}
