import type { BigIntStats } from "node:fs";
import { readlink } from "node:fs/promises";
import { join } from "node:path";
import type { FileEntry, ListOptions } from "../location.js";
import { joinPath } from "../paths.js";
import type { OpenFolder } from "./open-folder.js";

/** The file's identity, a colon, and its size and times. */
export function tagOf({ ino, birthtimeNs, size, mtimeNs, ctimeNs }: BigIntStats): string {
  const text = (...numbers: bigint[]): string => numbers.map((number) => number.toString(36)).join("-");
  return `${text(ino, birthtimeNs)}:${text(size, mtimeNs, ctimeNs)}`;
}

export function diskEntry(name: string, path: string, diskPath: string, stats: BigIntStats): FileEntry {
  const isFile = stats.isFile();
  return {
    name,
    path,
    diskPath,
    isFolder: stats.isDirectory(),
    isSpecial: !isFile && !stats.isDirectory() && !stats.isSymbolicLink(),
    size: isFile ? Number(stats.size) : 0,
    tag: isFile ? tagOf(stats) : "",
    mode: stats.isSymbolicLink() ? undefined : Number(stats.mode) & 0o777,
    modifiedMs: Math.max(0, Number(stats.mtimeMs)),
  };
}

/** Undefined for anything but a symbolic link, and for one that has just gone. */
export async function linkTargetOf(folder: OpenFolder, name: string, stats: BigIntStats): Promise<string | undefined> {
  return stats.isSymbolicLink() ? readlink(folder.at(name)).catch(() => undefined) : undefined;
}

/** All entries below an open folder, at most `depthLeft` levels down. */
export async function* entriesOnDisk(
  folder: OpenFolder,
  path: string,
  { maxDepth, skips }: ListOptions,
  depthLeft: number,
  signal: AbortSignal,
): AsyncIterable<FileEntry> {
  const unnamable: string[] = [];
  for await (const [name, stats] of folder.entries(undefined, (each) => unnamable.push(each))) {
    signal.throwIfAborted();
    if (skips?.(name)) continue;
    const entry = diskEntry(name, joinPath(path, name), join(folder.path, name), stats);
    const enters = entry.isFolder && maxDepth > 1;
    const inner = enters && depthLeft > 1 ? await folder.enter(name).catch(() => undefined) : undefined;
    try {
      // A folder that cannot be read must not pass for an empty one.
      const isSpecial = entry.isSpecial || (enters && !inner);
      yield { ...entry, isSpecial, linkTarget: await linkTargetOf(folder, name, stats) };
      if (inner) yield* entriesOnDisk(inner, entry.path, { maxDepth: maxDepth - 1, skips }, depthLeft - 1, signal);
    } finally {
      await inner?.close();
    }
  }
  for (const name of unnamable.filter((each) => !skips?.(each)))
    yield { name, path: joinPath(path, name), isFolder: false, isSpecial: true, size: 0, modifiedMs: 0, tag: "" };
}
