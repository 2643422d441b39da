import { Action } from "../../base/actions.js";
import { failedPrecondition, notFound, quote } from "../../base/errors.js";
import { SyncAPI } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../gen/voltmesh/v1/document_api_pb.js";
import { type Call, type Route, unary } from "../../rpc/route.js";
import { checkMetadata, isBlob, metadataMessage } from "./metadata.js";
import { type DocumentAddress, openSynapse, referenceIn, type SynapseParts } from "./parts.js";
import type { Metadata } from "./records.js";
import { stateOf } from "./states.js";

type Declared = Omit<Metadata, "timeMs" | "nodeId">;

const nothing: Declared = { roots: [], json: "", published: false, blobHash: "", deleted: true };

/** Declaring a document's roots and schemas. */
export function metadataRoutes(parts: SynapseParts): Route[] {
  const { store, tree, policy, documents, blobs, limits, now } = parts;

  async function declare(call: Call, address: DocumentAddress, declared: Declared): Promise<Record<string, never>> {
    const { id } = openSynapse(parts, call, Action.databaseWrite, address);
    const metadata = checkMetadata({ ...declared, timeMs: now(), nodeId: tree.rootId }, limits);
    if (metadata.blobHash) {
      openSynapse(parts, call, Action.databaseRead, { synapseId: id });
      blobs.require(id, metadata.blobHash, "blob_hash");
    }
    await documents.use(id, address.documentId, (document) =>
      document.declare((old) => {
        if (metadata.deleted && (!old || old.deleted))
          throw notFound(`document_id: ${quote(address.documentId)} has no metadata`);
        if (isBlob(metadata) && document.log.record.hasContent)
          throw failedPrecondition("the document has content, so it cannot stand for a blob");
        // Otherwise a schema would bind no writer.
        if (old && loosens(old, metadata)) policy.require(store, call.caller, Action.write, ...referenceIn(address));
        return { ...metadata, timeMs: Math.max(metadata.timeMs, (old?.timeMs ?? 0) + 1) };
      }, true),
    );
    return {};
  }

  return [
    unary(SyncAPI.method.setSynapseDocumentMetadata, { access: "session" }, (request, call) => {
      const { metadata: roots, json, publishHash: published, blobHash } = request;
      return declare(call, request, { roots, json, published, blobHash, deleted: false });
    }),

    unary(SyncAPI.method.deleteSynapseDocumentMetadata, { access: "session" }, (request, call) =>
      declare(call, request, nothing),
    ),

    unary(DocumentAPI.method.describeDocument, { access: "session" }, (request, call) => {
      const { id } = openSynapse(parts, call, Action.databaseRead, request);
      return documents.use(id, request.documentId, async (document) => {
        const { record } = document.log;
        const hasSchema = record.metadata?.roots.some(({ jsonSchema }) => jsonSchema);
        const violation = hasSchema ? await document.inspect((replica) => replica.ask("violation")) : "";
        return { state: stateOf(blobs, id, record), metadata: metadataMessage(record.metadata), violation };
      });
    }),
  ];
}

function loosens(old: Metadata, next: Metadata): boolean {
  return old.roots.some(
    ({ name, type, jsonSchema }) =>
      jsonSchema &&
      !next.roots.some((root) => root.name === name && root.type === type && root.jsonSchema === jsonSchema),
  );
}
