import pLimit from "p-limit";
import { Code, failedPrecondition, hasCode, invalid, quote, VoltError } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import type { FileAddress } from "../../../client/files.js";
import { type RetryOptions, withRetry } from "../../../client/retry-policy.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import {
  below,
  type Item,
  maxCallsInFlight,
  notUtf8,
  type OnProgress,
  type OpenFile,
  parentOf,
  problemAt,
  type Side,
} from "./side.js";
import { SmallFiles } from "./small-files.js";

/** A folder or a file on the node. Each call is retried after a disconnection. */
export class RemoteSide implements Side {
  readonly isRemote = true;
  /** The ids of folders that are resources. The node finds one faster by id than by path. */
  readonly #ids = new Map<string, string>();
  readonly #smallFiles: SmallFiles;
  /** More files than this are written at once, in the hope of a batch. */
  readonly #uploads = pLimit(maxCallsInFlight);

  constructor(
    private readonly client: VoltClient,
    private readonly top: FileAddress,
    private readonly shownAs: string,
    private readonly options: RetryOptions & { readonly keepSeconds?: number | undefined },
  ) {
    this.#smallFiles = new SmallFiles(client, top.resourceId, options);
  }

  nameOf(path: string): string {
    return below(this.shownAs, path);
  }

  async describe(path = "", hash = false): Promise<File> {
    const request = { ...this.#addressOf(path), hash };
    return (await withRetry(this.options, () => this.client.service(FileAPI).getFile(request, this.options)))
      .file as File;
  }

  /** Undefined if the top is not there. */
  find(): Promise<File | undefined> {
    return this.describe().catch((error: unknown) =>
      hasCode(error, Code.NotFound) && this.top.filePath ? undefined : Promise.reject(error),
    );
  }

  async list(): Promise<Item[]> {
    this.#ids.clear();
    const top = await this.find();
    if (!top?.isDirectory) return top ? [itemOf("", top)] : [];
    if (top.resourceId) this.#ids.set("", top.resourceId);
    return withRetry(this.options, async () => {
      const items = new Map([["", itemOf("", top)]]);
      const prefix = top.filePath ? `${top.filePath}/` : "";
      for await (const { entries } of this.client.service(FolderAPI).listEntries(this.top, this.options))
        for (const file of entries) this.#add(items, file.filePath.slice(prefix.length), file);
      const isInFolder = (path: string): boolean =>
        path === "" || (items.get(parentOf(path))?.kind === "folder" && isInFolder(parentOf(path)));
      return [...items.values()].filter(({ path }) => isInFolder(path));
    });
  }

  /** The node applies its own naming rules, and reports them. */
  refusal(): undefined {
    return undefined;
  }

  keyOf(path: string): string {
    return path.normalize();
  }

  async open(listed: Item, afresh: boolean): Promise<OpenFile> {
    const { client, options } = this;
    let item = afresh ? itemOf(listed.path, await this.describe(listed.path)) : listed;
    const { path, size, tag } = item;
    if (item.kind !== "file") throw invalid(quote(this.nameOf(path)), "is no longer a file");
    if (!tag) throw failedPrecondition(`${quote(this.nameOf(path))} has no content: no upload to it has finished`);
    const address = this.#addressOf(path);
    const hashed = async (): Promise<string> => {
      const file = afresh ? undefined : await this.describe(path, true);
      if (file && file.tag !== tag) throw new VoltError(Code.Aborted, "it changed while it was being read");
      return file?.size === BigInt(size) ? file.sha256 : "";
    };
    const onFile = (file: File): void => {
      item = itemOf(path, file);
    };
    return {
      get item() {
        return item;
      },
      sha256: async () => item.sha256 ?? hashed(),
      // A busy log file changes between the listing and the read, so a retry takes its current version.
      read: (offset) =>
        client.files.download(address, {
          ...options,
          ...(afresh && offset === 0 ? { onFile } : { offset, length: size - offset, ifTag: tag }),
        }),
      // After a failure the local file may be the cause.
      readChanges: async (basis, offset, onFetched) =>
        afresh
          ? undefined
          : client.files.downloadChanges(address, basis, { ...options, ifTag: tag, offset, onFetched }),
      close: async () => {},
    };
  }

  async write(file: OpenFile, replaces: boolean, onProgress: OnProgress): Promise<void> {
    const { path, size } = file.item;
    // A folder on the node's disk has no id.
    const mayBatch = !replaces && path !== "" && this.#ids.has(parentOf(path));
    if (mayBatch && (await this.#smallFiles.create(below(this.top.filePath ?? "", path), file)))
      return onProgress(size, size);
    await this.#uploads(() => this.#upload(file, onProgress));
  }

  async #upload(file: OpenFile, onProgress: OnProgress): Promise<void> {
    const { path, size, mode, modifiedMs } = file.item;
    const address = this.#addressOf(path);
    const sha256 = await file.sha256();
    if (!sha256) return this.client.files.upload(address, file.read(0), this.options).then(() => this.touch(file.item));
    const options = { ...this.options, mode, modifiedMs, onProgress };
    await this.client.files.send(address, { size, sha256, read: file.read }, options);
  }

  async make(item: Item): Promise<void> {
    const { linkTarget } = item;
    const entry = await this.#save(
      item,
      linkTarget ? { case: "linkTarget", value: linkTarget } : { case: "folder", value: true },
    );
    if (entry?.resourceId) this.#ids.set(item.path, entry.resourceId);
  }

  async touch(item: Item): Promise<void> {
    await this.#save(item, undefined);
  }

  async remove({ path }: Item): Promise<void> {
    this.#ids.delete(path);
    const address = this.#addressOf(path);
    const { keepSeconds } = this.options;
    const keep = keepSeconds === undefined ? undefined : { seconds: keepSeconds };
    const remove = (): Promise<unknown> =>
      address.filePath
        ? this.client.service(FolderAPI).deleteEntry({ ...address, keep }, this.options)
        : this.client.service(VoltAPI).deleteResource({ resourceId: address.resourceId }, this.options);
    await withRetry(this.options, remove).catch(
      // The answer to the first try may have been lost.
      (error: unknown) => hasCode(error, Code.NotFound) || Promise.reject(error),
    );
  }

  async #save(
    { path, mode, modifiedMs }: Item,
    make: { case: "folder"; value: true } | { case: "linkTarget"; value: string } | undefined,
  ): Promise<File | undefined> {
    const request = {
      ...this.#addressOf(path),
      make,
      mode,
      modified: modifiedMs === undefined ? undefined : BigInt(modifiedMs),
    };
    return (await withRetry(this.options, () => this.client.service(FolderAPI).saveEntry(request, this.options))).entry;
  }

  /** By its name in its folder, if that is a resource. A kept version would not outlast that folder. */
  #addressOf(path: string): FileAddress {
    const resourceId = path && this.options.keepSeconds === undefined ? this.#ids.get(parentOf(path)) : undefined;
    if (resourceId) return { resourceId, filePath: path.slice(path.lastIndexOf("/") + 1) };
    return { resourceId: this.top.resourceId, filePath: below(this.top.filePath ?? "", path) };
  }

  /** The listing is untrusted. An item is accepted only with a plain name, in a folder listed before it. */
  #add(items: Map<string, Item>, path: string, file: File): void {
    const { fileName: name } = file;
    const folder = path === name ? "" : path.slice(0, -name.length - 1);
    if (items.get(folder)?.kind !== "folder") return;
    const isPlain = !["", ".", ".."].includes(name) && !name.includes("/") && below(folder, name) === path;
    if (!isPlain) {
      const shown = below(folder, name.replaceAll("/", "\u2215") || "?");
      items.set(shown, problemAt(shown, "has a name with a slash, or one that stands for a folder"));
    } else if (items.has(path)) items.set(path, problemAt(path, "is the name of several resources"));
    else {
      items.set(path, itemOf(path, file));
      if (file.isDirectory && file.resourceId) this.#ids.set(path, file.resourceId);
    }
  }
}

export function itemOf(path: string, file: File): Item {
  const { isDirectory, isSpecial, linkTarget, tag } = file;
  const mode = file.mode === undefined ? undefined : file.mode & 0o777;
  if (isDirectory && isSpecial)
    return problemAt(path, "is a folder that is linked, mirrored, unreadable or met twice; name it by itself");
  if (isSpecial && file.fileName.includes("\ufffd")) return problemAt(path, notUtf8);
  if (isSpecial || isDirectory)
    return {
      path,
      kind: isDirectory ? "folder" : "other",
      size: 0,
      mode,
      hasOtherParents: file.hasOtherParents,
      isProtected: file.isProtected,
    };
  if (linkTarget) return { path, kind: "link", size: 0, linkTarget };
  const size = Number(file.size);
  const modifiedMs = Number(file.modified);
  return { path, kind: "file", size, modifiedMs, mode, tag, sha256: file.sha256 || undefined };
}
