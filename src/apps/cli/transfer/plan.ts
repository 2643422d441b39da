import { type Item, lastNameOf, parentOf, type Side } from "./side.js";

/** An item of the source, and what the destination has at the same path. */
export interface Pair {
  readonly item: Item;
  readonly old: Item | undefined;
}

export interface Plan {
  /** Destination items that block the source's. In all these lists a folder comes before its contents. */
  readonly clearFirst: Item[];
  readonly pairs: Pair[];
  /** Items that the source lacks. They are deleted last, so that a renamed file's content can be reused. */
  readonly deleteAfter: Item[];
  readonly refused: { readonly path: string; readonly why: string }[];
  /** Wires, devices and the like. */
  readonly skipped: Item[];
}

/** As the strictest file system compares names. */
const folded = (path: string): string => path.normalize().toLowerCase();

/** Decides what becomes of each item. Nothing below one that is refused is touched, on either side. */
export function planFor(sources: readonly Item[], olds: readonly Item[], to: Side, deletes: boolean): Plan {
  const plan: Plan = { clearFirst: [], pairs: [], deleteAfter: [], refused: [], skipped: [] };
  const oldAt = new Map(olds.map((old) => [old.path, old]));
  /** Items that must not be deleted, and each folder above them. */
  const kept = new Set<string>();
  const keep = (path: string): void => {
    for (let above = path; !kept.has(above); above = parentOf(above)) kept.add(above);
  };
  for (const old of olds) if (old.kind === "other" || old.isProtected) keep(old.path);

  const leftAlone = new Set<string>();
  const keys = new Set<string>();
  const matched = new Set<string>();
  for (const item of sources) {
    const { path } = item;
    const old = oldAt.get(path);
    const isBelowRefused = path !== "" && leftAlone.has(parentOf(path));
    const why = isBelowRefused
      ? undefined
      : (item.problem ?? (item.kind === "other" ? undefined : obstacleTo(item, old)));
    if (isBelowRefused || why || item.kind === "other") {
      leftAlone.add(path);
      if (why) plan.refused.push({ path, why });
      else if (!isBelowRefused && !item.isExcluded) plan.skipped.push(item);
      continue;
    }
    keys.add(to.keyOf(path));
    if (old?.kind === item.kind) matched.add(path);
    plan.pairs.push({ item, old: matched.has(path) ? old : undefined });
  }

  function obstacleTo(item: Item, old: Item | undefined): string | undefined {
    if (keys.has(to.keyOf(item.path)))
      return "has the name of another file there, since the node compares names in Unicode's normal form NFC";
    if (!old || old.kind === item.kind) return to.refusal(item);
    if (old.kind === "other") return `has in its place something that ${old.problem ?? "is not a file"}`;
    const mayClear = item.path !== "" && !kept.has(item.path);
    if (deletes && mayClear) return to.refusal(item);
    return `is a ${item.kind}, but a ${old.kind} is in its place${mayClear ? "; sync --delete replaces that" : ""}`;
  }

  if (!deletes) return plan;
  for (const { path } of olds) {
    if (path !== "" && leftAlone.has(parentOf(path))) leftAlone.add(path);
    if (leftAlone.has(path)) keep(path);
  }
  // A folder with other parents is only unlinked from this one, so if it is kept, so is all inside it.
  const staysWhole = new Set<string>();
  for (const { path, hasOtherParents } of olds) {
    if (path === "" || matched.has(path)) continue;
    if ((hasOtherParents && kept.has(path)) || staysWhole.has(parentOf(path))) staysWhole.add(path);
  }
  for (const path of staysWhole) keep(path);
  const wanted = new Set(plan.pairs.flatMap(({ item, old }) => (old ? [] : folded(item.path))));
  const inTheWay = new Set<string>();
  for (const old of olds.filter(({ path }) => !matched.has(path) && !kept.has(path))) {
    if (wanted.has(folded(old.path)) || inTheWay.has(parentOf(old.path))) inTheWay.add(old.path);
    (inTheWay.has(old.path) ? plan.clearFirst : plan.deleteAfter).push(old);
  }
  return plan;
}

/** Turns each item with an excluded name into one that is left alone, and drops all below it. */
export function excluding(items: readonly Item[], excludes: (name: string) => boolean): Item[] {
  const out = new Set<string>();
  return items.flatMap((item) => {
    const { path } = item;
    const isBelow = path !== "" && out.has(parentOf(path));
    if (!isBelow && (path === "" || !excludes(lastNameOf(path)))) return item;
    out.add(path);
    return isBelow ? [] : { path, kind: "other", size: 0, isExcluded: true };
  });
}
