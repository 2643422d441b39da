import { isUtf8 } from "node:buffer";
import type { BigIntStats } from "node:fs";
import { lstat, readdir, readlink, stat } from "node:fs/promises";
import { join } from "node:path";
import { messageOf, systemCode } from "../../../base/errors.js";
import { isTemporaryName, stateFolderName } from "../../../base/fs/file-names.js";
import { explain } from "../local-files.js";
import { below, type Item, lastNameOf, notUtf8, problemAt } from "./side.js";

export interface ListingOptions {
  /** Called for each folder, just before it is read. */
  readonly onFolder?: ((path: string) => void) | undefined;
  /** Matches the names of folders that need not be read. */
  readonly excludes?: ((name: string) => boolean) | undefined;
  /** Files and folders that must be neither replaced nor deleted. */
  readonly inUse?: readonly string[] | undefined;
}

/** As a double, a time just before a millisecond ends is rounded into the next. */
export const exact = { bigint: true } as const;

/** The top and all below it. It follows no symbolic link, unless that is the top. */
export async function listLocal(top: string, signal: AbortSignal, options: ListingOptions): Promise<Item[]> {
  const items: Item[] = [];
  const inUse = await Promise.all((options.inUse ?? []).map((path) => stat(path, exact).catch(() => undefined)));

  async function add(path: string, stats: BigIntStats): Promise<void> {
    signal.throwIfAborted();
    const item = localItem(path, stats);
    const name = path ? join(top, path) : top;
    if (inUse.some((each) => each?.dev === stats.dev && each.ino === stats.ino))
      return void items.push(problemAt(path, "voltmesh itself is using"));
    let entries: { raw: Buffer; stats: BigIntStats | undefined }[];
    try {
      if (item.kind === "link") {
        const target = await readlink(name, "buffer");
        return void items.push(isUtf8(target) ? { ...item, linkTarget: String(target) } : problemAt(path, notUtf8));
      }
      if (item.kind !== "folder" || (path && options.excludes?.(lastNameOf(path)))) return void items.push(item);
      options.onFolder?.(name);
      const names = (await readdir(name, "buffer"))
        .filter((raw) => !isTemporaryName(String(raw)) && String(raw) !== stateFolderName)
        .sort(Buffer.compare);
      entries = await Promise.all(
        names.map(async (raw) => ({ raw, stats: await ifThere(lstat(join(name, String(raw)), exact)) })),
      );
    } catch (error) {
      return void items.push(problemAt(path, `cannot be read: ${messageOf(error).replace(/^\w+: |,.*/gs, "")}`));
    }
    items.push(item);
    for (const entry of entries) {
      const inner = below(path, String(entry.raw));
      if (!isUtf8(entry.raw)) items.push(problemAt(inner, notUtf8));
      else if (entry.stats) await add(inner, entry.stats);
    }
  }

  const stats = await ifThere(stat(top, exact)).catch(explain("read", top));
  if (stats) await add("", stats);
  return items;
}

function ifThere(looking: Promise<BigIntStats>): Promise<BigIntStats | undefined> {
  return looking.catch((error: unknown) => (systemCode(error) === "ENOENT" ? undefined : Promise.reject(error)));
}

export function localItem(path: string, stats: BigIntStats): Item {
  if (stats.isSymbolicLink()) return { path, kind: "link", size: 0 };
  // Windows only pretends to have these bits.
  const mode = process.platform === "win32" ? undefined : Number(stats.mode) & 0o777;
  if (!stats.isFile()) return { path, kind: stats.isDirectory() ? "folder" : "other", size: 0, mode };
  return { path, kind: "file", size: Number(stats.size), mode, modifiedMs: Math.max(0, Number(stats.mtimeMs)) };
}
