import { quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { Inspection } from "../store/inspection.js";
import type { AttributeRecord } from "./attributes.js";
import { countMetadata, metadataUsage } from "./metadata-quota.js";
import type { ResourceRecord } from "./record.js";
import { fieldValues, indexKeys, resourceIndex } from "./resource-index.js";
import { ensureSystemFolder } from "./system-folders.js";
import { aliases, childCounts, resources, type Tree } from "./tree.js";

/** Checks the tree, for the checks of the features too. */
export class TreeCheck {
  readonly #missed = new Set<string>();

  constructor(
    private readonly inspection: Inspection,
    private readonly tree: Tree,
    private readonly ownerId: string,
  ) {}

  get(id: string): ResourceRecord | undefined {
    return this.inspection.get(resources, id);
  }

  /** A resource, as a person would look for it. */
  pathOf(id: string): string {
    const names = new Map<string, string>();
    for (let each = this.get(id); each?.parents[0] && !names.has(each.id); each = this.get(each.parents[0]))
      names.set(each.id, each.name);
    return names.size > 0 ? `${quote(`/${[...names.values()].reverse().join("/")}`)} (${id})` : quote(id);
  }

  /** The resource that something belongs to. If that is gone, a repair makes it anew in lost+found. */
  require(
    id: string,
    kinds: readonly string[],
    what: string,
    attributes: AttributeRecord[] = [],
  ): ResourceRecord | undefined {
    const found = this.get(id);
    const { tree } = this;
    if (found || this.#missed.has(id)) return found;
    this.#missed.add(id);
    this.inspection.fault(`the resource ${quote(id)} is gone, and ${what} still there`, async (tx) => {
      const parents = id === tree.rootId ? [] : [(await ensureSystemFolder(tx, tree, "lost+found")).id];
      await tree.create(tx, { id, name: id, kinds, attributes, owner: this.ownerId, parents });
    });
    return undefined;
  }

  /** `visit` sees each resource. */
  async run(visit: (record: ResourceRecord) => void): Promise<void> {
    const { inspection, tree } = this;
    inspection.derives(aliases, childCounts, resourceIndex, metadataUsage);
    this.require(tree.rootId, [Kind.root, Kind.folder], "the node is");
    for await (const [id, record] of inspection.records(resources)) {
      const { expected } = inspection;
      for (const key of indexKeys(record, tree.blind)) expected.put(resourceIndex, key, 0);
      for (const alias of new Set(fieldValues.alias(record))) this.#checkAlias(record, alias);
      for (const parentId of new Set(record.parents)) {
        expected.increment(childCounts, parentId);
        this.require(parentId, [Kind.folder], "what it held is");
      }
      countMetadata(expected, record);
      visit(record);
      if (id === tree.rootId || (record.parents.length > 0 && !this.#isOwnAncestor(record))) continue;
      inspection.fault(`${this.pathOf(id)} is not below the root`, async (tx) => {
        const present = tree.resolve(tx, id, "the resource");
        if (present.parents.length > 0 && !tree.ancestors(tx, present).has(id)) return;
        await tree.update(tx, present, { parents: [(await ensureSystemFolder(tx, tree, "lost+found")).id] });
      });
    }
  }

  #checkAlias({ id }: ResourceRecord, alias: string): void {
    const { inspection, tree } = this;
    const other = inspection.expected.get(aliases, alias);
    if (other === undefined) inspection.expected.put(aliases, alias, id);
    else
      inspection.fault(`${this.pathOf(id)} has the alias ${quote(alias)} of ${this.pathOf(other)}`, async (tx) => {
        const record = tree.resolve(tx, id, "the resource");
        const kept = record.aliases.filter((_, index) => fieldValues.alias(record)[index] !== alias);
        await tree.update(tx, record, { aliases: kept });
      });
  }

  #isOwnAncestor({ id, parents }: ResourceRecord): boolean {
    const seen = new Set(parents);
    for (const each of seen) for (const parentId of this.get(each)?.parents ?? []) seen.add(parentId);
    return seen.has(id);
  }
}
