import { Action } from "../../base/actions.js";
import { invalid, unsupported } from "../../base/errors.js";
import { DatabaseAttribute, Kind } from "../../base/kinds.js";
import type { ResourceInit } from "../../core/resources/record.js";
import { type SaveSynapseRequest, SyncAPI } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { bidiStream, type Call, type Route, unary } from "../../rpc/route.js";
import { noCompactionAttribute } from "./document-log.js";
import { openSynapse, type SynapseParts } from "./parts.js";
import { SyncStream } from "./sync-stream.js";

/** Options that this node cannot honour. */
const refusedOptions = [
  { key: "readAudit", field: "read_audit", feature: "audit of documents" },
  { key: "writeAudit", field: "write_audit", feature: "audit of documents" },
] as const;

/** Making synapses, and syncing their documents with Yjs clients. */
export function synapseRoutes(parts: SynapseParts): Route[] {
  const { store, tree, policy, editor, documents, limits } = parts;

  async function save(
    request: Omit<SaveSynapseRequest, "$typeName" | "uniqueName">,
    { caller }: Call,
    kinds: string[],
  ): Promise<{ resource: ResourceInit }> {
    for (const { key, field, feature } of refusedOptions) if (request[key]) throw unsupported(field, feature);
    const flags = [
      request.noCompaction ? noCompactionAttribute : [],
      request.encrypted ? DatabaseAttribute.encrypted : [],
    ].flat();
    return { resource: tree.message(await store.write((tx) => editor.save(tx, caller, request, { kinds, flags }))) };
  }

  return [
    unary(SyncAPI.method.saveSynapse, { access: "session" }, (request, call) =>
      save(request, call, [Kind.synapse, Kind.syncDatabase, Kind.folder]),
    ),

    unary(SyncAPI.method.saveSyncDatabase, { access: "session" }, (request, call) =>
      save(request, call, [Kind.syncDatabase]),
    ),

    bidiStream(SyncAPI.method.syncDocument, { access: "session" }, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "syncStart") throw invalid("sync_start", "must be the first message");
      const { databaseId, documentId, stateVector, readOnlyFallback, acknowledge } = first.value;
      const named = tree.resolve(store, databaseId, "sync_start.database_id");
      const mayWrite = policy.permits(store, call.caller, Action.databaseWrite, named, { documentId });
      const readOnly = first.value.readOnly || (readOnlyFallback && !mayWrite);
      const { id } = openSynapse(parts, call, readOnly ? Action.databaseRead : Action.databaseWrite, first.value);
      await documents.use(id, documentId, (document) =>
        new SyncStream(call, document, { readOnly, acknowledge }, limits).run(stateVector),
      );
    }),
  ];
}
