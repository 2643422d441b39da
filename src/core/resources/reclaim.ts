import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { invalid, permissionDenied, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { type ReclaimRequest, TreeAPI } from "../../gen/voltmesh/v1/tree_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import type { Core } from "../core.js";
import type { Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";

export type ReclaimParts = Pick<Core, "store" | "tree" | "rules" | "shares" | "policy" | "identities" | "audit">;

interface Found {
  readonly top: ResourceRecord;
  /** The folder and all below it, by id. */
  readonly inside: ReadonlyMap<string, ResourceRecord>;
  readonly theirs: ResourceRecord[];
}

const maxExamples = 20;

/** What a guest makes in a shared folder is the guest's own, and outlives the share. This finds it, and takes it over. */
export function reclaimRoute({ store, tree, rules, shares, policy, identities, audit }: ReclaimParts): Route {
  async function find(reader: Reader, caller: Caller, { resourceId, identityDid }: ReclaimRequest): Promise<Found> {
    const top = tree.resolve(reader, resourceId, "resource_id");
    shares.requireControl(reader, caller, { resourceId: top.id, action: Action.write }, "volt:delete-access");
    if (!identityDid) throw invalid("identity_did", "is required");
    const subject = shares.principalNamed(reader, identityDid, "identity_did");
    const isSubject = (did: string): boolean =>
      ![top.owner, identities.ownerId].includes(did) &&
      (did === subject || identities.groupsOf(reader, did).includes(subject));
    const inside = new Map([[top.id, top]]);
    for (const id of inside.keys()) {
      // Their own homes, which are below the root, are no part of what was shared.
      for await (const child of tree.children(reader, id)) if (!isSubject(child.id)) inside.set(child.id, child);
    }
    const theirs = [...inside.values()].filter(
      ({ owner, kinds }) => isSubject(owner) && !hasKind(kinds, Kind.identity),
    );
    return { top, inside, theirs };
  }

  /** Denies do not apply to an owner, so taking ownership would bypass one. */
  function isDenied(tx: Transaction, caller: Caller, record: ResourceRecord): boolean {
    const lineage = [record.id, ...tree.ancestors(tx, record).keys()];
    return (
      policy
        .rulesFor(tx, caller, lineage)
        .some((rule) => rule.decision === "deny" && (rule.recursive || rule.resourceId === record.id)) ||
      Object.values(Action).some((action) => {
        const { permitted, by } = policy.decide(tx, caller, action, record);
        return !permitted && by === "policy";
      })
    );
  }

  async function takeOver(tx: Transaction, caller: Caller, request: ReclaimRequest): Promise<ResourceRecord[]> {
    const { top, inside, theirs } = await find(tx, caller, request);
    if (!caller.isOwner && top.owner !== caller.principal)
      throw permissionDenied(`only its owner may take over what is in ${quote(top.name)}`);
    // What also lies elsewhere may only have been linked in. Taking that from its place is for the node's owner.
    const above = tree.ancestors(tx, top);
    const isOnlyHere = (record: ResourceRecord): boolean =>
      [record.id, ...tree.ancestors(tx, record).keys()].every(
        (id) => id === top.id || above.has(id) || inside.get(id)?.parents.every((parentId) => inside.has(parentId)),
      );
    const taken = caller.isOwner ? theirs : theirs.filter(isOnlyHere);
    // First, or a deny that the guest has set would stop this.
    for (const { id, owner } of taken)
      for (const rule of await collect(rules.ofResource(tx, id))) if (rule.issuerId === owner) rules.delete(tx, rule);
    if (!caller.isOwner && taken.some((record) => isDenied(tx, caller, record)))
      throw permissionDenied(`you are denied a part of ${quote(top.name)}; ask the node's owner`);
    // A link from elsewhere would go on passing that folder's rights down.
    for (const record of taken)
      await tree.update(tx, record, { owner: top.owner, parents: record.parents.filter((id) => inside.has(id)) });
    const what = `${taken.length} resources of ${quote(request.identityDid)} in ${quote(top.id)}`;
    if (taken.length > 0) audit.record(tx, "grant", caller, `took over ${what}`);
    return taken;
  }

  return unary(TreeAPI.method.reclaim, { access: "session" }, async (request, { caller }) => {
    const found = request.dryRun
      ? (await find(store, caller, request)).theirs
      : await store.write((tx) => takeOver(tx, caller, request));
    const readable = found.filter((record) => policy.permits(store, caller, Action.read, record));
    return { count: found.length, examples: readable.slice(0, maxExamples).map((record) => tree.message(record)) };
  });
}
