import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, notFound, quote, VoltError } from "../../base/errors.js";
import { documentKinds } from "../../base/kinds.js";
import { checkName } from "../../base/names.js";
import { keyOf, lastPart, type Reader, sortable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { SyncAPI, type SyncDocumentVersionSummarySchema } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../gen/voltmesh/v1/document_api_pb.js";
import { type Call, type Route, unary } from "../../rpc/route.js";
import { isBlob } from "./metadata.js";
import { noState, type OpenDocument } from "./open-document.js";
import { openSynapse, type SynapseParts } from "./parts.js";
import { type VersionRecord, versionOrder, versionStates, versions } from "./records.js";

const defaultListLength = 50;
/** What a version's three records take besides its state. */
const overheadBytes = 512;

function versionIn(reader: Reader, synapseId: string, documentId: string, versionId: string): VersionRecord {
  const version = reader.get(versions, keyOf(synapseId, documentId, versionId));
  if (!version) throw notFound(`version_id: the document has no version ${quote(versionId)}`);
  return version;
}

export function stateOfVersion(reader: Reader, synapseId: string, documentId: string, versionId: string): Uint8Array {
  const { id } = versionIn(reader, synapseId, documentId, versionId);
  return reader.get(versionStates, keyOf(synapseId, documentId, id)) as Uint8Array;
}

function summaryOf(version: VersionRecord): MessageInitShape<typeof SyncDocumentVersionSummarySchema> {
  const { id, timeMs, identity, label, hash } = version;
  return { versionId: id, timestamp: BigInt(timeMs), identity, label, documentHash: hash };
}

/** A version is a whole copy of a document's state, so compaction does not touch it. */
export function versionRoutes(parts: SynapseParts): Route[] {
  const { store, tree, documents, quotas, limits } = parts;

  function remove(tx: Transaction, documentKey: string, { id, rank, payer, bytes }: VersionRecord): void {
    for (const table of [versions, versionStates]) tx.delete<unknown>(table, keyOf(documentKey, id));
    tx.delete(versionOrder, keyOf(documentKey, sortable(rank)));
    quotas.charge(tx, payer, -bytes);
  }

  tree.onChange(async (tx, { before, after }) => {
    if (!before || after) return;
    for await (const [key, version] of tx.scan(versions, { prefix: keyOf(before.id, "") }))
      remove(tx, key.slice(0, key.lastIndexOf("\0")), version);
  }, documentKinds);

  function create({ caller }: Call, document: OpenDocument, label: string): Promise<{ versionId: string }> {
    const { synapseId, documentId } = document.log;
    const key = keyOf(synapseId, documentId);
    return document.inspect(async (replica) => {
      const { metadata, hasContent } = document.log.record;
      if (isBlob(metadata)) throw failedPrecondition("a document that stands for a blob has no versions");
      if (!hasContent && !metadata) throw notFound(`document_id: there is no document ${quote(documentId)}`);
      const state = await replica.ask("difference", noState);
      const hash = await replica.ask("hash");
      return document.log.write(async (tx) => {
        const [newest] = await collect(tx.scan(versionOrder, { prefix: keyOf(key, ""), limit: 1 }));
        const rank = (newest ? Number(lastPart(newest[0])) : Number.MAX_SAFE_INTEGER) - 1;
        const id = randomUUID();
        const bytes = state.length + overheadBytes;
        const payer = tree.resolve(tx, synapseId, "the synapse").owner;
        quotas.charge(tx, payer, bytes);
        tx.put(versions, keyOf(key, id), {
          id,
          rank,
          timeMs: store.clock.now(),
          identity: caller.principal,
          label,
          hash,
          bytes,
          payer,
        });
        tx.put(versionStates, keyOf(key, id), state);
        tx.put(versionOrder, keyOf(key, sortable(rank)), id);
        return { versionId: id };
      });
    });
  }

  return [
    unary(SyncAPI.method.createSyncDocumentVersion, { access: "session" }, (request, call) => {
      const { id } = openSynapse(parts, call, Action.databaseWrite, request);
      const label = request.label && checkName("label", request.label, limits);
      return documents.use(id, request.documentId, (document) => create(call, document, label));
    }),

    unary(SyncAPI.method.listSyncDocumentVersions, { access: "session" }, async (request, call) => {
      const key = keyOf(openSynapse(parts, call, Action.databaseRead, request).id, request.documentId);
      const limit = request.offset + Math.min(request.limit || defaultListLength, limits.maxVersionsListed);
      const found: VersionRecord[] = [];
      let skipped = 0;
      for await (const [, id] of store.scan(versionOrder, {
        prefix: keyOf(key, ""),
        limit: Math.min(limit, 2 ** 31 - 1),
      })) {
        const version = skipped++ >= request.offset && store.get(versions, keyOf(key, id));
        if (version) found.push(version);
      }
      return { versions: found.map(summaryOf) };
    }),

    unary(SyncAPI.method.getSyncDocumentVersion, { access: "session" }, (request, call) => {
      const address = [
        openSynapse(parts, call, Action.databaseRead, request).id,
        request.documentId,
        request.versionId,
      ] as const;
      return { info: summaryOf(versionIn(store, ...address)), stateUpdate: stateOfVersion(store, ...address) };
    }),

    unary(SyncAPI.method.revertSyncDocumentVersion, { access: "session" }, (request, call) => {
      const { id } = openSynapse(parts, call, Action.databaseWrite, request);
      const { documentId, versionId } = request;
      const state = stateOfVersion(store, id, documentId, versionId);
      const label = checkName("label", request.label || `reverted to ${versionId}`, limits);
      return documents.use(id, documentId, async (document) => {
        await document.save({ kind: "revert", state });
        return create(call, document, label).catch((error: unknown) => {
          if (!(error instanceof VoltError)) throw error;
          throw new VoltError(
            error.code,
            `the document was reverted, but no version of that was kept: ${error.message}`,
          );
        });
      });
    }),

    unary(DocumentAPI.method.deleteDocumentVersion, { access: "session" }, async (request, call) => {
      const { id } = openSynapse(parts, call, Action.write, request);
      openSynapse(parts, call, Action.databaseWrite, request);
      const { documentId, versionId } = request;
      await store.write((tx) => remove(tx, keyOf(id, documentId), versionIn(tx, id, documentId, versionId)));
      return {};
    }),
  ];
}
