import type { MessageInitShape } from "@bufbuild/protobuf";
import { Queue } from "../../../base/async/queue.js";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { Code, peerError, unavailable, VoltError } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import {
  type EntryChangeSchema,
  type EntryResult,
  FolderSyncAPI,
  type FollowFolderRequestSchema,
  type FollowFolderResponse,
  type FollowFolderResponseSchema,
  VersionAPI,
} from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import type { Stream } from "../../../rpc/service-client.js";
import { RemoteSide } from "../transfer/remote-side.js";
import type { OnProgress, OpenFile, Side } from "../transfer/side.js";
import { type Entries, type Entry, isFolder, type Seen } from "./entries.js";

export type Change = MessageInitShape<typeof EntryChangeSchema>;

type Listed = [path: string, version?: string, size?: number, mode?: number | null, modifiedMs?: number, id?: string];

export interface RemoteOptions {
  readonly signal: AbortSignal;
  /** Undefined to keep nothing, and 0 for the node's usual time. */
  readonly keepSeconds: number | undefined;
  /** The node has something new, or has been lost. */
  onNews(): void;
}

/** One connection to the node's folder. Only what the node says in order changes the entries' remote side. */
export class RemoteFolder {
  /** Whether the node has said that something has changed. */
  hasNews = false;
  /** The same folder, for the transfers that one-way syncs make too. */
  readonly files: Side;
  readonly #answers = new Queue<FollowFolderResponse>();
  #stream: Stream<typeof FollowFolderRequestSchema, typeof FollowFolderResponseSchema> | undefined;

  constructor(
    private readonly client: VoltClient,
    private readonly resourceId: string,
    private readonly entries: Entries,
    private readonly options: RemoteOptions,
  ) {
    this.files = new RemoteSide(client, { resourceId }, "", { signal: options.signal });
  }

  /** Takes in what has changed, and the first time all there is. */
  async catchUp(lastMark: Uint8Array): Promise<Pick<FollowFolderResponse, "mark" | "markIsUnknown">> {
    this.hasNews = false;
    if (this.#stream) this.#stream.post({});
    else {
      this.#stream = await this.client.service(FolderSyncAPI).followFolder(this.options);
      this.#stream.post({ resourceId: this.resourceId, mark: lastMark });
      void this.#read();
    }
    const answer = await this.#answers.read();
    if (!answer) throw unavailable("the node ended the sync");
    return answer;
  }

  /** Each change's error, if it has one. */
  async change(changes: Change[]): Promise<(VoltError | undefined)[]> {
    const { resourceId, options } = this;
    const keep = options.keepSeconds === undefined ? undefined : { seconds: options.keepSeconds };
    const { results } = await this.client.service(FolderSyncAPI).changeEntries({ resourceId, changes, keep }, options);
    return changes.map((_, index) => errorIn(results[index]));
  }

  /** Each small file's content, or why it cannot be had. */
  async readSmall(entries: { path: string; ifVersion: string }[]): Promise<(Uint8Array | VoltError)[]> {
    const { results } = await this.client
      .service(FolderSyncAPI)
      .readEntries({ resourceId: this.resourceId, entries }, this.options);
    return entries.map(({ ifVersion }, index) => {
      const content = results[index]?.content ?? new Uint8Array();
      const isRight = `file:${hexSha256(content)}` === ifVersion;
      return (
        errorIn(results[index]) ??
        (isRight ? content : new VoltError(Code.DataLoss, "the download does not match the node's hash of it"))
      );
    });
  }

  async upload(
    { path }: Entry,
    ifVersion: string,
    { version, size, mode, modifiedMs }: Seen,
    file: OpenFile,
    onProgress: OnProgress,
  ): Promise<void> {
    const source = { size, sha256: version.slice("file:".length), read: file.read };
    await this.client.files.send({ resourceId: this.resourceId, filePath: path }, source, {
      ...this.options,
      mode,
      modifiedMs,
      ifVersion,
      onProgress,
    });
  }

  /** The paths and versions that syncs have deleted, as far as the node still keeps them. */
  async deletions(): Promise<Set<string>> {
    const found = new Set<string>();
    for await (const { versions } of this.client
      .service(VersionAPI)
      .listVersions({ resourceId: this.resourceId }, this.options))
      for (const { deleted, filePath, sha256 } of versions) if (deleted) found.add(`${filePath}\0file:${sha256}`);
    return found;
  }

  close(): void {
    this.#stream?.cancel();
  }

  async #read(): Promise<void> {
    try {
      for (let answer = await this.#stream?.read(); answer; answer = await this.#stream?.read()) {
        for (const listed of answer.entries ? (JSON.parse(answer.entries) as Listed[]) : []) this.#apply(listed);
        if (answer.changed) this.#onNews();
        if (answer.mark.length > 0) this.#answers.push(answer, 0);
      }
      this.#answers.close();
    } catch (error) {
      this.#answers.close(error);
    }
    this.#onNews();
  }

  #onNews(): void {
    this.hasNews = true;
    this.options.onNews();
  }

  /** The listing is untrusted. An entry is accepted only with a plain name, in a folder that was listed before it. */
  #apply([path, version, size = 0, mode, modifiedMs = 0, stamp = ""]: Listed): void {
    const { entries } = this;
    if (path !== "" && path.split("/").some((name) => ["", ".", ".."].includes(name))) return;
    const entry = entries.root.at(path);
    if (version !== "folder" && (entry.children || !version)) entries.clear(entry, "remote");
    const isInFolder = entry.parent !== undefined && (!entry.parent.parent || isFolder(entry.parent.remote));
    if (!version || !isInFolder) return void (entries.dirty.has(entry) || entry.prune());
    // Equal strings are shared, since there may be very many.
    const shared = entry.base?.version === version ? entry.base.version : version;
    entries.set(entry, "remote", {
      version: shared,
      size,
      mode: typeof mode === "number" ? mode & 0o777 : undefined,
      modifiedMs,
      stamp,
    });
  }
}

function errorIn(result: EntryResult | undefined): VoltError | undefined {
  return result
    ? result.code
      ? peerError(result.code, result.message)
      : undefined
    : new VoltError(Code.Internal, "the node left out an entry");
}
