import { join } from "node:path";
import { Action } from "../../base/actions.js";
import { untilAborted } from "../../base/async/abort.js";
import { Code, failedPrecondition, permissionDenied, quote, VoltError } from "../../base/errors.js";
import type { Call } from "../../rpc/route.js";
import type { ChunkLists } from "./chunk-lists.js";
import { DiskLocation, type DiskParts } from "./disk/disk-location.js";
import type { FolderMirrors } from "./disk/mirrors.js";
import type { FileEntry, FileLocation, ListOptions } from "./location.js";
import { namesIn } from "./paths.js";
import { entriesBelow, entryOf, mirrorOf, noSuchPath, type Walked, walk } from "./tree-entries.js";
import { TreeLocation, type TreeParts } from "./tree-location.js";

export interface LocationParts extends TreeParts, DiskParts {
  readonly mirrors: FolderMirrors;
  readonly chunkLists: ChunkLists;
}

/** How a request names a file. */
export interface Address {
  readonly resourceId: string;
  readonly filePath: string;
}

type FileAction = typeof Action.read | typeof Action.write | typeof Action.delete;

/** Resolves a request's address, and keeps checking the call's right to it. `baseId` is the resource it named. */
export async function findLocation(
  parts: LocationParts,
  call: Call,
  { resourceId, filePath }: Address,
  action: FileAction,
): Promise<{ location: FileLocation; baseId: string }> {
  const { store, tree, policy, limits } = parts;
  const base = tree.resolve(store, resourceId, "resource_id");
  const names = namesIn(filePath, limits);
  const path = names.join("/");
  const walked = await walk(store, parts, call.caller, base, names, action === Action.write);
  const { record, rest } = walked;
  const isLinked = record.disk?.mirrored === false;
  const isNew = rest.length > 0 && !isLinked;
  if (isNew && action !== Action.write) throw noSuchPath(names);
  const needed = isNew ? Action.create : action;
  // The usual refusal would give away the id of what the caller may not see.
  if (record !== base && !policy.permits(store, call.caller, needed, record))
    throw permissionDenied(`file_path: you lack ${needed} for ${quote(path)}; ask its owner to share it`);
  policy.hold(store, call, needed, record === base ? resourceId : record.id, "resource_id");

  const mirror = mirrorOf(store, tree, record);
  const root = mirror?.root ?? record;
  if (!root.disk) return { baseId: base.id, location: new TreeLocation(parts, call, walked, path) };
  call.hold(() => {
    if (tree.get(store, root.id)?.disk?.path !== root.disk?.path)
      throw new VoltError(Code.Aborted, "the folder has been linked to another path");
  });
  const location = mirror
    ? new MirrorLocation(parts, call, walked, mirror, path)
    : new DiskLocation(parts, call, { root: root.disk.path, names: rest, followsLinks: true }, path, root);
  return { baseId: base.id, location };
}

/** In a mirror the content is on disk, but the resources decide what exists and who may see it. */
class MirrorLocation extends DiskLocation {
  readonly #describe: () => FileEntry;
  readonly #list: (options: ListOptions) => AsyncIterable<FileEntry>;

  constructor(
    parts: LocationParts,
    call: Call,
    { record, rest }: Walked,
    { root, diskPath, names: above }: NonNullable<ReturnType<typeof mirrorOf>>,
    path: string,
  ) {
    const names = [...above, ...rest];
    let current = record;
    const describe = (): FileEntry => entryOf(current, path, join(diskPath, ...names));
    async function written(): Promise<FileEntry | undefined> {
      const [folderId = "", name] = rest.length > 0 ? [record.id, rest[0]] : [record.parents[0], record.name];
      await (record === root && rest.length === 0 ? undefined : parts.mirrors.refresh(root.id, folderId, name));
      const from = parts.tree.get(parts.store, record.id);
      const found = from && (await walk(parts.store, parts, call.caller, from, rest, true));
      if (found?.rest.length !== 0) return undefined;
      current = found.record;
      return describe();
    }
    super(parts, call, { root: diskPath, names, followsLinks: false }, path, root, {
      mayReplace: rest.length === 0,
      written,
    });
    this.#describe = describe;
    // A folder that could not be read must not pass for an empty one.
    this.#list = async function* (options) {
      if (!describe().isFolder) throw failedPrecondition(`${quote(record.name)} is not a folder`);
      const inStep = await untilAborted(call.signal, parts.mirrors.catchUp(root.id, record.id));
      if (!inStep.has(record.id)) throw failedPrecondition(`${quote(record.name)} cannot be read on the node's disk`);
      yield* entriesBelow(parts, call, describe(), { ...options, isUnread: (id) => !inStep.has(id) });
    };
  }

  override async describe(): Promise<FileEntry> {
    return this.#describe();
  }

  override list(options: ListOptions): AsyncIterable<FileEntry> {
    return this.#list(options);
  }
}
