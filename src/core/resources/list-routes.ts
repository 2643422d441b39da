import { toJsonString } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { comparable } from "../../base/names.js";
import {
  type GetResourceDescendantsRequest,
  GetResourceDescendantsRequestSchema,
  GetResourcesRequestSchema,
  VoltAPI,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Call, type Route, unary } from "../../rpc/route.js";
import type { Core } from "../core.js";
import { descendants, type WalkPosition } from "./descendants.js";
import type { ResourceRecord } from "./record.js";
import { checkSearchValues, type Found, type SearchPosition, search, searchTerms } from "./search.js";
import { exactTerm, modifiedTerm, parentTerm, patternTerm, type Term } from "./terms.js";

type Parts = Pick<Core, "store" | "tree" | "policy" | "pager" | "limits">;

const unpaged = { pageSize: 0, pageToken: "" };

/** The calls that return many resources. Each holds only what the caller may read. */
export function listRoutes({ store, tree, policy, pager, limits }: Parts): Route[] {
  const idOf = (reference: string): string => tree.find(store, reference)?.id ?? "";
  const termsIn = (terms: (Term | false | "")[]): Term[] => terms.filter((term) => typeof term === "object");
  const depthOf = ({ depth }: { depth: number }): number => (depth > 0 ? depth : Number.POSITIVE_INFINITY);

  function readableBy({ caller, signal }: Call): (record: ResourceRecord) => boolean {
    return (record) => {
      signal.throwIfAborted();
      return policy.permits(store, caller, Action.read, record);
    };
  }

  /** Below the root, if the request wants that too, what meets its filters. */
  async function* walk(
    request: GetResourceDescendantsRequest,
    root: ResourceRecord,
    from: WalkPosition | undefined,
  ): AsyncIterable<Found<WalkPosition>> {
    if (request.includeResourceId && !from) yield { record: root, position: [] };
    const maxDepth = depthOf(request);
    const filters = termsIn([
      request.descendantId && exactTerm("id", [idOf(request.descendantId)]),
      request.parentId && parentTerm([idOf(request.parentId)]),
      request.name && patternTerm("name", [request.name]),
      request.descendantKind.length > 0 && patternTerm("kind", request.descendantKind),
      request.modifiedSince > 0n && modifiedTerm(request.modifiedSince),
    ]);
    // One id or one parent is found through its own index entries, however large the tree is.
    const [indexedTerm] = request.descendantId || request.parentId ? filters : [];
    const found = indexedTerm
      ? below(root, maxDepth, search(store, tree, [indexedTerm], from?.[0] === undefined ? undefined : [0, 0, from[0]]))
      : descendants(store, tree, { rootId: root.id, maxDepth, namePattern: comparable(request.name || "*") }, from);
    for await (const each of found) if (filters.every((term) => term.matches(each.record))) yield each;
  }

  async function* below(
    root: ResourceRecord,
    maxDepth: number,
    found: AsyncIterable<Found<SearchPosition>>,
  ): AsyncIterable<Found<WalkPosition>> {
    for await (const { record, position } of found) {
      const depth = tree.ancestors(store, record).get(root.id);
      if (depth !== undefined && depth <= maxDepth) yield { record, position: [position[2]] };
    }
  }

  return [
    unary(VoltAPI.method.getResources, { access: "session" }, async (request, call) => {
      const terms = searchTerms(store, tree, request, limits);
      const scope =
        request.pageSize || request.pageToken
          ? toJsonString(GetResourcesRequestSchema, { ...request, ...unpaged })
          : "";
      const list = (from: SearchPosition | undefined): AsyncIterable<Found<SearchPosition>> =>
        search(store, tree, terms, from);
      const { records, nextPageToken } = await pager.page(
        { ...request, scope: `search ${scope}` },
        list,
        readableBy(call),
      );
      return { resource: records.map((record) => tree.message(record, request.includeProtobuf)), nextPageToken };
    }),

    unary(VoltAPI.method.getResourceDescendants, { access: "session" }, async (request, call) => {
      checkSearchValues([request.descendantKind], limits);
      const root = tree.resolve(store, request.resourceId, "resource_id");
      // Anyone may look under the node's root, and finds there only what is theirs to read.
      if (root.id !== tree.rootId) policy.require(store, call.caller, Action.read, request.resourceId, "resource_id");
      const scope = `walk ${toJsonString(GetResourceDescendantsRequestSchema, { ...request, ...unpaged })}`;
      const list = (from: WalkPosition | undefined): AsyncIterable<Found<WalkPosition>> => walk(request, root, from);
      const { records, nextPageToken } = await pager.page({ ...request, scope, limit: 0 }, list, readableBy(call));
      return { descendant: records.map((record) => tree.message(record, request.includeProtobuf)), nextPageToken };
    }),

    unary(VoltAPI.method.getResourceAncestors, { access: "session" }, (request, call) => {
      const start = policy.require(store, call.caller, Action.read, request.resourceId, "resource_id");
      const filters = termsIn([
        request.ancestorId && exactTerm("id", [idOf(request.ancestorId)]),
        request.ancestorKind && patternTerm("kind", [request.ancestorKind]),
      ]);
      const records = [...tree.ancestors(store, start)]
        .flatMap(([id, distance]) => (distance <= depthOf(request) && tree.get(store, id)) || [])
        .filter((record) => filters.every((term) => term.matches(record)))
        .filter(readableBy(call));
      return {
        ancestor: [...(request.includeResourceId ? [start] : []), ...records].map((record) =>
          tree.message(record, request.includeProtobuf),
        ),
      };
    }),
  ];
}
