import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, quote } from "../../base/errors.js";
import { hasRole } from "../../base/kinds.js";
import type { DeleteResourceRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import { mayChangeAccess } from "../auth/policy/policy.js";
import type { Core } from "../core.js";
import { jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { carryOut, type DeletionParts, planDeletion, removalOrder, removeAll } from "./deletion.js";
import { descendants } from "./descendants.js";
import type { ResourceRecord } from "./record.js";
import { type Change, difference } from "./tree.js";

type Parts = DeletionParts & Pick<Core, "store" | "openCalls">;

/** A plan that is being made, outside any transaction. */
interface Planning {
  readonly targetId: string;
  isStale: boolean;
}

/** The folders whose deletion has been committed, and that are still being emptied. */
const unfinished = jsonTable<0>("unfinished-deletions");
const resourcesPerCommit = 100;
const maxPlans = 3;

/** Nothing refuses the removal of these, so it can be left for later. */
const isPlain = ({ kinds, disk, mirrored }: ResourceRecord): boolean => !disk && !mirrored && !hasRole(kinds, "other");

/**
 * Deletes a large folder without holding other writers up. One commit decides it, and removes all but plain files and
 * folders. Those go in many small commits, and after a crash before the node serves again.
 */
export class LargeDeletions {
  readonly #plannings = new Set<Planning>();
  /** Has at least what `unfinished` has, so that most changes need no look at that. */
  readonly #begun = new Set<string>();

  constructor(private readonly parts: Parts) {
    parts.tree.onChange((tx, change) => this.#onChange(tx, change));
  }

  /** False, with nothing changed, if it is one for a single transaction. */
  async delete(caller: Caller, request: DeleteResourceRequest): Promise<boolean> {
    const { store, tree, policy } = this.parts;
    const found = request.recursive && !store.sharing ? tree.find(store, request.resourceId) : undefined;
    if (!found || found.id === tree.rootId || !tree.hasChildren(store, found.id)) return false;
    const isWhole = ({ parents }: ResourceRecord): boolean =>
      !request.parentId || (parents.length === 1 && parents[0] === tree.find(store, request.parentId)?.id);

    for (let plans = 0; plans < maxPlans; plans++) {
      const planning = { targetId: found.id, isStale: false };
      this.#plannings.add(planning);
      try {
        // Changes from before it was added must be in the store.
        await store.write(() => {});
        const target = policy.require(store, caller, Action.delete, request.resourceId, "resource_id");
        const ids =
          target.id === found.id && isPlain(target) && isWhole(target)
            ? await this.#decide(caller, target, planning)
            : [];
        if (ids.length > 0) {
          this.#plannings.delete(planning);
          await this.#remove(ids);
          return true;
        }
        if (!planning.isStale) return false;
      } finally {
        this.#plannings.delete(planning);
      }
    }
    return false;
  }

  /** Call it once every feature has its hooks on the tree. */
  async finishInterrupted(): Promise<void> {
    const { store, tree } = this.parts;
    for (const [rootId] of await collect(store.scan(unfinished, { prefix: "" }))) {
      this.#begun.add(rootId);
      const below = await collect(descendants(store, tree, { rootId, maxDepth: Number.POSITIVE_INFINITY }));
      await this.#remove([...removalOrder(below.map(({ record }) => record)), rootId]);
    }
  }

  /** Commits the deletion, and gives what is left to remove. Gives nothing if that is little, or the plan is stale. */
  async #decide(caller: Caller, target: ResourceRecord, planning: Planning): Promise<string[]> {
    const { parts } = this;
    const { generation } = parts.openCalls;
    const plan = await planDeletion(parts.store, parts, caller, target);
    const later = new Map([[target.id, target]]);
    const now: ResourceRecord[] = [];
    for (const record of [...plan.deleted.values()].slice(1)) {
      const [parentId = "", other] = record.parents;
      if (isPlain(record) && !other && later.has(parentId)) later.set(record.id, record);
      else now.push(record);
    }
    if (later.size <= resourcesPerCommit) return [];

    const isDecided = await parts.store.write(async (tx) => {
      planning.isStale ||= !caller.isOwner && parts.openCalls.generation !== generation;
      if (planning.isStale) return false;
      parts.policy.require(tx, caller, Action.delete, target.id, "resource_id");
      await carryOut(tx, parts, caller, plan, now);
      this.#begun.add(target.id);
      tx.put(unfinished, target.id, 0);
      // It makes room, so a full volume must not prevent it.
      tx.mayUseReserve = true;
      return true;
    });
    return isDecided ? removalOrder([...later.values()]) : [];
  }

  async #remove(ids: readonly string[]): Promise<void> {
    const { store, tree } = this.parts;
    const targetId = ids.at(-1) as string;
    for (let at = 0; at < ids.length; at += resourcesPerCommit) {
      await store.write((tx) => {
        // Another call may have deleted some, and their ids may have been given to new resources elsewhere.
        const isDoomed = (id: string): boolean =>
          tx.get(unfinished, targetId) !== undefined && this.#lineage(tx, tree.get(tx, id)).includes(targetId);
        return removeAll(tx, tree, ids.slice(at, at + resourcesPerCommit).filter(isDoomed));
      });
    }
  }

  #onChange(tx: Transaction, change: Change): void {
    if (this.#plannings.size === 0 && this.#begun.size === 0) return;
    const { before, after } = change;
    if (before && !after && this.#begun.has(before.id)) {
      tx.delete(unfinished, before.id);
      tx.afterCommit(() => this.#begun.delete(before.id));
    }
    if (!mayChangeAccess(change)) return;
    const lineage = [...this.#lineage(tx, before), ...this.#lineage(tx, after)];
    for (const planning of this.#plannings) planning.isStale ||= lineage.includes(planning.targetId);

    const { added, removed } = difference(before?.parents, after?.parents);
    if (!after || (added.length + removed.length === 0 && isPlain(after))) return;
    const doomedId = lineage.find((id) => this.#begun.has(id) && tx.get(unfinished, id) !== undefined);
    if (doomedId) throw failedPrecondition(`${quote(after.name)} is in a folder that is being deleted`);
  }

  #lineage(tx: Transaction, record: ResourceRecord | undefined): string[] {
    return record ? [record.id, ...this.parts.tree.ancestors(tx, record).keys()] : [];
  }
}
