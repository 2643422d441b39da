import { keyOf, lastPart, type Reader } from "../store/table.js";
import type { ResourceRecord } from "./record.js";
import { childScope, patternPrefix, resourceIndex } from "./resource-index.js";
import type { Found } from "./search.js";
import type { Tree } from "./tree.js";

/** A position in a walk: the index key of each resource on the way down. */
export type WalkPosition = string[];

export interface Walk {
  readonly rootId: string;
  /** 1 for children only. */
  readonly maxDepth: number;
  /** At the deepest level, skips names that cannot match this pattern. */
  readonly namePattern?: string;
}

/** Everything below a resource, each once: parents before their children, and siblings by name. */
export async function* descendants(
  reader: Reader,
  tree: Tree,
  { rootId, maxDepth, namePattern = "*" }: Walk,
  from: WalkPosition = [],
): AsyncIterable<Found<WalkPosition>> {
  /** A resource with several parents is visited under the one that is nearest to the root of the walk. */
  function nearestParent({ parents }: ResourceRecord): string | undefined {
    if (parents.length === 1) return parents[0];
    const depths = parents.map((id) => {
      const parent = id === rootId ? undefined : tree.get(reader, id);
      return id === rootId ? 0 : ((parent && tree.ancestors(reader, parent).get(rootId)) ?? Number.POSITIVE_INFINITY);
    });
    return parents[depths.indexOf(Math.min(...depths))];
  }

  async function* below(
    parentId: string,
    path: WalkPosition,
    resume: WalkPosition,
  ): AsyncIterable<Found<WalkPosition>> {
    if (path.length >= maxDepth || !tree.hasChildren(reader, parentId)) return;
    const scope = childScope(parentId);
    const [after, ...deeper] = resume;
    // A position comes from the caller, so it is followed only along edges that exist.
    if (after !== undefined && tree.get(reader, lastPart(after))?.parents.includes(parentId))
      yield* below(lastPart(after), [...path, after], deeper);
    const prefix = path.length + 1 === maxDepth ? patternPrefix(scope, namePattern) : keyOf(scope, "");
    for await (const [key] of reader.scan(resourceIndex, { prefix, after })) {
      const record = tree.get(reader, lastPart(key));
      if (!record || nearestParent(record) !== parentId) continue;
      const position = [...path, key];
      yield { record, position };
      yield* below(record.id, position, []);
    }
  }

  yield* below(rootId, [], from);
}
