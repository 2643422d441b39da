import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { Action } from "../policy/actions.js";
import type { Policy } from "../policy/policy.js";
import { type Route, unary } from "../rpc/route.js";
import type { Store } from "../store/store.js";
import { deleteResource } from "./deletion.js";
import type { ResourceEditor } from "./editor.js";
import type { Tree } from "./tree.js";

/** The core that every feature on top of resources is handed. */
export interface ResourceParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly policy: Policy;
  readonly editor: ResourceEditor;
}

/** The calls on one resource. */
export function resourceRoutes(parts: ResourceParts): Route[] {
  const { store, tree, policy, editor } = parts;
  return [
    unary(VoltAPI.method.getResource, { access: "session" }, (request, { caller }) => {
      const record = policy.require(store, caller, Action.read, request.resourceId, "resource_id");
      return { resource: tree.message(record, request.includeProtobuf) };
    }),

    unary(VoltAPI.method.saveResource, { access: "session" }, async (request, { caller }) => {
      const record = await store.write((tx) => editor.save(tx, caller, request));
      return { resource: tree.message(record, true) };
    }),

    unary(VoltAPI.method.deleteResource, { access: "session" }, async (request, { caller }) => {
      await store.write((tx) => deleteResource(tx, parts, caller, request));
      return {};
    }),
  ];
}
