import { isUtf8 } from "node:buffer";
import { createHash, randomUUID } from "node:crypto";
import type { Stats } from "node:fs";
import {
  chmod,
  constants,
  lstat,
  mkdir,
  open,
  readdir,
  readlink,
  realpath,
  rename,
  rmdir,
  stat,
  symlink,
  unlink,
} from "node:fs/promises";
import { dirname, join } from "node:path";
import { Code, invalid, messageOf, systemCode, VoltError } from "../../errors.js";
import { setStat } from "../../store/disk.js";
import { isTemporaryName } from "../../store/file-names.js";
import { brokenRule, explain } from "../local-files.js";
import { Downloads, nameTaken } from "./downloads.js";
import { below, type Item, lastNameOf, type OnProgress, type OpenFile, problemAt, type Side } from "./side.js";

const readBytes = 256 * 1024;
const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = constants;

/** A local folder or file. It follows no symbolic link, unless that is the top. */
export class LocalSide implements Side {
  readonly #downloads = new Downloads();

  constructor(
    private readonly top: string,
    private readonly signal: AbortSignal,
    /** Hears of each folder, just before it is read. */
    private readonly onFolder: (path: string) => void = () => {},
  ) {}

  nameOf(path: string): string {
    return path ? join(this.top, path) : this.top;
  }

  async list(): Promise<Item[]> {
    const stats = await stat(this.top).catch((error: unknown) =>
      systemCode(error) === "ENOENT" ? undefined : explain("read", this.top)(error),
    );
    const items: Item[] = [];
    if (stats) await this.#add(items, "", stats);
    return items;
  }

  refusal({ path, kind }: Item): string | undefined {
    // The top is followed, so the next pass would work wherever the node had pointed it.
    if (path === "" && kind === "link") return "is a symbolic link, which is fetched only with its folder";
    const rule = path && brokenRule(lastNameOf(path));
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
    const item = itemOf(path, await handle.stat());
    if (item.kind !== "file") {
      await handle.close();
      throw invalid(name, "is no longer a file");
    }
    async function* read(offset: number): AsyncIterable<Uint8Array> {
      for (let position = offset; position < item.size; ) {
        signal.throwIfAborted();
        const buffer = Buffer.allocUnsafe(Math.min(readBytes, item.size - position));
        const { bytesRead } = await handle.read(buffer, 0, buffer.length, position).catch(explain("read", name));
        if (bytesRead === 0) throw new VoltError(Code.Aborted, `${name} changed while it was being read`);
        position += bytesRead;
        yield buffer.subarray(0, bytesRead);
      }
    }
    let sha256: Promise<string> | undefined;
    return { item, read, sha256: () => (sha256 ??= hashOf(read(0))), close: () => handle.close() };
  }

  async write(file: OpenFile, replaces: boolean, onProgress: OnProgress, stat?: Pick<Item, "mode">): Promise<void> {
    const name = this.nameOf(file.item.path);
    const path = file.item.path === "" && replaces ? await realpath(name) : name;
    await this.#downloads.save(file, path, replaces, onProgress, stat).catch(explain("write", name));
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
    await setStat(handle, item)
      .catch(explain("change", name))
      .finally(() => handle.close());
  }

  async remove({ path, kind }: Item): Promise<void> {
    const name = this.nameOf(path);
    if (kind === "folder") await this.#downloads.clear(name);
    await (kind === "folder" ? rmdir : unlink)(name).catch(explain("delete", name));
  }

  async #add(items: Item[], path: string, stats: Stats): Promise<void> {
    this.signal.throwIfAborted();
    const [item, name] = [itemOf(path, stats), this.nameOf(path)];
    let entries: { raw: Buffer; stats: Stats | undefined }[];
    try {
      if (item.kind === "link") {
        const target = await readlink(name, "buffer");
        return void items.push(isUtf8(target) ? { ...item, linkTarget: String(target) } : problemAt(path, notUtf8));
      }
      if (item.kind !== "folder") return void items.push(item);
      this.onFolder(name);
      const names = (await readdir(name, "buffer")).filter((raw) => !isTemporaryName(String(raw))).sort(Buffer.compare);
      entries = await Promise.all(
        names.map(async (raw) => ({ raw, stats: await statIfThere(join(name, String(raw))) })),
      );
    } catch (error) {
      return void items.push(problemAt(path, `cannot be read: ${messageOf(error).replace(/^\w+: |,.*/gs, "")}`));
    }
    items.push(item);
    for (const { raw, stats } of entries) {
      if (!isUtf8(raw)) items.push(problemAt(below(path, String(raw)), notUtf8));
      else if (stats) await this.#add(items, below(path, String(raw)), stats);
    }
  }
}

const notUtf8 = "is named in bytes that are not UTF-8";

function statIfThere(path: string): Promise<Stats | undefined> {
  return lstat(path).catch((error: unknown) => (systemCode(error) === "ENOENT" ? undefined : Promise.reject(error)));
}

function itemOf(path: string, stats: Stats): Item {
  if (stats.isSymbolicLink()) return { path, kind: "link", size: 0 };
  // Windows only pretends to have these bits.
  const mode = process.platform === "win32" ? undefined : stats.mode & 0o777;
  if (!stats.isFile()) return { path, kind: stats.isDirectory() ? "folder" : "other", size: 0, mode };
  return { path, kind: "file", size: stats.size, mode, modifiedMs: Math.max(0, Math.floor(stats.mtimeMs)) };
}

async function hashOf(blocks: AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash("sha256");
  for await (const block of blocks) hash.update(block);
  return hash.digest("hex");
}
