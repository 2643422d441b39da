import { Action } from "../../base/actions.js";
import { failedPrecondition, invalid, permissionDenied, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import type { DeleteResourceRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import { type AncestryParts, requireNoGain } from "../auth/policy/ancestry.js";
import type { Core } from "../core.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";
import type { Tree } from "./tree.js";

export type DeletionParts = AncestryParts & Pick<Core, "audit">;

/** Deletes a resource, or takes it out of one parent, on a caller's behalf. */
export async function deleteResource(
  tx: Transaction,
  parts: DeletionParts,
  caller: Caller,
  request: DeleteResourceRequest,
): Promise<void> {
  const { tree, policy, audit } = parts;
  const target = policy.require(tx, caller, Action.delete, request.resourceId, "resource_id");
  if (target.id === tree.rootId) throw invalid("resource_id", "names the root, which cannot be deleted");
  if (target.mirrored) {
    const advice = "delete it there, or with FolderAPI.DeleteEntry";
    throw failedPrecondition(`${quote(target.name)} mirrors an entry on the node's disk; ${advice}`);
  }

  if (request.parentId) {
    const parent = tree.resolve(tx, request.parentId, "parent_id");
    if (!target.parents.includes(parent.id)) throw invalid("parent_id", "is not a parent of the resource");
    if (target.parents.length > 1) {
      const parents = target.parents.filter((id) => id !== parent.id);
      await requireNoGain(tx, parts, caller, target, parents);
      await tree.update(tx, target, { parents });
      return;
    }
  }
  // Deleting a mirror loses nothing that is not on disk.
  if (!request.recursive && !target.disk && tree.hasChildren(tx, target.id))
    throw failedPrecondition(`${quote(target.name)} is not empty; set recursive to delete all that it holds`);

  const { deleted, survivors } = await planDeletion(tx, tree, target);
  // Every check comes before the first change, which would take away the rules that the checks read.
  for (const record of deleted.values()) {
    if (hasKind(record.kinds, Kind.identity)) {
      policy.requirePrivilege(tx, caller, "volt:delete-identity");
      audit.record(tx, "grant", caller, `deleted the identity ${record.id}`);
    }
    if (!policy.permits(tx, caller, Action.delete, record))
      throw permissionDenied(`${quote(target.name)} holds a resource that you may not delete`);
  }
  const parentsLeft = (record: ResourceRecord): string[] => record.parents.filter((id) => !deleted.has(id));
  for (const record of survivors.values()) await requireNoGain(tx, parts, caller, record, parentsLeft(record));
  for (const record of survivors.values()) await tree.update(tx, record, { parents: parentsLeft(record) });
  for (const record of [...deleted.values()].reverse()) await tree.remove(tx, record);
}

/** What is deleted with the target, parents first, and what survives under another parent. */
async function planDeletion(
  tx: Transaction,
  tree: Tree,
  target: ResourceRecord,
): Promise<Record<"deleted" | "survivors", Map<string, ResourceRecord>>> {
  const deleted = new Map([[target.id, target]]);
  const survivors = new Map<string, ResourceRecord>();
  for (const id of deleted.keys()) {
    for await (const child of tree.children(tx, id)) {
      if (child.parents.every((parentId) => deleted.has(parentId))) {
        survivors.delete(child.id);
        deleted.set(child.id, child);
      } else survivors.set(child.id, child);
    }
  }
  return { deleted, survivors };
}
