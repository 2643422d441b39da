import type { Audit } from "../audit/audit.js";
import { Code, invalid, quote, VoltError } from "../errors.js";
import { TreeAPI } from "../gen/voltmesh/v1/tree_api_pb.js";
import type { Identities } from "../identity/identities.js";
import { hasKind, Kind } from "../kinds.js";
import { Action } from "../policy/actions.js";
import type { Policy } from "../policy/policy.js";
import type { Rules } from "../policy/rules.js";
import type { Shares } from "../policy/shares.js";
import { type Caller, type Route, unary } from "../rpc/route.js";
import type { Store } from "../store/store.js";
import { collect, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";
import type { Tree } from "./tree.js";

export interface ReclaimParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly rules: Rules;
  readonly shares: Shares;
  readonly policy: Policy;
  readonly identities: Identities;
  readonly audit: Audit;
}

const maxExamples = 20;

/** What a guest makes in a shared folder is the guest's own, and outlives the share. This finds it, and takes it over. */
export function reclaimRoute({ store, tree, rules, shares, policy, identities, audit }: ReclaimParts): Route {
  /** Parents come first. */
  async function below(reader: Reader, top: ResourceRecord): Promise<Map<string, ResourceRecord>> {
    const found = new Map([[top.id, top]]);
    for (const id of found.keys()) for await (const child of tree.children(reader, id)) found.set(child.id, child);
    return found;
  }

  async function find(
    reader: Reader,
    caller: Caller,
    { resourceId, identityDid }: { readonly resourceId: string; readonly identityDid: string },
  ): Promise<{ top: ResourceRecord; inside: Map<string, ResourceRecord>; theirs: ResourceRecord[] }> {
    const top = tree.resolve(reader, resourceId, "resource_id");
    shares.requireControl(reader, caller, { resourceId: top.id, action: Action.write }, "volt:delete-access");
    if (!identityDid) throw invalid("identity_did", "is required");
    const subject = shares.principalNamed(reader, identityDid, "identity_did");
    const inside = await below(reader, top);
    const isTheirs = ({ owner, kinds }: ResourceRecord): boolean =>
      ![top.owner, identities.ownerId].includes(owner) &&
      (owner === subject || identities.groupsOf(reader, owner).includes(subject)) &&
      !hasKind(kinds, Kind.identity);
    // A home is its identity's whoever owns what is in it, so homes below the root are no part of what was shared.
    const isInHome = (record: ResourceRecord): boolean =>
      top.id === tree.rootId && tree.ancestors(reader, record).has(record.owner);
    return { top, inside, theirs: [...inside.values()].filter((record) => isTheirs(record) && !isInHome(record)) };
  }

  async function takeOver(
    tx: Transaction,
    caller: Caller,
    record: ResourceRecord,
    top: ResourceRecord,
    inside: Map<string, ResourceRecord>,
  ): Promise<void> {
    const decision = policy.decide(tx, caller, Action.write, record);
    if (!decision.permitted && decision.by !== "default")
      throw new VoltError(Code.PermissionDenied, `you are denied a part of ${quote(top.name)}; ask the node's owner`);
    // A link from elsewhere would go on passing that place's rights down.
    const parents = record.parents.filter((id) => inside.has(id));
    await tree.update(tx, record, { owner: top.owner, parents });
  }

  return unary(TreeAPI.method.reclaim, { access: "session" }, async (request, { caller }) => {
    const theirs = request.dryRun
      ? (await find(store, caller, request)).theirs
      : await store.write(async (tx) => {
          const { top, inside, theirs } = await find(tx, caller, request);
          if (!caller.isOwner && top.owner !== caller.principal)
            throw new VoltError(Code.PermissionDenied, `only its owner may take over what is in ${quote(top.name)}`);
          // First, or a deny that the guest has set would stop this.
          for (const { id, owner } of theirs)
            for (const rule of await collect(rules.ofResource(tx, id)))
              if (rule.issuerId === owner) rules.delete(tx, rule);
          for (const record of theirs) await takeOver(tx, caller, record, top, inside);
          const what = `${theirs.length} resources of ${quote(request.identityDid)} in ${quote(top.id)}`;
          if (theirs.length > 0) audit.record(tx, "grant", caller, `took over ${what}`);
          return theirs;
        });
    const readable = theirs.filter((record) => policy.permits(store, caller, Action.read, record));
    return { count: theirs.length, examples: readable.slice(0, maxExamples).map((record) => tree.message(record)) };
  });
}
