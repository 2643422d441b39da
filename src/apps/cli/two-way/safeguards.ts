// A side that has lost everything at once has more likely been unmounted, wiped or restored than been emptied on purpose.
import { quote } from "../../../base/errors.js";
import { type Entry, isFile, isFolder, isOther, type SideName } from "./entries.js";
import type { ExecutorParts } from "./executor.js";
import { opposite } from "./plan.js";

/** Whether the side has lost all that the folder held, and the other still has a file of it. `rm -r *` leaves names with a dot. */
function isEmptied(folder: Entry, side: SideName): boolean {
  let hasLost = false;
  for (const child of folder.children?.values() ?? []) {
    if (child[side] && !child.name.startsWith(".") && !isOther(child[side])) return false;
    hasLost ||= !child[side] && child.base !== undefined;
  }
  if (hasLost)
    for (const entry of folder.subtree()) if (isFile(entry.base) && !entry[side] && entry[opposite(side)]) return true;
  return false;
}

/** Makes what an emptied side has lost count as new on the other, so that it is copied back. */
export async function guardAgainstEmptying(
  { entries, state, remote, report }: ExecutorParts,
  names: Record<SideName, string>,
): Promise<void> {
  const { root, dirty } = entries;
  const say = (what: string): void =>
    report.progress.tell(
      `${what} is suddenly empty, so nothing is deleted, and its files are copied back. To empty it on purpose, give --delete.`,
    );
  const deviceOf = (stamp = ""): string => stamp.slice(0, stamp.indexOf(" "));
  const hasOtherDevice = ({ local, base }: Entry): boolean =>
    isFolder(local) && isFolder(base) && base?.stamp !== "" && deviceOf(local?.stamp) !== deviceOf(base?.stamp);
  const folders = [root];
  for (const entry of dirty) if (hasOtherDevice(entry)) folders.push(entry);
  for (const folder of folders.filter((each) => isEmptied(each, "local"))) {
    say(quote(folder.path || names.local));
    state.forget(folder, ({ local }) => !local);
  }
  if (!isEmptied(root, "remote")) return;
  // Another machine's sync has had to pass this same test.
  const deleted = await remote.deletions();
  const isUnexplained = ({ base, remote: present, local, path }: Entry): boolean =>
    isFile(base) &&
    !present &&
    local !== undefined &&
    (base?.size === 0 ? deleted.size === 0 : !deleted.has(`${path}\0${base?.version}`));
  if (![...root.subtree()].some(isUnexplained)) return;
  say(`${quote(names.remote)} on the node`);
  state.forget(root, (entry) => !entry.remote && (!isFile(entry.base) || isUnexplained(entry)));
}
