import { hostname } from "node:os";
import { extname } from "node:path";
import type { Entry } from "./entries.js";

const maxNameBytes = 255;
const maxExtensionChars = 32;

function split(name: string): [stem: string, extension: string] {
  const extension = extname(name).length <= maxExtensionChars ? extname(name) : "";
  return [name.slice(0, name.length - extension.length), extension];
}

/** A free place beside an entry, named NAME.conflict-MACHINE-DATE.EXT by this machine's clock. */
export function conflictEntry(entry: Entry, now = new Date()): Entry {
  const folder = entry.parent as Entry;
  const [stem, extension] = split(entry.name);
  const machine = (hostname().split(".")[0] ?? "").replace(/[^\w-]/g, "_").slice(0, 32) || "local";
  for (let ms = now.getTime() - 60_000 * now.getTimezoneOffset(); ; ms += 1000) {
    const date = new Date(ms).toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
    const ending = `.conflict-${machine}-${date}${extension}`;
    const chars = [...stem];
    while (Buffer.byteLength(chars.join("") + ending) > maxNameBytes) chars.pop();
    if (!folder.children?.has(chars.join("") + ending)) return folder.child(chars.join("") + ending);
  }
}

/** A conflict copy on the node that already has the local content, as when several machines meet a restored node. */
export function existingCopy(entry: Entry): Entry | undefined {
  const prefix = `${split(entry.name)[0]}.conflict-`;
  for (const [name, other] of entry.parent?.children ?? [])
    if (
      name.startsWith(prefix) &&
      !other.local &&
      !other.base &&
      other.remote?.version === entry.local?.version &&
      entry.local?.version !== "folder"
    )
      return other;
  return undefined;
}
