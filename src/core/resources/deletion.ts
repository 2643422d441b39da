import { Action } from "../../base/actions.js";
import { failedPrecondition, invalid, permissionDenied, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import type { DeleteResourceRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import { type AncestryParts, requireNoGain } from "../auth/policy/ancestry.js";
import type { Core } from "../core.js";
import type { Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";
import type { Tree } from "./tree.js";

export type DeletionParts = AncestryParts & Pick<Core, "audit">;

/** What is deleted with a resource, parents first, and what survives under another parent. */
export type DeletionPlan = Record<"deleted" | "survivors", Map<string, ResourceRecord>>;

/** Deletes a resource, or takes it out of one parent, on a caller's behalf. */
export async function deleteResource(
  tx: Transaction,
  parts: DeletionParts,
  caller: Caller,
  request: DeleteResourceRequest,
): Promise<void> {
  const { tree, policy } = parts;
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

  await carryOut(tx, parts, caller, await planDeletion(tx, parts, caller, target));
}

/** Refuses unless the caller may delete all of it. It changes nothing, since a change takes away the rules that it reads. */
export async function planDeletion(
  reader: Reader,
  { tree, policy }: DeletionParts,
  caller: Caller,
  target: ResourceRecord,
): Promise<DeletionPlan> {
  const deleted = new Map<string, ResourceRecord>();
  const survivors = new Map<string, ResourceRecord>();
  function add(record: ResourceRecord): void {
    if (hasKind(record.kinds, Kind.identity)) policy.requirePrivilege(reader, caller, "volt:delete-identity");
    if (!policy.permits(reader, caller, Action.delete, record))
      throw permissionDenied(`${quote(target.name)} holds a resource that you may not delete`);
    survivors.delete(record.id);
    deleted.set(record.id, record);
  }

  add(target);
  for (const id of deleted.keys()) {
    for await (const child of tree.children(reader, id)) {
      if (child.parents.every((parentId) => deleted.has(parentId))) add(child);
      else survivors.set(child.id, child);
    }
  }
  return { deleted, survivors };
}

/** Frees the survivors, and removes all the rest, or only `records` of it. */
export async function carryOut(
  tx: Transaction,
  parts: DeletionParts,
  caller: Caller,
  { deleted, survivors }: DeletionPlan,
  records = [...deleted.values()],
): Promise<void> {
  const { tree, audit } = parts;
  const staying = [...survivors.keys()].flatMap((id) => tree.get(tx, id) ?? []);
  const parentsLeft = (record: ResourceRecord): string[] => record.parents.filter((id) => !deleted.has(id));
  for (const record of staying) await requireNoGain(tx, parts, caller, record, parentsLeft(record));
  for (const record of staying) await tree.update(tx, record, { parents: parentsLeft(record) });
  for (const { id, kinds } of records)
    if (hasKind(kinds, Kind.identity)) audit.record(tx, "grant", caller, `deleted the identity ${id}`);
  await removeAll(tx, tree, removalOrder(records));
}

/**
 * Takes parents first, and gives the ids with children first. Leaves go in the order of their keys, or each look for
 * one's rules would step over all that LevelDB has just marked as deleted.
 */
export function removalOrder(records: readonly ResourceRecord[]): string[] {
  const parentIds = new Set(records.flatMap(({ parents }) => parents));
  const ids = records.map(({ id }) => id);
  return [...ids.filter((id) => !parentIds.has(id)).sort(), ...ids.filter((id) => parentIds.has(id)).reverse()];
}

/** Skips those that have gone. */
export async function removeAll(tx: Transaction, tree: Tree, ids: readonly string[]): Promise<void> {
  for (const id of ids) {
    const record = tree.get(tx, id);
    if (record) await tree.remove(tx, record);
  }
}
