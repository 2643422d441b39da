import { Action, ruleCovers } from "../../../base/actions.js";
import { canonicalTerm, hasKind, Kind } from "../../../base/kinds.js";
import type { Scope } from "../../../rpc/route.js";
import type { ResourceRecord } from "../../resources/record.js";
import type { Tree } from "../../resources/tree.js";
import type { Reader } from "../../store/table.js";

const plainKinds: readonly string[] = [Kind.folder, Kind.identity, Kind.root];

/** Whether a narrowed session has this within its scopes. The folders above a scope can be listed, so that paths work. */
export function isInScope(
  reader: Reader,
  tree: Tree,
  scopes: readonly Scope[],
  action: string,
  resource: ResourceRecord,
): boolean {
  const above = tree.ancestors(reader, resource);
  const isOnlyFolder =
    resource.kinds.length > 0 &&
    resource.kinds.every((kind) => plainKinds.includes(canonicalTerm(kind))) &&
    !(resource.content || resource.disk || resource.service);
  // Reading one shows only its name and its public key. Each use is an action of its own.
  const namesKey =
    action === Action.read &&
    hasKind(resource.kinds, Kind.transitKey) &&
    resource.kinds.length === 1 &&
    !resource.content;
  return scopes.some((scope) => {
    if (scope.resourceId === resource.id || above.has(scope.resourceId))
      return namesKey || ruleCovers({ ...scope, decision: "permit" }, action);
    const scoped = action === Action.read && isOnlyFolder ? tree.get(reader, scope.resourceId) : undefined;
    return scoped !== undefined && tree.ancestors(reader, scoped).has(resource.id);
  });
}
