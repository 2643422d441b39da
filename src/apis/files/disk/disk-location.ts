import { type BigIntStats, lstatSync, renameSync } from "node:fs";
import { constants, type FileHandle, rename, rmdir, unlink } from "node:fs/promises";
import { basename, join } from "node:path";
import type { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import {
  Code,
  failedPrecondition,
  invalid,
  notFound,
  permissionDenied,
  quote,
  VoltError,
} from "../../../base/errors.js";
import { saveStat, setStat } from "../../../base/fs/disk.js";
import { brokenNameRule } from "../../../base/fs/file-names.js";
import type { Limits } from "../../../base/limits.js";
import type { FileStat, ResourceRecord } from "../../../core/resources/record.js";
import type { Call } from "../../../rpc/route.js";
import type { ContentStore, Staged } from "../content/content-store.js";
import type { Uploads } from "../content/uploads.js";
import type {
  Appender,
  EntryChange,
  FileEntry,
  FileLocation,
  FileReader,
  ListOptions,
  Upload,
  UploadPlan,
} from "../location.js";
import { type DiskAccess, type DiskAddress, diskError, type ResolvedPath } from "./disk-access.js";
import { diskAppender } from "./disk-appender.js";
import { DiskFileReader } from "./disk-file-reader.js";
import { diskEntry, entriesOnDisk } from "./disk-listing.js";
import { isSameEntry, notAFile, type OpenFolder } from "./open-folder.js";

export interface DiskParts {
  readonly disks: DiskAccess;
  readonly contents: ContentStore;
  readonly uploads: Uploads;
  /** One appender for each file. */
  readonly diskAppenders: KeyedMutex;
  readonly limits: Limits;
}

/** What differs for a location inside a mirror. */
export interface Mirroring {
  /** False if the caller has only the right to create. */
  readonly mayReplace: boolean;
  /** Syncs the resources with the disk, and returns the location's entry. */
  written(): Promise<FileEntry | undefined>;
}

const { O_APPEND, O_CREAT, O_EXCL, O_WRONLY } = constants;
const moved = new VoltError(Code.Aborted, "the file or its folder was moved or replaced during the write");

/** An entry below a linked or mirrored folder. */
export class DiskLocation implements FileLocation {
  readonly #explain: (error: unknown) => never;

  constructor(
    private readonly parts: DiskParts,
    private readonly call: Call,
    private readonly address: DiskAddress,
    /** As the request gave it. */
    private readonly path: string,
    /** The linked or mirrored folder's resource. */
    private readonly top: Pick<ResourceRecord, "id" | "name">,
    private readonly mirroring?: Mirroring,
  ) {
    for (const name of address.names) {
      const rule = brokenNameRule(name);
      if (rule) throw invalid(`the name ${quote(name)}`, rule);
    }
    this.#explain = diskError(path || top.name);
  }

  describe(): Promise<FileEntry> {
    return this.#at(async (resolved) => this.#entry(this.#existing(resolved)));
  }

  async *list(options: ListOptions): AsyncIterable<FileEntry> {
    const resolved = await this.#resolve();
    try {
      if (!this.#existing(resolved).isDirectory()) throw failedPrecondition(`${quote(this.path)} is not a folder`);
      const depthLeft = this.parts.limits.maxDiskDepth - resolved.names.length;
      yield* entriesOnDisk(resolved.folder, this.path, options, depthLeft, this.call.signal);
    } catch (error) {
      this.#explain(error);
    } finally {
      await resolved.folder.close();
    }
  }

  open(): Promise<FileReader> {
    return this.#at(async (resolved) => {
      if (!this.#existing(resolved).isFile()) throw notAFile(this.path || ".");
      const opened = await resolved.folder.openFile(resolved.rest[0] as string);
      return new DiskFileReader(opened, this.#entry(opened.stats), this.parts.limits, this.call.signal);
    });
  }

  /** Only the file's own content is looked at, since a folder on disk has no index. */
  async adopt(content: { hash: string; size: number }, details: FileStat): Promise<FileEntry | undefined> {
    const stats = await this.#at(async (resolved) => this.#writable(resolved));
    if (stats?.size !== BigInt(content.size)) return undefined;
    const reader = await this.open().catch(() => undefined);
    const hash = await reader?.sha256(true).finally(() => reader.close());
    return hash === content.hash ? this.save({ ...details, folder: false }) : undefined;
  }

  async upload(plan: UploadPlan): Promise<Upload> {
    const start = await this.#resolve();
    try {
      this.#writable(start);
      const address = { ...this.address, names: start.names };
      const upload = await this.parts.uploads.begin(
        this.call,
        {
          id: JSON.stringify([address.root, start.names, start.rest]),
          disk: { address, pathOf: (name) => start.folder.at(name) },
          commit: (staged) => this.#commit(start, staged, plan),
        },
        plan,
      );
      return {
        get size() {
          return upload.size;
        },
        write: upload.write,
        commit: upload.commit,
        close: () => upload.close().finally(() => start.folder.close()),
      };
    } catch (error) {
      await start.folder.close();
      return this.#explain(error);
    }
  }

  async append(truncate: boolean, details: FileStat): Promise<Appender> {
    const { handle, stats } = await this.#at((resolved) => {
      // Windows cannot truncate through a handle that is for appending.
      const appending = truncate && process.platform === "win32" ? 0 : O_APPEND;
      const flags = O_WRONLY | appending | (this.#writable(resolved) ? 0 : O_CREAT | (this.#mayReplace ? 0 : O_EXCL));
      return this.#inLastFolder(resolved, async (folder, name) => {
        const opened = await folder.openFile(name, flags);
        await folder.sync().catch((error: unknown) => opened.handle.close().then(() => Promise.reject(error)));
        return opened;
      });
    });
    const evict = (): void => this.call.abort(new VoltError(Code.Aborted, "another call has begun to append"));
    const releaseLock = await this.parts.diskAppenders.take(`${stats.dev}:${stats.ino}`, evict);
    const requireInPlace = (): Promise<void> =>
      this.#at(async (now) => {
        if (now.rest.length !== 1 || !isSameEntry(now.stats, stats)) throw moved;
      });
    const saved = async (last: boolean): Promise<void> => {
      if (last) await setStat(handle, details).catch(this.#explain);
      await this.mirroring?.written();
    };
    const requireRoom = (bytes: number): void => this.parts.contents.requireRoom({ handle }, bytes);
    return diskAppender(handle, truncate, { requireInPlace, requireRoom, saved, releaseLock });
  }

  async save(change: EntryChange): Promise<FileEntry> {
    if (change.linkTarget !== undefined) {
      const why = "programs on the node's machine would follow it";
      throw permissionDenied(`no symbolic link is made in a folder on the node's disk: ${why}`);
    }
    const stats = await this.#at(async (resolved) => {
      const apply = async ({ handle }: { handle: FileHandle }, path: string): Promise<BigIntStats> => {
        await saveStat(handle, path, change);
        return handle.stat({ bigint: true });
      };
      const exists = resolved.rest.length === 0 || resolved.stats !== undefined;
      if (exists && !this.#mayReplace) throw taken(this.path);
      if (resolved.rest.length === 0) return apply(resolved.folder, resolved.folder.at());
      if (change.folder && resolved.stats) throw taken(this.path);
      if (!change.folder && !this.#existing(resolved).isFile()) throw notAFile(this.path);
      return this.#inLastFolder(resolved, async (folder, name) => {
        const opened = await (change.folder ? folder.make(name) : folder.openFile(name));
        return apply(opened, folder.at(name)).finally(() => opened.handle.close());
      });
    });
    return (await this.mirroring?.written()) ?? this.#entry(stats);
  }

  async remove(): Promise<void> {
    const names = this.address.names.slice(0, -1);
    const name = this.address.names.at(-1);
    if (name === undefined) throw invalid("file_path", "names a linked or mirrored folder; DeleteResource unlinks it");
    await this.#at(async ({ folder, rest }) => {
      const stats = rest.length === 0 ? await folder.stat(name) : undefined;
      if (!stats) throw this.#missing();
      if (stats.isDirectory()) await folder.clearUnfinished(name);
      await (stats.isDirectory() ? rmdir : unlink)(folder.at(name));
      await folder.sync();
    }, names);
    await this.mirroring?.written();
  }

  get #mayReplace(): boolean {
    return this.mirroring?.mayReplace ?? true;
  }

  #resolve(names = this.address.names): Promise<ResolvedPath> {
    return this.parts.disks.resolvePath({ ...this.address, names }).catch(this.#explain);
  }

  async #at<T>(work: (resolved: ResolvedPath) => Promise<T>, names?: readonly string[]): Promise<T> {
    const resolved = await this.#resolve(names);
    try {
      return await work(resolved);
    } catch (error) {
      return this.#explain(error);
    } finally {
      await resolved.folder.close();
    }
  }

  /** Makes the folders that are missing above the location. */
  async #inLastFolder<T>(
    { folder, rest }: ResolvedPath,
    work: (folder: OpenFolder, name: string) => Promise<T>,
  ): Promise<T> {
    const made: OpenFolder[] = [];
    try {
      for (const name of rest.slice(0, -1)) made.push(await (made.at(-1) ?? folder).make(name));
      return await work(made.at(-1) ?? folder, rest.at(-1) as string);
    } finally {
      await Promise.all(made.map((each) => each.close()));
    }
  }

  /** The path is walked anew, and must still lead through the folder that the bytes are in. */
  async #commit(start: ResolvedPath, { file, path }: Staged, details: FileStat): Promise<FileEntry> {
    const stats = await this.#at(async (now) => {
      const isBelow = start.names.every((name, index) => now.names[index] === name);
      const there = await this.#at(
        async ({ folder, rest }) => (rest.length === 0 ? folder.stats : undefined),
        start.names,
      );
      if (!isBelow || !isSameEntry(there, start.folder.stats)) throw moved;
      const old = this.#writable(now);
      if (old) await file.handle.chown(Number(old.uid), Number(old.gid)).catch(() => {});
      // A new file gets what its folder allows, less the right to run.
      const usualMode = old ? Number(old.mode) & 0o777 : Number(now.folder.stats.mode) & 0o664;
      await setStat(file.handle, { ...details, mode: details.mode ?? usualMode });
      await file.handle.sync();
      this.call.signal.throwIfAborted();
      await this.#inLastFolder(now, async (folder, name) => {
        if (this.#mayReplace) await rename(path, folder.at(name));
        // Synchronous, or two callers could both find the name free.
        else if (lstatSync(folder.at(name), { throwIfNoEntry: false })) throw taken(this.path);
        else renameSync(path, folder.at(name));
        await folder.sync();
      });
      return file.handle.stat({ bigint: true });
    });
    return (await this.mirroring?.written()) ?? this.#entry(stats);
  }

  /** The file that a write would replace, if there is one. */
  #writable({ rest, stats }: ResolvedPath): BigIntStats | undefined {
    if (rest.length === 0) throw notAFile(this.path || ".");
    if (!stats) return undefined;
    if (stats.isSymbolicLink())
      throw permissionDenied(`${quote(rest[0] as string)} is a symbolic link, which a mirror does not follow`);
    if (rest.length > 1) throw failedPrecondition(`${quote(rest[0] as string)} is not a folder`);
    if (!stats.isFile()) throw notAFile(this.path);
    if (!this.#mayReplace) throw taken(this.path);
    return stats;
  }

  #existing({ folder, rest, stats }: ResolvedPath): BigIntStats {
    if (rest.length === 0) return folder.stats;
    if (rest.length > 1 || !stats) throw this.#missing();
    return stats;
  }

  #missing(): VoltError {
    return notFound(`there is no ${quote(this.path)} in that folder`);
  }

  #entry(stats: BigIntStats): FileEntry {
    const diskPath = join(this.address.root, ...this.address.names);
    const entry = diskEntry(basename(diskPath), this.path, diskPath, stats);
    return this.address.names.length > 0 ? entry : { ...entry, name: this.top.name, resourceId: this.top.id };
  }
}

function taken(path: string): VoltError {
  return new VoltError(Code.AlreadyExists, `${quote(path)} exists on the node's disk`);
}
