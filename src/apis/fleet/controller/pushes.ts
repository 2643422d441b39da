import { setImmediate as nextTurn } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { pause, untilAborted } from "../../../base/async/abort.js";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { sha256 } from "../../../base/crypto/keys.js";
import {
  Code,
  failedPrecondition,
  notFound,
  permissionDenied,
  quote,
  toVoltError,
  VoltError,
} from "../../../base/errors.js";
import { keyOf, type Reader } from "../../../core/store/table.js";
import { type DownloadFileResponse, FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { FleetDeviceAPI } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import { SecretAPI } from "../../../gen/voltmesh/v1/secret_api_pb.js";
import { type Call, type Caller, type Route, serverStream } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { joinPaths, onChangeAt } from "../paths.js";
import { targetsOf } from "./groups.js";
import { type Manifest, type ManifestEntry, newFilesFor, readManifest, type SecretVersion } from "./manifest.js";
import { PushPacer } from "./push-pacer.js";
import { findFleet, type OrderRecord, requireFleet, sentSecrets, updateFleet } from "./records.js";
import { requireNotPaused } from "./restores.js";
import type { Roster } from "./roster.js";

type FileRequest = { filePath: string; ifTag: string; offset?: bigint; chunks?: boolean; ranges?: bigint[] };

const entriesPerMessage = 256;
/** Node.js keeps a buffer as large as its largest write for as long as a TLS connection lasts. */
const blockBytes = 12 * 1024;
const maxSharedFileBytes = 256 * 1024;
/** So that copying a folder in makes a few versions, and not one for each file. */
const settleMs = 100;

/** The controller's end of the pushes: it follows each folder, and serves it to the devices that it is for. */
export class Pushes {
  readonly pacer = new PushPacer();
  readonly #scan: CoalescingTask;
  readonly #manifests = new Map<string, Manifest>();
  readonly #errors = new Map<string, string>();
  readonly #values = new WeakMap<SecretVersion, Promise<Uint8Array>>();
  /** By hash. All devices ask for the same files at the same moment. */
  readonly #smallFiles = new LRUCache<string, Buffer, FileRequest>({
    maxSize: 32 * maxSharedFileBytes,
    // A small Buffer is a slice of Node.js's pool, and keeps all 8 KiB of that alive.
    sizeCalculation: ({ buffer }) => buffer.byteLength + 1024,
    ignoreFetchAbort: true,
    fetchMethod: async (hash, _, { context }) => {
      const answers = await collect(this.#download(context, this.parts.teardown.stopping));
      const content = Buffer.concat(answers.flatMap(({ payload }) => (payload.case === "block" ? payload.value : [])));
      if (sha256(content).toString("hex") === hash) return content;
      throw new VoltError(Code.Aborted, `${quote(context.filePath)} is changing`);
    },
  });
  #scanned: (() => void)[] = [];

  constructor(
    private readonly parts: FleetParts,
    private readonly roster: Roster,
    /** Runs after each commit that gives a push a new version. */
    private readonly onVersion: () => void,
  ) {
    this.#scan = parts.teardown.add(
      new CoalescingTask((signal) => this.#scanAll(signal), parts.log, "the pushed folders could not be read"),
    );
    onChangeAt(parts, () => this.#paths(), this.#scan.start);
  }

  /** A linked folder reports no changes, so the folders are also read again from time to time. */
  start(): void {
    const timer = setInterval(this.#scan.start, this.parts.limits.recheckMs).unref();
    this.parts.teardown.add({ close: () => clearInterval(timer) });
    this.#scan.start();
  }

  /** Resolves once each push has a version with every change so far. */
  scan(): Promise<void> {
    const scanned = new Promise<void>((resolve) => this.#scanned.push(resolve));
    this.#scan.start();
    return untilAborted(this.parts.teardown.stopping, scanned);
  }

  stateOf(path: string): { error: string; note: string } {
    return { error: this.#errors.get(path) ?? "", note: this.#manifests.get(path)?.note ?? "" };
  }

  routes(): Route[] {
    const session = { access: "session" } as const;
    return [
      serverStream(FleetDeviceAPI.method.listPush, session, async ({ path, appliedContent }, call) => {
        this.#orderFor(call.caller, path);
        await untilAborted(call.signal, this.pacer.turnOf(call.caller.identityId));
        const manifest = await this.#manifestFor(call, path);
        const { version } = this.#orderFor(call.caller, path);
        const left = [...manifest.entries.values()];
        do await call.send({ version, content: manifest.content, entries: left.splice(0, entriesPerMessage) });
        while (left.length > 0);
        // A call for each would cost the device a round trip, and the controller more memory than the file.
        for (const entry of newFilesFor(manifest, appliedContent, maxSharedFileBytes)) {
          // If it cannot be read, the device asks for it and is told why.
          const data = await this.#smallFile(path, entry).catch(() => Buffer.alloc(0));
          for (let start = 0; start < data.length; start += blockBytes) {
            await call.send({ tag: entry.tag, block: data.subarray(start, start + blockBytes) });
            await nextTurn();
          }
        }
      }),

      serverStream(
        FleetDeviceAPI.method.fetchPush,
        session,
        async ({ path, entryPath, offset, chunks, ranges }, call) => {
          const entry = (await this.#manifestFor(call, path)).entries.get(entryPath);
          const filePath = joinPaths(path, entryPath);
          if (!entry || entry.kind === "folder") throw notFound(`${quote(filePath)} is no longer in the push`);
          if (typeof entry.source === "object") {
            await this.#noteSecretSent(call.caller, path, entry, entry.source.version);
            return call.send({ block: await this.#valueOf(entry.source) });
          }
          if (offset > 0n || chunks || ranges.length > 0 || entry.size > maxSharedFileBytes) {
            for await (const answer of this.#download(
              { filePath, ifTag: entry.source, offset, chunks, ranges },
              call.signal,
            )) {
              if (answer.payload.case === "block") await call.send({ block: answer.payload.value });
              else if (answer.chunks.length > 0) await call.send({ chunks: answer.chunks });
            }
            return;
          }
          const block = await untilAborted(call.signal, this.#smallFile(path, entry));
          call.postShared(block, { block });
        },
      ),
    ];
  }

  #smallFile(folder: string, { path, tag, source }: ManifestEntry): Promise<Buffer> {
    return this.#smallFiles.forceFetch(tag, { context: { filePath: joinPaths(folder, path), ifTag: String(source) } });
  }

  #download(file: FileRequest, signal: AbortSignal): AsyncIterable<DownloadFileResponse> {
    return this.parts.fleetHost
      .asOwner()
      .service(FileAPI)
      .downloadFile({ ...file, resourceId: this.parts.ownerId }, { signal });
  }

  #paths(): string[] {
    return findFleet(this.parts.store)?.orders.flatMap(({ kind, path }) => (kind === "push" ? path : [])) ?? [];
  }

  #orderFor({ identityId }: Caller, path: string, reader: Reader = this.parts.store): OrderRecord {
    requireNotPaused(reader);
    const targets = this.roster.active(reader, identityId)?.device ? targetsOf(this.parts, reader, identityId) : [];
    const order = requireFleet(reader).orders.find((each) => each.kind === "push" && each.path === path);
    if (order?.groupIds.some((id) => targets.includes(id))) return order;
    throw permissionDenied(`${quote(path)} is not pushed to you`);
  }

  async #manifestFor(call: Call, path: string): Promise<Manifest> {
    this.#orderFor(call.caller, path);
    call.hold(() => this.#orderFor(call.caller, path));
    if (!this.#manifests.has(path) && !this.#errors.has(path)) await this.scan();
    const manifest = this.#manifests.get(path);
    if (manifest && !this.#errors.has(path)) return manifest;
    throw failedPrecondition(`the controller cannot read the folder: ${this.#errors.get(path)}`);
  }

  /** In one transaction with the check, so that a retirement lists every secret that got out before it. */
  #noteSecretSent(caller: Caller, path: string, entry: ManifestEntry, version: number): Promise<void> {
    const secretPath = joinPaths(path, entry.path);
    const key = keyOf(caller.identityId, secretPath);
    return this.parts.store.write((tx) => {
      this.#orderFor(caller, path, tx);
      // Once for each version, or a device could flush the audit log.
      if (tx.get(sentSecrets, key) === entry.tag) return;
      tx.put(sentSecrets, key, entry.tag);
      this.parts.audit.record(tx, "secret", caller, `was pushed version ${version} of ${quote(secretPath)}`);
    });
  }

  /** Each version is read once, since each read is audited. */
  async #valueOf(source: SecretVersion): Promise<Uint8Array> {
    const read = async (): Promise<Uint8Array> =>
      (await this.parts.fleetHost.asOwner().service(SecretAPI).getSecret(source)).value;
    const reading = this.#values.get(source) ?? read();
    this.#values.set(source, reading);
    return reading.catch((error: unknown) => {
      this.#values.delete(source);
      throw error;
    });
  }

  async #scanAll(signal: AbortSignal): Promise<void> {
    const waiting = this.#scanned.splice(0);
    try {
      const paths = this.#paths();
      for (const map of [this.#manifests, this.#errors])
        for (const path of map.keys()) if (!paths.includes(path)) map.delete(path);
      if (paths.length > 0 && waiting.length === 0) await pause(settleMs, signal);
      for (const path of paths)
        await this.#scanOne(path, signal).catch((error: unknown) => this.#errors.set(path, toVoltError(error).message));
    } finally {
      for (const resolve of waiting) resolve();
    }
  }

  async #scanOne(path: string, signal: AbortSignal): Promise<void> {
    const { store } = this.parts;
    const manifest = await readManifest(this.parts, path, this.#manifests.get(path), signal);
    const { content } = manifest;
    const isStale = (order: OrderRecord): boolean =>
      order.kind === "push" && order.path === path && order.content !== content;
    if (requireFleet(store).orders.some(isStale))
      await store.write((tx) => {
        const next = (order: OrderRecord): OrderRecord => ({ ...order, content, version: order.version + 1 });
        updateFleet(tx, { orders: requireFleet(tx).orders.map((order) => (isStale(order) ? next(order) : order)) });
        tx.afterCommit(() => this.#manifests.set(path, manifest));
        tx.afterCommit(this.onVersion);
      });
    this.#manifests.set(path, manifest);
    this.#errors.delete(path);
  }
}
