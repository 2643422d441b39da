import { type GetResourceDescendantsRequest, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Limits } from "../limits.js";
import { Action } from "../policy/actions.js";
import type { Policy } from "../policy/policy.js";
import { type Call, type Route, unary } from "../rpc/route.js";
import type { Store } from "../store/store.js";
import { descendants } from "./descendants.js";
import { comparable } from "./names.js";
import type { ResourceRecord } from "./record.js";
import { type Found, search, searchTerms } from "./search.js";
import { exactTerm, modifiedTerm, parentTerm, patternTerm, type Term } from "./terms.js";
import type { Tree } from "./tree.js";

interface Parts {
  readonly store: Store;
  readonly tree: Tree;
  readonly policy: Policy;
  readonly limits: Limits;
}

/** The calls that return many resources. Each holds only what the caller may read. */
export function listRoutes({ store, tree, policy, limits }: Parts): Route[] {
  async function gather(
    found: AsyncIterable<Found<unknown>>,
    call: Call,
    keep: (record: ResourceRecord) => boolean,
    limit: number,
  ): Promise<ResourceRecord[]> {
    const records: ResourceRecord[] = [];
    for await (const { record } of found) {
      call.signal.throwIfAborted();
      if (keep(record) && policy.permits(store, call.caller, Action.read, record) && records.push(record) === limit)
        break;
    }
    return records;
  }

  function descendantFilters(request: GetResourceDescendantsRequest): Term[] {
    const idOf = (reference: string): string => tree.find(store, reference)?.id ?? "";
    return [
      request.descendantId && exactTerm("id", [idOf(request.descendantId)]),
      request.parentId && parentTerm([idOf(request.parentId)]),
      request.name && patternTerm("name", [request.name]),
      request.descendantKind.length > 0 && patternTerm("kind", request.descendantKind),
      request.modifiedSince > 0n && modifiedTerm(request.modifiedSince),
    ].filter((term) => typeof term === "object");
  }

  return [
    unary(VoltAPI.method.getResources, { access: "session" }, async (request, call) => {
      const found = search(store, tree, searchTerms(store, tree, request, limits));
      const records = await gather(found, call, () => true, request.limit);
      return { resource: records.map((record) => tree.message(record, request.includeProtobuf)) };
    }),

    unary(VoltAPI.method.getResourceDescendants, { access: "session" }, async (request, call) => {
      const root = tree.resolve(store, request.resourceId, "resource_id");
      // Anyone may look under the node's root, and finds there only what is theirs to read.
      if (root.id !== tree.rootId) policy.require(store, call.caller, Action.read, request.resourceId, "resource_id");
      const filters = descendantFilters(request);
      const maxDepth = request.depth > 0 ? request.depth : Number.POSITIVE_INFINITY;
      const found = descendants(store, tree, {
        rootId: root.id,
        maxDepth,
        namePattern: comparable(request.name || "*"),
      });
      const records = await gather(found, call, (record) => filters.every((term) => term.matches(record)), 0);
      if (request.includeResourceId && policy.permits(store, call.caller, Action.read, root)) records.unshift(root);
      return { descendant: records.map((record) => tree.message(record, request.includeProtobuf)) };
    }),
  ];
}
