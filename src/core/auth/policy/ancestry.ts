import { ruleCovers } from "../../../base/actions.js";
import { collect } from "../../../base/async/collect.js";
import { permissionDenied, quote, type VoltError } from "../../../base/errors.js";
import type { Caller } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import type { ResourceRecord } from "../../resources/record.js";
import { difference } from "../../resources/tree.js";
import type { Transaction } from "../../store/transaction.js";
import type { Rule } from "./rules.js";

export type AncestryParts = Pick<Core, "tree" | "rules" | "policy" | "customPolicy" | "identities">;

/**
 * Rights are inherited from ancestors, so new parents are a way of sharing. This refuses the change unless the caller could
 * have shared the resource anyway, or nobody gains by it. What lies below gains and loses no other ancestors.
 */
export async function requireNoGain(
  tx: Transaction,
  parts: AncestryParts,
  caller: Caller,
  record: ResourceRecord,
  parents: readonly string[],
): Promise<void> {
  const { tree, rules, policy, customPolicy, identities } = parts;
  if (caller.isOwner) return;
  const present = [...tree.ancestors(tx, record).keys()];
  const { added, removed } = difference(present, tree.ancestors(tx, { ...record, parents }).keys());
  const refuse = (why: string): VoltError =>
    permissionDenied(`${quote(record.name)} cannot change its place: ${why}; ask its owner`);
  const inherited = async (ids: readonly string[], decision: Rule["decision"]): Promise<Rule[]> =>
    (await Promise.all(ids.map((id) => collect(rules.ofResource(tx, id)))))
      .flat()
      .filter((rule) => rule.recursive && rule.decision === decision);

  if (removed.some((id) => customPolicy.mentions(tx, id)))
    throw refuse("the node's policy names a folder that it would leave");
  if (caller.scopes) throw refuse("a narrowed token could gain by that");
  if (record.owner === caller.principal) {
    // What is below may be other people's, and a deny above is all that keeps it from the caller.
    const escapes =
      tree.hasChildren(tx, record.id) &&
      policy.rulesFor(tx, caller, removed).some((rule) => rule.recursive && rule.decision === "deny");
    if (escapes) throw refuse("it would leave a folder that denies you a right");
    return;
  }

  if ((await inherited(removed, "deny")).length > 0)
    throw refuse("it would leave a folder that denies someone a right");
  if ((await inherited(added, "deny")).length > 0) throw refuse("it would enter a folder that denies someone a right");
  if (added.some((id) => customPolicy.mentions(tx, id)))
    throw refuse("the node's policy names a folder that it would enter");
  if (added.some((id) => ![record.owner, identities.ownerId].includes(tree.get(tx, id)?.owner ?? "")))
    throw refuse("that folder's owner could then share it");
  for (const folder of added.flatMap((id) => tree.get(tx, id) ?? []))
    policy.requireOffPaths(tx, caller, record, folder);
  policy.requireOffPaths(tx, caller, record, {
    ...record,
    parents: parents.filter((id) => !record.parents.includes(id)),
  });
  // A link needs only the right to read, and would outlast the share that gave that.
  const isLink = record.parents.every((id) => parents.includes(id));
  const held = await inherited([record.id, ...(isLink ? [] : present)], "permit");
  const isHeld = (rule: Rule): boolean =>
    held.some(
      (old) =>
        old.subject === rule.subject &&
        old.lookup === rule.lookup &&
        (!rule.lookup || old.issuerId === rule.issuerId) &&
        ["", rule.extra].includes(old.extra) &&
        ruleCovers(old, rule.action),
    );
  if (!(await inherited(added, "permit")).every(isHeld))
    throw refuse("that folder's shares would give someone more on it");
}
