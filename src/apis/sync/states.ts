// Which documents a synapse has, and whether their content is here.
import { setTimeout as sleep } from "node:timers/promises";
import { Action } from "../../base/actions.js";
import { Notifier } from "../../base/async/notifier.js";
import { invalid } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { keyOf, lastPart, scanInBatches } from "../../core/store/table.js";
import { SynapseDocumentState, SyncAPI } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../gen/voltmesh/v1/document_api_pb.js";
import { bidiStream, type Call, type Route, serverStream, unary } from "../../rpc/route.js";
import type { Blobs } from "./blobs.js";
import { isBlob, metadataMessage } from "./metadata.js";
import { finishOnStop, openSynapse, requireSynapse, type SynapseParts } from "./parts.js";
import { catalog, type DocumentRecord } from "./records.js";

const { ABSENT, DRAFT, ANNOUNCED, READY, DELETED } = SynapseDocumentState;
/** Hashing reads the whole document, so changes within this time are reported as one. */
const gatherMs = 100;
/** For a document that is published while it is empty: the SHA-256 of an empty Yjs snapshot. */
const emptyHash = "lqKW0iTyhcZ77pPDD4owkVfw2qNdxbh-QQt4YwoJz8c";

export function stateOf(blobs: Blobs, synapseId: string, record: DocumentRecord): SynapseDocumentState {
  const { metadata, hasContent, announced } = record;
  if (!metadata || metadata.deleted) return metadata ? DELETED : ABSENT;
  if (isBlob(metadata)) return !metadata.blobHash ? DRAFT : blobs.has(synapseId, metadata.blobHash) ? READY : ANNOUNCED;
  return hasContent ? READY : announced ? ANNOUNCED : metadata.published ? READY : DRAFT;
}

export function stateRoutes(parts: SynapseParts): Route[] {
  const { store, tree, policy, documents, blobs, documentEvents, limits } = parts;

  function reportOn(
    synapseId: string,
    documentId: string,
  ): Promise<{ state: SynapseDocumentState; hash: string; localHash: string }> {
    return documents.use(synapseId, documentId, async (document) => {
      const { record } = document.log;
      const state = stateOf(blobs, synapseId, record);
      const held = record.hasContent ? await document.hash() : "";
      const blobHash = record.metadata?.blobHash;
      if (state === ANNOUNCED) return { state, hash: blobHash || (record.announced ?? ""), localHash: "" };
      if (state !== READY) return { state, hash: "", localHash: held };
      const hash = blobHash || held || emptyHash;
      return { state, hash, localHash: hash };
    });
  }

  /** Authorizes a listing. `mayRead` filters it for a caller who may read only some documents. */
  function openListing(call: Call, reference: string): { id: string; mayRead(documentId: string): boolean } {
    const { id } = tree.resolve(store, reference, "synapse_id");
    const mayRead = (documentId: string): boolean => {
      const synapse = tree.get(store, id);
      return !!synapse && policy.permits(store, call.caller, Action.databaseRead, synapse, { documentId });
    };
    const check = (): void => {
      const synapse = tree.resolve(store, id, "synapse_id");
      const lineage = [id, ...tree.ancestors(store, synapse).keys()];
      const hasShare = policy
        .rulesFor(store, call.caller, lineage)
        .some(({ decision, extra }) => decision === "permit" && extra);
      // No document has this id, so rules for single ones do not count.
      if (!hasShare) policy.require(store, call.caller, Action.databaseRead, id, "synapse_id", { documentId: "" });
      requireSynapse(synapse, reference, "synapse_id");
    };
    check();
    call.hold(check);
    return { id, mayRead };
  }

  return [
    unary(SyncAPI.method.getSynapseDocumentState, { access: "session" }, (request, call) =>
      reportOn(openSynapse(parts, call, Action.databaseRead, request).id, request.documentId),
    ),

    serverStream(DocumentAPI.method.listDocuments, { access: "session" }, async ({ synapseId }, call) => {
      const { id, mayRead } = openListing(call, synapseId);
      for await (const [key, record] of scanInBatches(store, catalog, keyOf(id, ""))) {
        const documentId = lastPart(key);
        if (!mayRead(documentId)) continue;
        const state = stateOf(blobs, id, record);
        const metadata = metadataMessage(record.metadata);
        await call.send({ documentId, state, metadata, hasContent: record.hasContent });
      }
    }),

    bidiStream(SyncAPI.method.watchSynapseDocumentState, { access: "session", isSubscription: true }, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "start") throw invalid("start", "must be the first message");
      const { synapseId } = first.value;
      const named = new Set(first.value.documentId);
      if (named.size > limits.maxSearchTerms)
        throw overLimit("start.document_id has too many", limits, "maxSearchTerms");
      for (const documentId of named) openSynapse(parts, call, Action.databaseRead, { synapseId, documentId });
      const { id, mayRead } =
        named.size > 0
          ? { id: tree.resolve(store, synapseId, "synapse_id").id, mayRead: () => true }
          : openListing(call, synapseId);

      const due = new Set(named);
      const reported = new Map<string, string>();
      const awaitingBlobs = new Set<string>();
      const notifier = new Notifier(call.signal);
      let stopped = false;
      finishOnStop(call, () => {
        stopped = true;
        notifier.notify();
      });
      documentEvents.follow(id, call.signal, (event) => {
        if ("blobHash" in event) for (const documentId of awaitingBlobs) due.add(documentId);
        else if (named.size === 0 || named.has(event.documentId)) due.add(event.documentId);
        notifier.notify();
      });
      if (named.size === 0)
        for await (const [key] of store.scan(catalog, { prefix: keyOf(id, "") })) due.add(lastPart(key));
      for (;;) {
        for (const documentId of [...due]) {
          due.delete(documentId);
          if (!mayRead(documentId)) continue;
          // Added first, since the blob may arrive while the report is made.
          awaitingBlobs.add(documentId);
          const report = await reportOn(id, documentId);
          if (report.state !== ANNOUNCED) awaitingBlobs.delete(documentId);
          if (reported.get(documentId) === JSON.stringify(report)) continue;
          reported.set(documentId, JSON.stringify(report));
          await call.send({ result: { case: "update", value: { documentId, ...report } } });
        }
        if (stopped) return;
        await sleep(gatherMs);
        await notifier.next();
      }
    }),
  ];
}
