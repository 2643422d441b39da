import type { BigIntStats } from "node:fs";
import { readlink, realpath, rm } from "node:fs/promises";
import { dirname, isAbsolute, relative, sep } from "node:path";
import { getSystemErrorMap } from "node:util";
import { Code, failedPrecondition, permissionDenied, quote, systemCode, VoltError } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { OpenFolder, privateData } from "./open-folder.js";
import { type PrivateData, statOf } from "./private-data.js";

/** A path below a linked or mirrored folder. */
export interface DiskAddress {
  readonly root: string;
  readonly names: readonly string[];
  /** Symbolic links that stay below the root are followed. In a mirror, that would get around an entry's rules. */
  readonly followsLinks: boolean;
}

/** The deepest existing folder on an address's path. The caller closes `folder`. */
export interface ResolvedPath {
  readonly folder: OpenFolder;
  /** The path to `folder`, with symbolic links resolved. */
  readonly names: readonly string[];
  /** The names that are left. */
  readonly rest: readonly string[];
  /** Of the first name in `rest`, if it exists. */
  readonly stats: BigIntStats | undefined;
}

/** The same limit as Linux's. */
const maxLinksFollowed = 40;
const leadsOut = permissionDenied("file_path leads out of the folder, through a symbolic link");

/** All access to the node's disk. It opens nothing outside the linked folder, and none of the node's own data. */
export class DiskAccess {
  constructor(
    private readonly own: PrivateData,
    private readonly limits: Limits,
  ) {}

  async openRoot(path: string): Promise<OpenFolder> {
    const isPrivate = this.own.asOfNow();
    const root = await OpenFolder.open(path, isPrivate);
    try {
      for (let above = await realpath(root.at()); above !== dirname(above); above = dirname(above)) {
        const stats = statOf(dirname(above));
        if (stats && isPrivate(stats)) throw privateData;
      }
      return root;
    } catch (error) {
      await root.close();
      throw error;
    }
  }

  /** Goes one name at a time, so that an entry that becomes a symbolic link meanwhile is refused and not followed. */
  async resolvePath({ root, names: wanted, followsLinks }: DiskAddress): Promise<ResolvedPath> {
    const open = [await this.openRoot(root)];
    const names: string[] = [];
    const rest: string[] = [...wanted];
    const goUp = async (): Promise<void> => {
      if (names.pop() === undefined) throw leadsOut;
      await open.pop()?.close();
    };
    try {
      for (let links = 0; ; ) {
        const folder = open.at(-1) as OpenFolder;
        const name = rest[0];
        if (names.length + rest.length > this.limits.maxDiskDepth)
          throw overLimit("file_path is too deep", this.limits, "maxDiskDepth");
        const stats = name === undefined || name === ".." ? undefined : await folder.stat(name);
        if (name === "..") await goUp();
        else if (name !== undefined && stats?.isDirectory()) {
          open.push(await folder.enter(name));
          names.push(name);
        } else if (stats?.isSymbolicLink() && followsLinks) {
          if (++links > maxLinksFollowed) throw failedPrecondition("file_path leads into a loop of symbolic links");
          const target = await readlink(folder.at(name));
          while (isAbsolute(target) && names.length > 0) await goUp();
          const inside = isAbsolute(target) ? await belowRoot(open[0] as OpenFolder, target) : target;
          rest.splice(1, 0, ...inside.split(sep).filter((part) => part !== "" && part !== "."));
        } else {
          if (rest.includes("..")) throw leadsOut;
          return { folder: open.pop() as OpenFolder, names, rest, stats };
        }
        rest.shift();
      }
    } finally {
      await Promise.all(open.map((folder) => folder.close()));
    }
  }

  /** Removes an unfinished file, if its folder is still there. */
  async discard(address: DiskAddress, name: string): Promise<void> {
    const resolved = await this.resolvePath(address).catch(() => undefined);
    try {
      if (resolved?.rest.length === 0) await rm(resolved.folder.at(name), { force: true });
    } finally {
      await resolved?.folder.close();
    }
  }
}

/** For `catch`: converts a system error. Node.js's own message has paths that mean nothing to the caller. */
export function diskError(path: string): (error: unknown) => never {
  return (error) => {
    const code = {
      ENOENT: Code.NotFound,
      ELOOP: Code.PermissionDenied,
      ENAMETOOLONG: Code.InvalidArgument,
      EINVAL: Code.InvalidArgument,
      EILSEQ: Code.InvalidArgument,
    }[systemCode(error) ?? ""];
    const isRefusal = /^E(ACCES|PERM|ROFS|NOTDIR|ISDIR|NOTEMPTY|EXIST|BUSY|TXTBSY|NXIO|XDEV)$/.test(
      systemCode(error) ?? "",
    );
    const words = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1];
    if (!code && !isRefusal) throw error;
    throw new VoltError(code ?? Code.FailedPrecondition, `${quote(path)} on the node's disk: ${words}`);
  };
}

async function belowRoot(root: OpenFolder, target: string): Promise<string> {
  const candidates = [root.path, await realpath(root.at())].map((path) => relative(path, target));
  const inside = candidates.find((candidate) => candidate.split(sep)[0] !== ".." && !isAbsolute(candidate));
  if (inside === undefined) throw leadsOut;
  return inside;
}
