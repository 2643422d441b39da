import { Action } from "../../base/actions.js";
import { untilAborted } from "../../base/async/abort.js";
import { invalid, toVoltError, VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Change, TreeAPI } from "../../gen/voltmesh/v1/tree_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import type { Core } from "../core.js";
import type { Transaction } from "../store/transaction.js";
import { type DeletionParts, deleteResource } from "./deletion.js";
import type { LargeDeletions } from "./large-deletions.js";
import { Placement, type PlacementParts } from "./placement.js";
import { type ReclaimParts, reclaimRoute } from "./reclaim.js";
import type { ResourceRecord } from "./record.js";
import { refuseUnsupportedOptions } from "./unsupported-options.js";

/** The core that every feature on top of resources is handed. */
export type ResourceParts = Pick<Core, "store" | "tree" | "policy" | "editor">;

/** The calls that read one resource, or change the tree. */
export function resourceRoutes(
  parts: ResourceParts & PlacementParts & DeletionParts & ReclaimParts,
  largeDeletions: LargeDeletions,
): Route[] {
  const { store, tree, policy, editor, shares, limits } = parts;
  const placement = new Placement(parts);
  refuseUnsupportedOptions(tree);

  async function apply(
    tx: Transaction,
    caller: Caller,
    { change }: Pick<Change, "change">,
  ): Promise<ResourceRecord | undefined> {
    switch (change.case) {
      case "save":
        return editor.save(tx, caller, change.value);
      case "copy":
        return placement.copy(tx, caller, change.value);
      case "move": {
        const moved = await placement.move(tx, caller, change.value);
        // The right to move a resource does not include seeing it.
        return policy.permits(tx, caller, Action.read, moved) ? moved : undefined;
      }
      case "delete":
        await deleteResource(tx, parts, caller, change.value);
        return undefined;
      case "share":
        shares.save(tx, caller, change.value);
        return undefined;
      default:
        throw invalid("change", "is required");
    }
  }

  return [
    unary(VoltAPI.method.getResource, { access: "session" }, (request, call) => {
      const record = policy.require(store, call.caller, Action.read, request.resourceId, "resource_id");
      if (!request.includeProtobuf && !tree.isDecorated(record)) call.responseKey = record;
      return { resource: tree.message(record, request.includeProtobuf) };
    }),

    unary(VoltAPI.method.saveResource, { access: "session" }, async (request, { caller }) => {
      const record = await store.write((tx) => editor.save(tx, caller, request));
      return { resource: tree.message(record, true) };
    }),

    unary(VoltAPI.method.deleteResource, { access: "session" }, async (request, { caller, signal }) => {
      // A large one goes on without its caller, or at the node's next start.
      const isDone = await untilAborted(signal, largeDeletions.delete(caller, request));
      if (!isDone) await store.write((tx) => deleteResource(tx, parts, caller, request));
      return {};
    }),

    unary(VoltAPI.method.copyResource, { access: "session" }, async (request, { caller }) => ({
      resource: tree.message(await store.write((tx) => placement.copy(tx, caller, request))),
    })),

    unary(VoltAPI.method.moveResource, { access: "session", allowsNarrowed: false }, async (request, { caller }) => {
      await store.write((tx) => placement.move(tx, caller, request));
      return {};
    }),

    reclaimRoute(parts),

    unary(TreeAPI.method.applyChanges, { access: "session" }, async ({ changes }, { caller }) => {
      if (changes.length > limits.maxBatchChanges)
        throw overLimit("there are too many changes", limits, "maxBatchChanges");
      const records = await store.write(async (tx) => {
        const results: (ResourceRecord | undefined)[] = [];
        for (const [index, change] of changes.entries()) {
          results.push(
            await apply(tx, caller, change).catch((thrown: unknown) => {
              const { code, message, cause } = toVoltError(thrown);
              throw new VoltError(code, `changes[${index}]: ${message}`, { cause });
            }),
          );
        }
        return results;
      });
      return { resources: records.map((record) => (record ? tree.message(record) : {})) };
    }),
  ];
}
