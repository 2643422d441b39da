import { type BigIntStats, lstatSync, realpathSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { type IsPrivate, isSameEntry } from "./open-folder.js";

/** The node's own files and folders, known by device and inode. A link, a mount or another spelling would evade a name. */
export class PrivateData {
  /** Each path as it was given, and where that led. A symbolic link on the way could later be changed. */
  readonly #paths: Map<string, string | undefined>;
  /** A folder stays private when it is renamed. A file is not remembered: the node replaces its own, and inodes are reused. */
  readonly #folders: BigIntStats[] = [];
  readonly #processes = statOf("/proc/self")?.dev;

  constructor(paths: readonly string[]) {
    this.#paths = new Map(paths.map((path) => [resolve(path), undefined]));
    this.asOfNow();
  }

  asOfNow(): IsPrivate {
    const secrets: BigIntStats[] = [];
    for (const [path, real] of this.#paths) {
      const stats = statOf(path);
      if (stats && !real) this.#paths.set(path, realPathOf(path));
      if (stats?.isDirectory() && !real) this.#folders.push(stats);
      secrets.push(...[stats, statOf(path, lstatSync), statOf(real ?? path)].filter((each) => each !== undefined));
    }
    secrets.push(...this.#folders);
    return (stats) => stats.dev === this.#processes || secrets.some((secret) => isSameEntry(secret, stats));
  }
}

export function statOf(path: string, look: typeof statSync = statSync): BigIntStats | undefined {
  try {
    return look(path, { bigint: true, throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

/** A path into another mount namespace has no real one. */
function realPathOf(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path;
  }
}
