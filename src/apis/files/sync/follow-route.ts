import { Action } from "../../../base/actions.js";
import { collect } from "../../../base/async/collect.js";
import { invalid } from "../../../base/errors.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import {
  FolderSyncAPI,
  type FollowFolderRequestSchema,
  type FollowFolderResponseSchema,
} from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import { bidiStream, type Route, type StreamCall } from "../../../rpc/route.js";
import { joinPath } from "../paths.js";
import { versionOf } from "../tree-entries.js";
import type { Follower } from "./followers.js";
import { openTop, type SyncParts } from "./parts.js";

type FollowCall = StreamCall<typeof FollowFolderRequestSchema, typeof FollowFolderResponseSchema>;

const batchChars = 128 * 1024;

export function followRoute(parts: SyncParts): Route {
  return bidiStream(FolderSyncAPI.method.followFolder, { access: "session" }, async (call) => {
    const first = await call.read();
    if (!first) throw invalid("resource_id", "is required in the first message");
    const top = openTop(parts, call, first.resourceId);
    const feed = new FolderFeed(parts, call, top.id);
    await parts.followers.add(top.id, feed, call.signal);
    await feed.answer(first.mark.length > 0 && !parts.history.knows(first.mark));
    while (await call.read()) await feed.answer(false);
  });
}

/** One caller's view of a folder. It holds only the paths that have changed, and looks at them when it is asked. */
class FolderFeed implements Follower {
  /** Whether each is deep. */
  #changed = new Map([["", true]]);
  /** The caller has been told of a change, or is being answered. */
  #isKnown = true;
  #batch: string[] = [];
  #chars = 0;

  constructor(
    private readonly parts: SyncParts,
    private readonly call: FollowCall,
    private readonly topId: string,
  ) {}

  get caller(): FollowCall["caller"] {
    return this.call.caller;
  }

  note(path: string, isDeep: boolean): void {
    if (this.#changed.size >= this.parts.limits.maxFollowedChanges) this.#changed = new Map([["", true]]);
    if (!this.#changed.has("")) this.#changed.set(path, isDeep || this.#changed.get(path) === true);
    if (!this.#isKnown) this.call.post({ changed: true });
    this.#isKnown = true;
  }

  /** A listing is not of one moment, and can miss what is moved meanwhile. So the changes during it follow at once. */
  async answer(markIsUnknown: boolean): Promise<void> {
    this.#isKnown = true;
    for (let round = 0; round < 2; round++) {
      const changed = this.#changed;
      this.#changed = new Map();
      const folders = new Map<string, ResourceRecord | undefined>();
      const isCovered = (path: string): boolean =>
        path !== "" && (changed.get(above(path)) === true || isCovered(above(path)));
      for (const path of [...changed.keys()].filter((each) => !isCovered(each)).sort())
        await this.#describe(path, changed.get(path) === true, folders);
    }
    await this.#flush();
    this.#isKnown = this.#changed.size > 0;
    this.call.post({ mark: this.parts.history.mark(), markIsUnknown, changed: this.#isKnown });
  }

  async #describe(path: string, isDeep: boolean, folders: Map<string, ResourceRecord | undefined>): Promise<void> {
    const found = path === "" ? [] : await this.#named(path, folders);
    if (isDeep || found.length === 0) await this.#add([path]);
    if (path === "") await this.#list(this.topId, "");
    else if (found.length > 0) await this.#send(found, path, isDeep);
  }

  /** What the caller may read at a path. */
  async #named(path: string, folders: Map<string, ResourceRecord | undefined>): Promise<ResourceRecord[]> {
    const { store, tree } = this.parts;
    const folderPath = above(path);
    if (folderPath !== "" && !folders.has(folderPath)) {
      const found = await this.#named(folderPath, folders);
      folders.set(folderPath, found.length > 0 && this.#versionOf(found) === "folder" ? found[0] : undefined);
    }
    const folderId = folderPath === "" ? this.topId : folders.get(folderPath)?.id;
    const name = path.slice(path.lastIndexOf("/") + 1);
    const all = folderId === undefined ? [] : await collect(tree.children(store, folderId, name));
    return all.filter((record) => record.name === name && this.#mayRead(record));
  }

  async #list(folderId: string, folderPath: string): Promise<void> {
    const { store, tree } = this.parts;
    // The index has each name's resources together, but cuts long names, and holds all Unicode forms as one.
    const run = new Map<string, ResourceRecord[]>();
    const sendRun = async (): Promise<void> => {
      for (const [name, found] of run) await this.#send(found, joinPath(folderPath, name), true);
      run.clear();
    };
    let runKey = "";
    for await (const record of tree.children(store, folderId)) {
      const { name } = record;
      if (!this.#mayRead(record) || name.includes("/") || name === "." || name === "..") continue;
      const key = name.normalize().slice(0, 96);
      if (key !== runKey) await sendRun();
      runKey = key;
      run.set(name, [...(run.get(name) ?? []), record]);
    }
    await sendRun();
  }

  async #send(found: readonly ResourceRecord[], path: string, isDeep: boolean): Promise<void> {
    const { id, content, stat, modifiedMs } = found[0] as ResourceRecord;
    const version = this.#versionOf(found);
    const isFolder = version === "folder";
    await this.#add([
      path,
      version,
      content?.size ?? 0,
      stat?.mode ?? null,
      stat?.modifiedMs ?? modifiedMs,
      ...(isFolder ? [id] : []),
    ]);
    if (isFolder && isDeep) await this.#list(id, path);
  }

  #versionOf([first, twin]: readonly ResourceRecord[]): string {
    if (twin || !first) return "other:is the name of several resources";
    const version = versionOf(this.parts.store, this.parts.tree, first);
    return version === "folder" && first.parents.length > 1 ? "other:is in another folder too" : version;
  }

  #mayRead(record: ResourceRecord): boolean {
    return this.parts.policy.permits(this.parts.store, this.caller, Action.read, record);
  }

  #add(entry: readonly unknown[]): Promise<void> | undefined {
    const text = JSON.stringify(entry);
    this.#batch.push(text);
    this.#chars += text.length;
    return this.#chars < batchChars ? undefined : this.#flush();
  }

  async #flush(): Promise<void> {
    const batch = this.#batch;
    this.#batch = [];
    this.#chars = 0;
    if (batch.length > 0) await this.call.send({ entries: `[${batch.join()}]` });
  }
}

function above(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf("/")));
}
