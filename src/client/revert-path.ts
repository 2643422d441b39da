import type * as Y from "yjs";
import { JsonPaths } from "../base/json/paths.js";
import { type Json, pathOf } from "../base/json/values.js";
import { defaultLimits } from "../base/limits.js";
import { kindOf } from "../base/yjs/reading.js";
import { planWrite } from "../base/yjs/writing.js";
import type { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import type { ServiceClient } from "../rpc/service-client.js";

/** Resets a path to the node's value, or if that changes nothing, its parent. Returns whether anything changed. */
export async function revertPath(
  api: ServiceClient<typeof DocumentAPI>,
  address: { readonly synapseId: string; readonly documentId: string },
  doc: Y.Doc,
  path: string,
): Promise<boolean> {
  const fullLocation = new JsonPaths(defaultLimits).locate(path);
  // The application holds references to the roots, so they must keep their classes.
  const kinds = new Map(
    [...doc.share].flatMap(([name, root]) => [kindOf(root) ?? []].flat().map((kind) => [name, kind] as const)),
  );
  // A new element moves those behind it, so only the whole array can be compared.
  const firstIndex = fullLocation.findIndex((key) => typeof key === "number");
  for (let length = firstIndex < 0 ? fullLocation.length : firstIndex; length > 0; length--) {
    const location = fullLocation.slice(0, length);
    const [match] = (await api.readPath({ ...address, path: pathOf(location) })).matches;
    const writes = planWrite(doc, kinds, location, match && (JSON.parse(match.json) as Json), defaultLimits);
    const changed = doc.transact((transaction) => {
      for (const write of writes) write.make();
      return transaction.changed.size > 0;
    });
    if (changed) return true;
  }
  return false;
}
