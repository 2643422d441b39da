// Resources, seen as files and folders.

import { join } from "node:path";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { Code, failedPrecondition, notFound, quote, VoltError } from "../../base/errors.js";
import { hasRole, labelOf, takesChildren } from "../../base/kinds.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import type { Tree } from "../../core/resources/tree.js";
import type { Reader } from "../../core/store/table.js";
import type { Call, Caller } from "../../rpc/route.js";
import { extensionIn } from "./describe.js";
import type { FileEntry, ListOptions } from "./location.js";
import { joinPath } from "./paths.js";

/** The deepest existing resource on a path, and the names that are left. */
export interface Walked {
  readonly record: ResourceRecord;
  /** The folder through which it was reached, if by name. */
  readonly parentId: string | undefined;
  readonly rest: readonly string[];
}

export function isFolder({ content, kinds, disk, mirrored, stat }: ResourceRecord): boolean {
  return mirrored?.isFolder ?? (disk !== undefined || (!content && !stat?.linkTarget && hasRole(kinds, "folder")));
}

/** The mirrored folder that a resource is in, or is, and the path from there. */
export function mirrorOf(
  reader: Reader,
  tree: Tree,
  record: ResourceRecord,
): { root: ResourceRecord; diskPath: string; names: string[] } | undefined {
  const names: string[] = [];
  let root: ResourceRecord | undefined = record;
  for (; root?.mirrored; root = tree.get(reader, root.parents[0] ?? "")) names.unshift(root.name);
  return root?.disk?.mirrored ? { root, diskPath: root.disk.path, names } : undefined;
}

/** The Volt API lets any resource have children, so one whose kinds do not say is a folder once it has some. */
export function storedEntry(
  { store, tree }: Pick<ResourceParts, "store" | "tree">,
  record: ResourceRecord,
  path: string,
): FileEntry {
  const entry = entryOf(record, path);
  const isBlank = !record.content && !entry.linkTarget && !entry.isSpecial && !hasRole(record.kinds, "file", "link");
  return isBlank && tree.hasChildren(store, record.id) ? { ...entry, isFolder: true } : entry;
}

export function entryOf(record: ResourceRecord, path: string, diskPath = record.disk?.path): FileEntry {
  const { content, mirrored, kinds, stat } = record;
  const isOther = hasRole(kinds, "other") && !content && !mirrored;
  return {
    ...stat,
    name: record.name,
    path,
    diskPath,
    resourceId: record.id,
    isFolder: isFolder(record),
    isSpecial: isOther && !isFolder(record),
    isProtected: isOther && isFolder(record),
    hasOtherParents: record.parents.length > 1,
    size: (content ?? mirrored)?.size ?? 0,
    modifiedMs: stat?.modifiedMs ?? record.modifiedMs,
    tag: content?.run ?? content?.hash ?? mirrored?.tag ?? "",
    sha256: content?.hash,
    extension: extensionIn(kinds),
  };
}

/**
 * Follows names down from a resource, and stops at a linked folder. To write, a name must be spelt as it is stored:
 * the same name in another normal form would not come back as it was sent.
 */
export async function walk(
  reader: Reader,
  { tree, policy }: Pick<ResourceParts, "tree" | "policy">,
  caller: Caller,
  from: ResourceRecord,
  names: readonly string[],
  toWrite: boolean,
): Promise<Walked> {
  let record: ResourceRecord = from;
  let parentId: string | undefined;
  for (const [index, name] of names.entries()) {
    const stopped = { record, parentId, rest: names.slice(index) };
    if (record.disk?.mirrored === false) return stopped;
    const mayLook = record.id === tree.rootId || (toWrite && policy.permits(reader, caller, Action.create, record));
    if (!mayLook && !policy.permits(reader, caller, Action.read, record)) {
      if (index === 0) policy.require(reader, caller, Action.read, record.id, "resource_id");
      throw noSuchPath(names);
    }
    // What another call has put below a wire or a service can still be read.
    const isEntered = takesChildren(record.kinds) || (!toWrite && tree.hasChildren(reader, record.id));
    if (record.content || record.stat?.linkTarget || !(isEntered || isFolder(record)))
      throw failedPrecondition(`${quote(record.name)} is not a folder`);
    const all = await collect(tree.children(reader, record.id, name));
    const exact = all.filter((child) => child.name === name);
    const [child, twin] = exact.length > 0 ? exact : all;
    if (!child) return stopped;
    if (!toWrite && !policy.permits(reader, caller, Action.read, child)) throw noSuchPath(names);
    if (twin) throw failedPrecondition(`several resources there are named ${quote(name)}; use an id`);
    if (toWrite && child.name !== name) {
      if (child.mirrored) return stopped;
      const rule = "names are compared in Unicode's normal form NFC";
      throw new VoltError(Code.AlreadyExists, `${quote(name)} is there in another spelling, and ${rule}`);
    }
    parentId = record.id;
    record = child;
  }
  return { record, parentId, rest: [] };
}

export function noSuchPath(names: readonly string[]): VoltError {
  return notFound(`there is no ${quote(names.join("/"))} there, or it is not shared with you`);
}

/** What the caller may read below a folder. A folder with several parents there is entered once. */
export async function* entriesBelow(
  { store, tree, policy }: Pick<ResourceParts, "store" | "tree" | "policy">,
  { caller, signal }: Call,
  top: FileEntry,
  { maxDepth, skips, entersMirrors, isUnread }: ListOptions,
): AsyncIterable<FileEntry> {
  const entered = new Set<string>();
  async function* below(folder: FileEntry, depth: number): AsyncIterable<FileEntry> {
    for await (const record of tree.children(store, folder.resourceId ?? "")) {
      signal.throwIfAborted();
      if (skips?.(record.name) || !policy.permits(store, caller, Action.read, record)) continue;
      const path = joinPath(folder.path, record.name);
      const entry = record.mirrored
        ? entryOf(record, path, join(folder.diskPath ?? "", record.name))
        : storedEntry({ store, tree }, record, path);
      const isClosed =
        entered.has(record.id) ||
        (entry.isFolder && isUnread?.(record.id)) ||
        (record.disk && !(record.disk.mirrored && entersMirrors));
      yield isClosed ? { ...entry, isSpecial: true } : entry;
      if (isClosed || !entry.isFolder || depth >= maxDepth) continue;
      if (record.parents.length > 1) entered.add(record.id);
      yield* below(entry, depth + 1);
    }
  }
  yield* below(top, 1);
}

/** What FolderSyncAPI calls an entry's version. */
export function versionOf(reader: Reader, tree: Tree, record: ResourceRecord): string {
  const { content, stat, kinds, disk, id } = record;
  if (disk) return "other:is a folder on the node's disk";
  if (content) return content.hash ? `file:${content.hash}` : "other:is being appended to";
  if (hasRole(kinds, "other")) return `other:is a ${labelOf(kinds)}`;
  if (stat?.linkTarget) return `link:${stat.linkTarget}`;
  const isBlankFolder = !hasRole(kinds, "file", "link") && tree.hasChildren(reader, id);
  return isFolder(record) || isBlankFolder ? "folder" : "other:has no content";
}

/** For a resource and each of its ancestors, the names that lead from there to it, by the shortest way. */
export function pathsFrom(reader: Reader, tree: Tree, record: ResourceRecord): Map<string, string[]> {
  const paths = new Map<string, string[]>([[record.id, []]]);
  for (const [id, names] of paths) {
    const step = id === record.id ? record : tree.get(reader, id);
    for (const parentId of step?.parents ?? [])
      if (!paths.has(parentId)) paths.set(parentId, [step?.name ?? "", ...names]);
  }
  return paths;
}
