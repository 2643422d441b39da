import { randomUUID } from "node:crypto";
import { Action } from "../../base/actions.js";
import { Code, failedPrecondition, invalid, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { hasKind, holdsDocuments, isDatabase, Kind } from "../../base/kinds.js";
import {
  CopyResourceMode,
  type CopyResourceRequest,
  type MoveResourceRequest,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Caller } from "../../rpc/route.js";
import { type AncestryParts, requireNoGain } from "../auth/policy/ancestry.js";
import type { Core } from "../core.js";
import type { Transaction } from "../store/transaction.js";
import { spendOnCopy } from "./copy-budget.js";
import type { ResourceRecord } from "./record.js";
import { descriptionOf, serviceRecord } from "./service-description.js";
import { isSystemFolder } from "./system-folders.js";

export type PlacementParts = AncestryParts & Pick<Core, "limits">;

/** Moves, links and copies resources on a caller's behalf. */
export class Placement {
  constructor(private readonly parts: PlacementParts) {}

  move(tx: Transaction, caller: Caller, request: MoveResourceRequest): Promise<ResourceRecord> {
    const record = this.#source(tx, caller, Action.delete, request.resourceId);
    if (!request.fromResourceId && record.parents.length > 1)
      throw invalid("from_resource_id", "is required: the resource has several parents");
    const fromId = this.#parent(tx, record, request.fromResourceId);
    const to = this.parts.policy.require(tx, caller, Action.create, request.toResourceId, "to_resource_id");
    if (to.id === fromId) return Promise.resolve(record);
    return this.#reparent(
      tx,
      caller,
      record,
      to,
      record.parents.filter((id) => id !== fromId),
    );
  }

  copy(tx: Transaction, caller: Caller, request: CopyResourceRequest): Promise<ResourceRecord> {
    if (!(request.mode in CopyResourceMode)) throw invalid("mode", "must be COPY or LINK");
    const record = this.#source(tx, caller, Action.read, request.resourceId);
    this.#parent(tx, record, request.fromResourceId);
    const to = this.parts.policy.require(tx, caller, Action.create, request.toResourceId, "to_resource_id");
    if (request.mode === CopyResourceMode.LINK) return this.#reparent(tx, caller, record, to, record.parents);
    return this.#duplicate(tx, caller, record, to, request.recursive);
  }

  #source(tx: Transaction, caller: Caller, action: Action, reference: string): ResourceRecord {
    const { policy, tree } = this.parts;
    const record = policy.require(tx, caller, action, reference, "resource_id");
    if (hasKind(record.kinds, Kind.root, Kind.identity) || isSystemFolder(tree.rootId, record.id)) {
      throw invalid(
        "resource_id",
        "names a root, an identity or a system folder, which cannot be moved, linked or copied; what is inside it can",
      );
    }
    return record;
  }

  #parent(tx: Transaction, record: ResourceRecord, reference: string): string | undefined {
    const id = reference ? this.parts.tree.resolve(tx, reference, "from_resource_id").id : record.parents[0];
    if (!record.parents.includes(id ?? "")) throw invalid("from_resource_id", "is not a parent of the resource");
    return id;
  }

  async #reparent(
    tx: Transaction,
    caller: Caller,
    record: ResourceRecord,
    to: ResourceRecord,
    kept: readonly string[],
  ): Promise<ResourceRecord> {
    const { tree } = this.parts;
    if (kept.includes(to.id))
      throw new VoltError(Code.AlreadyExists, `to_resource_id already holds ${quote(record.name)}`);
    if (to.id === record.id || tree.ancestors(tx, to).has(record.id))
      throw failedPrecondition(`to_resource_id is ${quote(record.name)} or lies inside it, which would make a cycle`);
    const parents = [...kept, to.id];
    await requireNoGain(tx, this.parts, caller, record, parents);
    const ancestorsBefore = tree.ancestors(tx, record).size;
    const placed = await tree.update(tx, record, { parents });
    if (tree.ancestors(tx, placed).size > ancestorsBefore)
      await this.#subtree(tx, placed, (below) => tree.checkDepth(tx, below));
    return placed;
  }

  async #duplicate(
    tx: Transaction,
    caller: Caller,
    top: ResourceRecord,
    to: ResourceRecord,
    recursive: boolean,
  ): Promise<ResourceRecord> {
    const { tree, policy, limits } = this.parts;
    const count = (record: ResourceRecord): void => spendOnCopy(tx, limits, 1, JSON.stringify(record).length);
    const sources = recursive ? await this.#subtree(tx, top, count) : [top];
    if (!recursive) count(top);
    for (const source of sources) {
      const needed = [
        Action.read,
        ...(holdsDocuments(source.kinds) || isDatabase(source.kinds) ? [Action.databaseRead] : []),
      ];
      if (needed.every((action) => policy.permits(tx, caller, action, source))) continue;
      throw permissionDenied(`${quote(top.name)} holds something that you may not read, so a copy would not be whole`);
    }

    const newIds = new Map(sources.map(({ id }) => [id, randomUUID() as string]));
    const made: ResourceRecord[] = [];
    for (const source of sources) {
      const { name, description, kinds, attributes, content, stat } = source;
      const id = newIds.get(source.id) as string;
      const parents = source === top ? [to.id] : source.parents.flatMap((parent) => newIds.get(parent) ?? []);
      const unhosted = source.service && {
        ...descriptionOf(source.service),
        hostClientId: "",
        hostServiceId: "",
        hostPublicKey: "",
      };
      const service = unhosted && serviceRecord(unhosted, undefined, { id, owner: caller.principal }, caller);
      made.push(
        await tree.create(
          tx,
          { id, name, description, kinds, attributes, content, stat, service, parents, owner: caller.principal },
          source,
        ),
      );
    }
    // A linked resource can be made before one of its parents, so only now are all ancestors there to count.
    for (const copy of made) tree.checkDepth(tx, copy);
    return made[0] as ResourceRecord;
  }

  /** The resource and all below it, each once, breadth first. `visit` stops the walk by throwing. */
  async #subtree(
    tx: Transaction,
    top: ResourceRecord,
    visit: (record: ResourceRecord) => void,
  ): Promise<ResourceRecord[]> {
    const found = new Map([[top.id, top]]);
    visit(top);
    for (const id of found.keys()) {
      for await (const child of this.parts.tree.children(tx, id)) {
        if (found.has(child.id)) continue;
        found.set(child.id, child);
        visit(child);
      }
    }
    return [...found.values()];
  }
}
