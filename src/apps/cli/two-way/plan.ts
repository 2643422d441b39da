// Decides what to do at each path, from what each side has there and what both last had. No time is ever compared.
import { type Entry, isFile, isFolder, isOther, isSame, type Seen, type SideName, unhashed } from "./entries.js";

/** Makes `side` have `wanted` at an entry, where it has `present`. */
export interface Step {
  readonly entry: Entry;
  readonly side: SideName;
  readonly present: Seen | undefined;
  readonly wanted: Seen | undefined;
}

export interface Plan {
  /** Both sides have the same there, or nothing. */
  readonly agreed: Entry[];
  /** Each folder comes before what it holds. */
  readonly steps: Step[];
  /** Files whose mode alone is to change. */
  readonly modes: Step[];
  readonly conflicts: Entry[];
  /** Ignored, or not of a kind that is synced. Nothing at or below them is touched. */
  readonly leftAlone: Entry[];
}

export const opposite = (side: SideName): SideName => (side === "local" ? "remote" : "local");

export function planFor(dirty: Iterable<Entry>, isIgnored: (entry: Entry) => boolean): Plan {
  const plan: Plan = { agreed: [], steps: [], modes: [], conflicts: [], leftAlone: [] };
  const isLeftAlone = (entry: Entry): boolean =>
    isOther(entry.local) || isOther(entry.remote) || entry.local?.version === unhashed || isIgnored(entry);
  /** For each folder that has been decided, whether what is below it must wait. */
  const blocks = new Map<Entry, boolean>();

  /** Whether the side has something below the folder that is new, edited, or cannot be judged. */
  function holdsEdits(folder: Entry, side: SideName): boolean {
    for (const child of folder.children?.values() ?? []) {
      if (!child[side] || isIgnored(child)) continue;
      if (!isSame(child[side], child.base) || holdsEdits(child, side)) return true;
    }
    return false;
  }

  function decide(entry: Entry): boolean {
    const { local, remote, base } = entry;
    if (isLeftAlone(entry)) return plan.leftAlone.push(entry) > 0;
    if (isSame(local, remote)) {
      const side = sideForMode(entry);
      if (side) plan.modes.push({ entry, side, present: entry[side], wanted: entry[opposite(side)] });
      else plan.agreed.push(entry);
      return false;
    }
    // A folder with an edit inside counts as edited.
    const hasChanged = (side: SideName): boolean =>
      !isSame(entry[side], base) || (isFolder(entry[side]) && holdsEdits(entry, side));
    // An edit beats a deletion.
    const side = !hasChanged("local")
      ? "local"
      : !hasChanged("remote")
        ? "remote"
        : !local
          ? "local"
          : !remote
            ? "remote"
            : undefined;
    if (!side) return plan.conflicts.push(entry) > 0;
    plan.steps.push({ entry, side, present: entry[side], wanted: entry[opposite(side)] });
    return false;
  }

  function isBlockedBelow(folder: Entry): boolean {
    if (!folder.parent) return false;
    const isBlocked = blocks.get(folder) ?? (isBlockedBelow(folder.parent) || decide(folder));
    blocks.set(folder, isBlocked);
    return isBlocked;
  }

  for (const entry of dirty) {
    if (entry.children) isBlockedBelow(entry);
    else if (entry.parent && !isBlockedBelow(entry.parent)) decide(entry);
  }
  return plan;
}

/** The side that must take the other's mode, if the content is the same. */
function sideForMode({ local, remote, base }: Entry): SideName | undefined {
  if (!isFile(local) || !base || local?.mode === remote?.mode) return undefined;
  if (local?.mode !== base.mode && local?.mode !== undefined) return "remote";
  return remote?.mode !== base.remoteMode && remote?.mode !== undefined && local?.mode !== undefined
    ? "local"
    : undefined;
}

/** Pairs each new file with a deleted one of the same content on that side. One of the same name is preferred. */
export function findMoves(removals: readonly Step[], writes: readonly Step[]): Map<Step, Step> {
  const sources = new Map<string, Set<Step>>();
  const keysOf = ({ side, entry }: Step, { version }: Seen): string[] => [
    `${side} ${version} ${entry.name}`,
    `${side} ${version}`,
  ];
  for (const step of removals) {
    if (!step.present || !isFile(step.present)) continue;
    for (const key of keysOf(step, step.present)) sources.set(key, (sources.get(key) ?? new Set<Step>()).add(step));
  }
  const moves = new Map<Step, Step>();
  for (const index of sources.size > 0 ? [0, 1] : []) {
    for (const step of writes) {
      if (step.present || !step.wanted || moves.has(step)) continue;
      const [source] = sources.get(keysOf(step, step.wanted)[index] as string) ?? [];
      if (!source) continue;
      moves.set(step, source);
      for (const key of keysOf(source, source.present as Seen)) sources.get(key)?.delete(source);
    }
  }
  return moves;
}

/** Folders that one side has renamed, and that the other still has in the old place. They are known by their stamps. */
export function findFolderMoves(dirty: Iterable<Entry>): { side: SideName; from: Entry; to: Entry }[] {
  const gone = new Map<string, Entry>();
  const made: [SideName, Entry][] = [];
  for (const entry of dirty) {
    const { local, remote, base } = entry;
    // Without a time of birth, a new folder could have the stamp of a deleted one.
    if (isFolder(base) && !local && remote?.stamp === base?.remoteStamp && !base?.stamp.endsWith(" 0"))
      gone.set(`remote ${base?.stamp}`, entry);
    if (isFolder(base) && !remote && isFolder(local)) gone.set(`local ${base?.remoteStamp}`, entry);
    if (!base && !remote && isFolder(local)) made.push(["remote", entry]);
    if (!base && !local && isFolder(remote)) made.push(["local", entry]);
  }
  const moves = made.flatMap(([side, to]) => {
    const from = gone.get(`${side} ${to[opposite(side)]?.stamp}`);
    return from && !to.isWithin(from) ? { side, from, to } : [];
  });
  // What is inside one of them moves with it, or in the next round.
  const involved = new Set(moves.flatMap(({ from, to }) => [from, to]));
  const isInside = ({ parent }: Entry): boolean => parent !== undefined && (involved.has(parent) || isInside(parent));
  return moves.filter(({ from, to }) => !isInside(from) && !isInside(to));
}
