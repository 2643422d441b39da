// What a write by path changes in a resource.
import { Code, failedPrecondition, quote, VoltError } from "../../base/errors.js";
import { hasRole, Kind } from "../../base/kinds.js";
import type { FileStat, ResourceRecord } from "../../core/resources/record.js";
import { withExtensionKind } from "./describe.js";
import type { Details, EntryChange } from "./location.js";
import { isFolder, noSuchPath } from "./tree-entries.js";

export type Fields = Pick<ResourceRecord, "kinds" | "content" | "stat">;

/** The resource at a path, or just the name of one that is to be made. */
export type Present = Pick<ResourceRecord, "name"> | ResourceRecord;

export function requireFile(record: ResourceRecord): ResourceRecord {
  const isOther = hasRole(record.kinds, "folder", "other") || record.stat?.linkTarget;
  if (record.content || !isOther) return record;
  throw failedPrecondition(`resource_id: ${quote(record.name)} is not a file (${record.kinds.join(", ")})`);
}

/** What writing to a file changes, besides its content. */
export function fileFields(old: Present, details: Details): Fields {
  const { kinds, stat } = "id" in old ? requireFile(old) : { kinds: [Kind.file], stat: undefined };
  const mode = details.mode ?? stat?.mode;
  return {
    kinds: withExtensionKind(kinds, details.storeName || old.name),
    stat: (mode ?? details.modifiedMs) === undefined ? undefined : { mode, modifiedMs: details.modifiedMs },
  };
}

/** For a folder, a link, or a new mode and time. `names` are for the error if there is nothing to change. */
export function entryFields(
  old: Present,
  { folder, linkTarget, ...given }: EntryChange,
  names: readonly string[],
): Fields {
  const exists = "id" in old;
  if (!exists && !folder && linkTarget === undefined) throw noSuchPath(names);
  if (exists && (folder ? !isFolder(old) : linkTarget !== undefined && old.stat?.linkTarget === undefined))
    throw new VoltError(Code.AlreadyExists, `${quote(old.name)} exists, and is not a ${folder ? "folder" : "link"}`);
  const before: FileStat = (exists && old.stat) || {};
  const stat = {
    mode: given.mode ?? before.mode,
    modifiedMs: given.modifiedMs ?? before.modifiedMs,
    linkTarget: linkTarget ?? before.linkTarget,
  };
  return { kinds: exists ? old.kinds : [folder ? Kind.folder : Kind.symbolicLink], stat };
}
