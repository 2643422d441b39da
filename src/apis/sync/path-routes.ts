import { Action } from "../../base/actions.js";
import { Code, invalid, VoltError } from "../../base/errors.js";
import { plainValuesAttribute } from "../../base/kinds.js";
import { isFlagSet } from "../../core/resources/attributes.js";
import { SyncAPI } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../gen/voltmesh/v1/document_api_pb.js";
import { messagesOf } from "../../rpc/exchange.js";
import { bidiStream, type Call, type Route, unary } from "../../rpc/route.js";
import type { Expected, Query } from "./engine/messages.js";
import { type DocumentAddress, finishOnStop, openSynapse, type SynapseParts } from "./parts.js";
import { stateOfVersion } from "./versions.js";
import { PathWatcher } from "./watchers.js";

/** Documents as JSON, for programs that have no Yjs. */
export function pathRoutes(parts: SynapseParts): Route[] {
  const { store, documents, limits } = parts;

  function read(call: Call, address: DocumentAddress, query: Query, versionId = ""): Promise<[string, string][]> {
    const { id } = openSynapse(parts, call, Action.databaseRead, address);
    const state = versionId && stateOfVersion(store, id, address.documentId, versionId);
    return documents.use(id, address.documentId, (document) =>
      document.inspect((replica) => (state ? replica.ask("readIn", state, query) : replica.ask("read", query))),
    );
  }

  return [
    unary(SyncAPI.method.getDocumentJSON, { access: "session" }, async (request, call) => ({
      json: (await read(call, request, { path: "$", at: "" }))[0]?.[1],
    })),

    unary(DocumentAPI.method.readPath, { access: "session" }, async (request, call) => {
      const matches = await read(call, request, { path: request.path, at: request.at }, request.versionId);
      return { matches: matches.map(([path, json]) => ({ path, json })) };
    }),

    unary(SyncAPI.method.writeSynapsePath, { access: "session" }, async (request, call) => {
      const { id, attributes } = openSynapse(parts, call, Action.databaseWrite, request);
      const plain = request.plain || isFlagSet(attributes, plainValuesAttribute);
      const { path, json } = request;
      if (request.delete === Boolean(json))
        throw invalid("json", request.delete ? "must be empty with delete" : "is required, unless delete is set");
      const expected = expectedIn(request);
      const edit = request.delete
        ? ({ kind: "delete", path, expected } as const)
        : ({ kind: "write", path, json, plain, expected } as const);
      return { changed: await documents.use(id, request.documentId, (document) => document.save(edit)) };
    }),

    bidiStream(SyncAPI.method.watchSynapsePath, { access: "session", isSubscription: true }, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "start") throw invalid("start", "must be the first message");
      const { documentId, path, changesOnly, confirm } = first.value;
      const { id } = openSynapse(parts, call, Action.databaseRead, first.value);
      if (path.length === 0)
        throw new VoltError(Code.InvalidArgument, 'start.path is required; "$" is all of a document');
      const watcher = new PathWatcher(call, [...new Set(path)], limits);
      await documents.use(id, documentId, async (document) => {
        try {
          await document.watch(watcher, !changesOnly, confirm);
          finishOnStop(call, () => watcher.backlog.close());
          for await (const updates of messagesOf(watcher.backlog)) {
            if (updates.length === 0) await call.send({});
            for (const update of updates)
              await call.send({ result: { case: "update", value: { ...update, total: updates.length } } });
          }
        } finally {
          document.unwatch(watcher);
        }
      });
    }),
  ];
}

function expectedIn({ ifPath: path, ifJson: json }: { ifPath: string; ifJson: string }): Expected | undefined {
  if (json && !path) throw invalid("if_path", "is required with if_json");
  try {
    if (json) JSON.parse(json);
  } catch {
    throw invalid("if_json", "must be JSON");
  }
  return path ? { path, json } : undefined;
}
