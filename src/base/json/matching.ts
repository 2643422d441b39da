import { JSONPathNode, type JSONPathQuery, jsonpath, TokenKind } from "json-p3";
import type { Changes, Patch } from "./patches.js";
import { quotedTexts } from "./paths.js";
import { childOf, type Json, type Key } from "./values.js";

const { FilterSelector, NameSelector, WildcardSelector } = jsonpath.selectors;

/** The result of a filter that refers to "$" can depend on a change anywhere. */
const refersToRoot = new WeakMap<JSONPathQuery, boolean>();

/**
 * The matches of a query that the changes can affect, at a cost proportional to the changes. Called before and after they
 * are applied, it leaves out only matches that are the same both times.
 */
export function* affectedMatches(query: JSONPathQuery, root: Json, changes: Changes): Iterable<JSONPathNode> {
  if (!refersToRoot.has(query)) refersToRoot.set(query, query.toString().replace(quotedTexts, "").includes("$", 1));

  function* walk(node: JSONPathNode, step: number, patch: Patch | undefined): Iterable<JSONPathNode> {
    const segment = query.segments[step];
    if (!segment) return yield node;
    if (!patch || "value" in patch) {
      for (const next of segment.lazyResolve([node])) yield* walk(next, step + 1, undefined);
      return;
    }
    for (const selector of segment.selectors)
      for (const [next, inner] of selected(selector, node, patch)) yield* walk(next, step + 1, inner);
    if (segment.token.kind !== TokenKind.DDOT) return;
    for (const [child, inner] of changedChildren(node, patch)) yield* walk(child, step, inner);
  }

  yield* walk(new JSONPathNode(root, [], root), 0, refersToRoot.get(query) ? undefined : changes);
}

/** With no patch, all that is below a node must be looked at, since it may have been selected only before or only after. */
function* selected(
  selector: jsonpath.JSONPathSelector,
  node: JSONPathNode,
  changes: Changes,
): Iterable<[JSONPathNode, Patch | undefined]> {
  if (selector instanceof WildcardSelector) return yield* changedChildren(node, changes);
  if (selector instanceof FilterSelector) {
    for (const [child] of changedChildren(node, changes))
      if (selector.resolve(new JSONPathNode([child.value], [], node.root)).length > 0) yield [child, undefined];
    return;
  }
  for (const child of selector.lazyResolve(node)) {
    const patch = changes.children.get(child.location.at(-1) as Key);
    // An index from the end, and a slice, move with the length.
    if (changes.resized && !(selector instanceof NameSelector)) yield [child, undefined];
    else if (patch) yield [child, patch];
  }
}

function* changedChildren(node: JSONPathNode, { children }: Changes): Iterable<[JSONPathNode, Patch]> {
  for (const [key, patch] of children) {
    const value = childOf(node.value as Json, key);
    if (value !== undefined) yield [new JSONPathNode(value, [...node.location, key], node.root), patch];
  }
}
