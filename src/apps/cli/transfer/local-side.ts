import { createHash, randomUUID } from "node:crypto";
import { lstatSync } from "node:fs";
import { chmod, constants, mkdir, open, realpath, rename, rmdir, symlink, unlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { invalid, systemCode } from "../../../base/errors.js";
import { saveStat, syncDirectory } from "../../../base/fs/disk.js";
import { brokenNameRule } from "../../../base/fs/file-names.js";
import { explain, readRange } from "../local-files.js";
import { Downloads, nameTaken } from "./downloads.js";
import { exact, type ListingOptions, listLocal, localItem } from "./local-listing.js";
import { type Item, lastNameOf, type OnProgress, type OpenFile, type Side } from "./side.js";

const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = constants;

/** A local folder or file. */
export class LocalSide implements Side {
  readonly #downloads = new Downloads();

  constructor(
    private readonly top: string,
    private readonly signal: AbortSignal,
    private readonly listing: ListingOptions = {},
  ) {}

  nameOf(path: string): string {
    return path ? join(this.top, path) : this.top;
  }

  list(): Promise<Item[]> {
    return listLocal(this.top, this.signal, this.listing);
  }

  refusal({ path, kind }: Item): string | undefined {
    // A link at the top is followed, so the node could point the next pass anywhere.
    if (path === "" && kind === "link") return "is a symbolic link, which is fetched only with its folder";
    const rule = path && brokenNameRule(lastNameOf(path));
    return rule ? `has a name that ${rule}` : undefined;
  }

  /** Whether this file system tells two names apart shows only when both are written. */
  keyOf(path: string): string {
    return path;
  }

  async open({ path }: Pick<Item, "path">): Promise<OpenFile> {
    const { signal } = this;
    const name = this.nameOf(path);
    const handle = await open(name, O_RDONLY | O_NONBLOCK | (path ? O_NOFOLLOW : 0)).catch(explain("read", name));
    const item = localItem(path, await handle.stat(exact));
    if (item.kind !== "file") {
      await handle.close();
      throw invalid(name, "is no longer a file");
    }
    const read = (offset: number): AsyncIterable<Uint8Array> =>
      readRange(handle, { offset, length: item.size - offset }, name, signal);
    let sha256: Promise<string> | undefined;
    return { item, read, sha256: () => (sha256 ??= hashOf(read(0))), close: () => handle.close() };
  }

  async write(file: OpenFile, replaces: boolean, onProgress: OnProgress, stat?: Pick<Item, "mode">): Promise<void> {
    const name = this.nameOf(file.item.path);
    const path = file.item.path === "" && replaces ? await realpath(name) : name;
    function beforeRename(): void {
      if (!replaces && lstatSync(path, { throwIfNoEntry: false })) throw nameTaken;
    }
    await this.#downloads
      .save(file, path, { onProgress, stat, basisPath: replaces ? path : undefined, beforeRename })
      .then(() => syncDirectory(dirname(path)))
      .catch(explain("write", name));
  }

  async make({ path, linkTarget, mode }: Item, replaces: boolean): Promise<void> {
    const name = this.nameOf(path);
    try {
      if (linkTarget === undefined) {
        await mkdir(name, { mode, recursive: path === "" });
        if (mode !== undefined) await chmod(name, mode);
      } else {
        const made = replaces ? join(dirname(name), `.voltmesh-${randomUUID()}.tmp`) : name;
        await symlink(linkTarget, made);
        if (replaces) await rename(made, name);
      }
    } catch (error) {
      explain("make", name)(systemCode(error) === "EEXIST" ? nameTaken : error);
    }
  }

  async touch(item: Item): Promise<void> {
    const name = this.nameOf(item.path);
    const handle = await open(name, O_RDONLY | O_NONBLOCK | (item.path ? O_NOFOLLOW : 0)).catch(
      explain("change", name),
    );
    await saveStat(handle, name, item)
      .catch(explain("change", name))
      .finally(() => handle.close());
  }

  async remove({ path, kind }: Item): Promise<void> {
    const name = this.nameOf(path);
    if (kind === "folder") await this.#downloads.clear(name);
    await (kind === "folder" ? rmdir : unlink)(name).catch(explain("delete", name));
  }
}

async function hashOf(blocks: AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash("sha256");
  for await (const block of blocks) hash.update(block);
  return hash.digest("hex");
}
