import { create } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { failedPrecondition, invalid, notFound, quote, unsupported } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { ensureSystemFolder } from "../../../core/resources/system-folders.js";
import { SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { ResourceSchema } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { DocumentAPI } from "../../../gen/voltmesh/v1/document_api_pb.js";
import { bidiStream, type Call, type Route, unary } from "../../../rpc/route.js";
import { openSynapse, type SynapseParts } from "../parts.js";
import { connectionRecords } from "./connection.js";
import type { SynapseConnections } from "./connections.js";
import { type ReplicationPeer, ReplicationSession } from "./session.js";

/** Making and ending connections, and answering those of other nodes. */
export function replicationRoutes(parts: SynapseParts, connections: SynapseConnections): Route[] {
  const { store, tree, policy, editor, audit, limits } = parts;

  /** Replication changes metadata and bypasses schemas, so it needs the same right as changing a schema. */
  function openForReplication(call: Call, synapseId: string): string {
    openSynapse(parts, call, Action.write, { synapseId });
    return openSynapse(parts, call, Action.databaseWrite, { synapseId }).id;
  }

  return [
    unary(
      SyncAPI.method.createSynapseConnection,
      { access: { privilege: "volt:create-synapse-connection" } },
      async (request, call) => {
        const { localSynapseId, createInParentId, remoteIdentity, exchangeToken, challengeCode } = request;
        if (!localSynapseId) throw invalid("local_synapse_id", "is required");
        const synapseId = openForReplication(call, localSynapseId);
        const remoteSynapseId = checkName("remote_synapse_id", request.remoteSynapseId, limits);
        if (exchangeToken) checkName("exchange_token", exchangeToken, limits);
        if (challengeCode) checkName("challenge_code", challengeCode, limits);
        if (remoteIdentity && remoteIdentity !== tree.rootId)
          throw unsupported("remote_identity", "store of other identities' keys");
        const { nodeId, voltJson } = await parts.peers.locate(request, call.signal);
        if (nodeId === tree.rootId) throw invalid("the remote node", "must be another node than this one");
        parts.authorization.requireTarget(nodeId);

        const maker = parts.authorization.makerOf(call.caller);
        const saved = await store.write(async (tx) => {
          policy.require(tx, maker, Action.create, synapseId, "local_synapse_id");
          const all = await connections.all(tx);
          const ofSynapse = all.filter((each) => each.synapseId === synapseId);
          const named = request.create ? "" : (request.resource?.id ?? "");
          const old = ofSynapse.find((each) =>
            named ? each.id === named : each.nodeId === nodeId && each.remoteSynapseId === remoteSynapseId,
          );
          if (named && !old) throw notFound(`resource.id: the synapse has no connection ${quote(named)}`);
          if (!old && all.length >= limits.maxSynapseConnections)
            throw overLimit("the node has too many synapse connections", limits, "maxSynapseConnections");
          const given = request.resource ?? create(ResourceSchema);
          const resource = old ? { ...given, id: old.id } : { ...given, name: given.name || `connection to ${nodeId}` };
          const save = { ...request, resource, create: !old, createInParentId: createInParentId || synapseId };
          const made = await editor.save(tx, maker, save, { kinds: [Kind.synapseConnection] });
          const folder = await ensureSystemFolder(tx, tree, "connection");
          const placed = await tree.update(tx, made, {
            parents: [...new Set([synapseId, ...made.parents, folder.id])],
          });
          connections.save(tx, {
            id: made.id,
            synapseId,
            nodeId,
            remoteSynapseId,
            maker,
            voltJson,
            exchangeToken,
            challengeCode,
          });
          audit.record(tx, "privileged", maker, `connected the synapse ${quote(synapseId)} to ${quote(nodeId)}`);
          return placed;
        });
        return { resource: tree.message(saved) };
      },
    ),

    unary(
      SyncAPI.method.deleteSynapseConnection,
      { access: "session" },
      async ({ synapseConnectionId }, { caller }) => {
        await store.write(async (tx) => {
          const field = "synapse_connection_id";
          const resource = policy.require(tx, caller, Action.delete, synapseConnectionId, field);
          if (!tx.get(connectionRecords, resource.id))
            throw failedPrecondition(`${field}: ${quote(synapseConnectionId)} is not a synapse connection`);
          await tree.remove(tx, resource);
        });
        return {};
      },
    ),

    bidiStream(DocumentAPI.method.replicate, { access: "session" }, async (call) => {
      const synapseId = openForReplication(call, (await call.read())?.synapseId ?? "");
      await call.send({});
      const peer: ReplicationPeer = {
        caller: call.caller,
        signal: call.signal,
        abort: (reason) => call.abort(reason),
        hold: () => {},
        read: () => call.read(),
        send: (step) => call.send({ step: { step } }),
      };
      await new ReplicationSession(parts, synapseId, peer).run();
    }),
  ];
}
