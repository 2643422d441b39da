import type { MessageInitShape } from "@bufbuild/protobuf";
import pLimit from "p-limit";
import { collect } from "../../../base/async/collect.js";
import { Code, invalid, quote, toVoltError, VoltError } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import {
  type EntryChange,
  type EntryResultSchema,
  FolderSyncAPI,
} from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import { type Call, type Route, unary } from "../../../rpc/route.js";
import type { Stored } from "../content/content-store.js";
import { referenceCounts } from "../content/records.js";
import { statIn } from "../describe.js";
import { entryFields, fileFields } from "../entry-fields.js";
import { keepMsOf } from "../guard.js";
import type { Guard } from "../location.js";
import { checkLinkTarget, namesIn } from "../paths.js";
import { readableHolder } from "../readable-holder.js";
import { versionOf, type Walked, walk } from "../tree-entries.js";
import { TreeWriter } from "../tree-writer.js";
import { openTop, type SyncParts } from "./parts.js";

type Result = MessageInitShape<typeof EntryResultSchema>;

const maxReadBytes = 3 * 2 ** 20;
const readsAtOnce = 8;

/** Changing and reading many small entries in one call. */
export function entryRoutes(parts: SyncParts): Route[] {
  const { store, contents, limits } = parts;

  function requireFew(count: number): void {
    if (count > limits.maxBatchChanges) throw overLimit("there are too many entries", limits, "maxBatchChanges");
  }

  return [
    unary(FolderSyncAPI.method.changeEntries, { access: "session" }, async ({ resourceId, changes, keep }, call) => {
      requireFew(changes.length);
      const batch = new Batch(parts, call, openTop(parts, call, resourceId).id);
      const keepMs = keepMsOf(keep, limits);
      const blocks = changes.flatMap(({ action }) => (action.case === "content" ? [action.value] : []));
      // Each is a transaction of its own, and they share commits.
      const results = await contents.saveSmall(blocks, (stored) =>
        Promise.all(
          changes.map((change) => {
            const content = change.action.case === "content" ? stored.get(change.action.value) : undefined;
            return resultOf(store.write((tx) => batch.apply(tx, change, keepMs, content)).then(() => ({})));
          }),
        ),
      );
      return { results };
    }),

    unary(FolderSyncAPI.method.readEntries, { access: "session" }, async ({ resourceId, entries }, call) => {
      requireFew(entries.length);
      const batch = new Batch(parts, call, openTop(parts, call, resourceId).id);
      const limit = pLimit(readsAtOnce);
      return { results: await Promise.all(entries.map((entry) => resultOf(limit(() => batch.read(entry))))) };
    }),

    unary(FolderSyncAPI.method.findContent, { access: "session" }, async ({ sha256 }, { caller }) => {
      requireFew(sha256.length);
      if (!sha256.every((hash) => /^[\da-f]{64}$/i.test(hash))) throw invalid("sha256", "must be 64 hex digits");
      const found: boolean[] = [];
      for (const hash of sha256.map((each) => each.toLowerCase()))
        found.push(
          store.get(referenceCounts, hash) !== undefined && (await readableHolder(parts, caller, hash)) !== undefined,
        );
      return { found };
    }),
  ];
}

/** An error of the node's own fails the call, so that it is logged. */
function resultOf(work: Promise<Result>): Promise<Result> {
  return work.catch((thrown: unknown) => {
    const { code, message } = toVoltError(thrown);
    return code === Code.Internal ? Promise.reject(thrown) : { code, message };
  });
}

class Batch {
  /** The ids of the folders that entries have been found in, by path. Most entries share theirs with the one before. */
  readonly #folders = new Map<string, string>();
  #readBytes = 0;

  constructor(
    private readonly parts: SyncParts,
    private readonly call: Call,
    private readonly topId: string,
  ) {}

  async apply(
    tx: Transaction,
    change: EntryChange,
    keepMs: number | undefined,
    stored: Stored | undefined,
  ): Promise<void> {
    const { parts, call } = this;
    const { action } = change;
    call.signal.throwIfAborted();
    const guard: Guard = { topId: this.topId, names: this.#namesIn(change.path), ifVersion: change.ifVersion, keepMs };
    const writer = new TreeWriter(tx, parts, call.caller);
    const walked = this.#noted(guard.names, await writer.walkGuarded(guard, this.#startFor(tx, guard.names)));
    const stat = statIn(change);
    if (action.case === "delete") return writer.remove(walked, guard);
    if (action.case === "moveTo") return writer.move(walked, guard, this.#namesIn(action.value));
    if (stored) {
      const { content } = stored;
      parts.contents.requireEncryptedIfOn(stored);
      await writer.write(walked, (old) => ({ ...fileFields(old, { ...stat, storeName: "" }), content }), guard);
      return;
    }
    const linkTarget = action.case === "linkTarget" ? checkLinkTarget(action.value, parts.limits) : undefined;
    await writer.write(
      walked,
      (old) => entryFields(old, { ...stat, linkTarget, folder: action.case === "folder" }, guard.names),
      guard,
    );
  }

  async read({ path, ifVersion }: EntryChange): Promise<Result> {
    const { parts, call } = this;
    const { store, tree, contents } = parts;
    const names = this.#namesIn(path);
    const { id, depth } = this.#startFor(store, names);
    const { record, rest } = this.#noted(
      names,
      await walk(store, parts, call.caller, tree.resolve(store, id, "resource_id"), names.slice(depth), false),
    );
    const file = rest.length === 0 ? tree.get(store, record.id) : undefined;
    if (!file?.content || versionOf(store, tree, file) !== ifVersion)
      throw new VoltError(Code.Aborted, `${quote(path)} has changed on the node meanwhile`);
    this.#readBytes += file.content.size;
    if (this.#readBytes > maxReadBytes)
      throw new VoltError(Code.ResourceExhausted, "the files are too large for one answer; use DownloadFile");
    return { content: Buffer.concat(await collect(contents.read(file.content, call.signal))) };
  }

  #namesIn(path: string): string[] {
    const names = namesIn(path, this.parts.limits);
    if (names.length === 0) throw invalid("path", "is required");
    return names;
  }

  /** The entry's folder, if that is known and still at its path. */
  #startFor(reader: Reader, names: readonly string[]): { id: string; depth: number } {
    const known = this.#folders.get(names.slice(0, -1).join("/"));
    let id = known;
    for (let at = names.length - 2; at >= 0 && id !== undefined; at--) {
      const folder = this.parts.tree.get(reader, id);
      id = folder?.name === names[at] ? folder?.parents[0] : undefined;
    }
    return known !== undefined && id === this.topId
      ? { id: known, depth: names.length - 1 }
      : { id: this.topId, depth: 0 };
  }

  #noted(names: readonly string[], walked: Walked): Walked {
    const { record, parentId, rest } = walked;
    const folderId = rest.length === 0 ? parentId : rest.length === 1 ? record.id : undefined;
    if (folderId !== undefined) this.#folders.set(names.slice(0, -1).join("/"), folderId);
    return walked;
  }
}
