import { isDeepStrictEqual } from "node:util";
import { collect } from "../../../base/async/collect.js";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { decodeChunks, type Range, suitsDelta } from "../../../base/delta/chunks.js";
import { flatRanges, rebuild } from "../../../base/delta/delta.js";
import { Code, failedPrecondition, hasCode, quote, toVoltError } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import { namesOf } from "../../../base/names.js";
import type { PeerSession } from "../../../core/jobs/peers.js";
import { keyOf } from "../../../core/store/table.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { FleetDeviceAPI, type PushEntry } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { SecretAPI } from "../../../gen/voltmesh/v1/secret_api_pb.js";
import type { FleetParts, OwnerClient } from "../parts.js";
import { filesBelow, joinPaths, resourceAt, resourcesAlong } from "../paths.js";
import { appliedOrders, type PushRecord } from "./records.js";

const originOf = ({ tag }: PushEntry): string => `fleet ${tag}`;

/** One pass that makes a folder of this device hold what the controller pushes. It works as the owner, through the node's API. */
export class PushCopy {
  /** Something worth reporting that is no failure. */
  note = "";
  readonly #owner: OwnerClient;
  readonly #options: { signal: AbortSignal };
  /** The blocks of the files that came with the list, by tag. */
  readonly #included = new Map<string, Uint8Array[]>();
  #problem: string | undefined;

  constructor(
    private readonly parts: FleetParts,
    private readonly path: string,
    signal: AbortSignal,
  ) {
    this.#owner = parts.fleetHost.asOwner();
    this.#options = { signal };
  }

  /** It throws the first problem, after it has copied all that it can. */
  async run(controller: PeerSession): Promise<void> {
    const { store } = this.parts;
    const { path } = this;
    const key = keyOf("push", path);
    const blank: PushRecord = { kind: "push", path, version: 0, content: "", entries: [], secrets: [] };
    const before = (store.get(appliedOrders, key) as PushRecord | undefined) ?? blank;
    const request = { path, appliedContent: before.content };
    const list = await collect(controller.service(FleetDeviceAPI).listPush(request, this.#options));
    for (const { tag, block } of list) if (tag) this.#included.set(tag, [...(this.#included.get(tag) ?? []), block]);
    const all = list.flatMap(({ entries }) => entries);
    const entries = all.filter(({ kind }) => kind !== "secret");
    const secrets = new Map<string, PushEntry>();
    for (const entry of all) if (entry.kind === "secret") secrets.set(await this.#secretPath(entry), entry);
    const wanted = { entries: entries.map((entry) => entry.path), secrets: [...secrets.keys()] };
    const save = async (record: PushRecord): Promise<void> => {
      if (!isDeepStrictEqual(record, store.get(appliedOrders, key)))
        await store.write((tx) => tx.put(appliedOrders, key, record));
    };

    // First, so that a crash leaves nothing that a later version would not delete.
    const union = (name: "entries" | "secrets"): string[] => [...new Set([...before[name], ...wanted[name]])];
    await save({ ...before, entries: union("entries"), secrets: union("secrets") });
    await this.#saveFolder("");
    const local = new Map(await collect(filesBelow(this.#owner, this.parts.ownerId, path, this.#options.signal)));
    const kinds = new Map(entries.map((entry) => [entry.path, entry.kind]));
    await this.deleteSecrets(before.secrets.filter((each) => !secrets.has(each)));
    for (const stale of before.entries.toSorted().reverse()) {
      const file = local.get(stale);
      if (!file || file.isSpecial || kinds.get(stale) === (file.isDirectory ? "folder" : "file")) continue;
      // A folder that the device has put something in stays.
      if ([...local.keys()].some((each) => file.isDirectory && each.startsWith(`${stale}/`))) continue;
      await this.#try(stale, () => this.#owner.service(FolderAPI).deleteEntry(this.#address(stale), this.#options));
      local.delete(stale);
    }
    for (const entry of entries)
      await this.#try(entry.path, () => this.#copy(controller, entry, local.get(entry.path)));
    for (const [place, entry] of secrets) await this.#try(entry.path, () => this.#copySecret(controller, entry, place));
    if (this.#problem) throw failedPrecondition(this.#problem);
    await save({ ...before, ...wanted, version: list[0]?.version ?? 0, content: list[0]?.content ?? "" });
  }

  async deleteSecrets(paths: readonly string[]): Promise<void> {
    for (const path of paths) {
      const secret = await resourceAt(this.parts, this.parts.store, path);
      if (secret && hasKind(secret.kinds, Kind.secret))
        await this.#owner.service(VoltAPI).deleteResource({ resourceId: secret.id }, this.#options);
    }
  }

  #address(below: string): { resourceId: string; filePath: string } {
    return { resourceId: this.parts.ownerId, filePath: joinPaths(this.path, below) };
  }

  #saveFolder(below: string): Promise<unknown> {
    const request = { ...this.#address(below), make: { case: "folder", value: true } as const };
    return this.#owner
      .service(FileAPI)
      .getFile(this.#address(below), this.#options)
      .catch(() => this.#owner.service(FolderAPI).saveEntry(request, this.#options));
  }

  async #copy(controller: PeerSession, entry: PushEntry, present: File | undefined): Promise<unknown> {
    const { kind, tag: sha256, size, mode } = entry;
    const address = this.#address(entry.path);
    if (present && present.isDirectory !== (kind === "folder"))
      throw failedPrecondition("the device has something else there");
    if (kind === "folder") return present ?? this.#saveFolder(entry.path);
    if (present?.sha256 === sha256 && (mode === undefined || present.mode === mode)) return undefined;
    // It fetches nothing if the node has that content, and the file changes only once all of it has been checked.
    const source = { size: Number(size), sha256, read: (offset: number) => this.#fetch(controller, entry, offset) };
    const options = { mode, whole: true, ...this.#options };
    if (present?.absolutePath && (mode === undefined || present.mode === mode)) {
      const { file } = await this.#owner.service(FileAPI).getFile({ ...address, hash: true }, this.#options);
      if (file?.sha256 === sha256) return undefined;
    }
    const sendWhole = (): Promise<unknown> => this.#owner.files.send(address, source, options);
    if (!present || this.#included.has(sha256) || !suitsDelta(source.size) || !suitsDelta(Number(present.size)))
      return sendWhole();
    const read = (offset: number): AsyncIterable<Uint8Array> => this.#fetchChanges(controller, entry, present, offset);
    // The device's own copy may be damaged, or have changed.
    return this.#owner.files
      .send(address, { ...source, read }, options)
      .catch((error: unknown) =>
        hasCode(error, Code.DataLoss) || hasCode(error, Code.Aborted) ? sendWhole() : Promise.reject(error),
      );
  }

  /** As `#fetch`, with what the device's present file has taken from there. */
  async *#fetchChanges(
    controller: PeerSession,
    entry: PushEntry,
    present: File,
    offset: number,
  ): AsyncIterable<Uint8Array> {
    const api = controller.service(FleetDeviceAPI);
    const request = { path: this.path, entryPath: entry.path };
    // At that offset, a controller that knows no chunks sends nothing.
    const [answer] = await collect(api.fetchPush({ ...request, chunks: true, offset: entry.size }, this.#options));
    if (!answer?.chunks.length) return yield* this.#fetch(controller, entry, offset);
    const options = this.#options;
    const read = (range: Range): AsyncIterable<Uint8Array> =>
      this.#owner.files.download(this.#address(entry.path), { ...options, ...range, ifTag: present.tag });
    async function* fetch(ranges: readonly Range[]): AsyncIterable<Uint8Array> {
      for await (const { block } of api.fetchPush({ ...request, ranges: flatRanges(ranges) }, options)) yield block;
    }
    yield* rebuild(decodeChunks(answer.chunks), offset, { size: Number(present.size), read }, hexSha256, fetch);
  }

  async *#fetch(
    controller: PeerSession,
    { path: entryPath, kind, size, tag }: PushEntry,
    offset: number,
  ): AsyncIterable<Uint8Array> {
    const request = { path: this.path, entryPath, offset: BigInt(offset) };
    if (kind === "file" && offset >= size) return;
    const included = this.#included.get(tag);
    if (included) return yield Buffer.concat(included).subarray(offset);
    for await (const { block } of controller.service(FleetDeviceAPI).fetchPush(request, this.#options)) yield block;
  }

  /** A secret is never written to a linked folder, where it would lie in the clear. It goes into a folder beside that. */
  async #secretPath(entry: PushEntry): Promise<string> {
    const path = joinPaths(this.path, entry.path);
    const linked = (await resourcesAlong(this.parts, this.parts.store, path)).findIndex(({ disk }) => disk);
    if (linked < 0) return path;
    const names = namesOf(path).map((name, index) => (index === linked ? `${name}.secrets` : name));
    this.note = `its secrets are in ${quote(names.slice(0, linked + 1).join("/"))}, since the folder is on its disk`;
    return names.join("/");
  }

  async #copySecret(controller: PeerSession, entry: PushEntry, path: string): Promise<void> {
    const api = this.#owner.service(SecretAPI);
    const present = await resourceAt(this.parts, this.parts.store, path);
    const [listed] = present ? await collect(api.listSecrets({ resourceId: present.id }, this.#options)) : [];
    if (listed?.secret?.origin === originOf(entry)) return;
    const value = Buffer.concat(await collect(this.#fetch(controller, entry, 0)));
    await api.putSecret({ resourceId: this.parts.ownerId, path, value, origin: originOf(entry) }, this.#options);
  }

  /** One entry that fails must not hold up the others, unless the controller has been lost. */
  async #try(path: string, work: () => Promise<unknown>): Promise<void> {
    await work().catch((error: unknown) => {
      if (hasCode(error, Code.Unavailable) || this.#options.signal.aborted) throw error;
      this.#problem ??= `${quote(path)}: ${toVoltError(error).message}`;
    });
  }
}
