import type { MessageInitShape } from "@bufbuild/protobuf";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { Code, hasCode, quote, toVoltError, VoltError } from "../../../base/errors.js";
import type { PeerSession } from "../../../core/jobs/peers.js";
import { compareKeys, keyOf } from "../../../core/store/table.js";
import type { FleetOrder, FleetProgressSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { MessageAPI, type WireForwardInfo } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { FleetParts } from "../parts.js";
import { onChangeAt, resourceAt } from "../paths.js";
import type { OwnMembership } from "./membership.js";
import { PushCopy } from "./push-copy.js";
import { appliedOrders, type CollectRecord, type PushRecord } from "./records.js";

type ProgressInit = MessageInitShape<typeof FleetProgressSchema>;

/** With the same name, a forward that is made again goes on where the last one ended. */
const producerName = "fleet collection";

/** Carries out the pushes and collections in this device's membership, and undoes those that have ended. */
export class DeviceOrders {
  readonly task: CoalescingTask;
  /** By kind and path. */
  readonly #outcomes = new Map<string, { readonly error: string; readonly note: string }>();
  #checkedMs = 0;
  #pass: AbortController | undefined;

  constructor(
    private readonly parts: FleetParts,
    private readonly own: OwnMembership,
    /** Undefined while the controller is away. */
    private readonly controller: () => PeerSession | undefined,
    private readonly onProgress: () => void,
  ) {
    this.task = parts.teardown.add(
      new CoalescingTask((signal) => this.#run(signal), parts.log, "the fleet's orders failed"),
    );
    // So that a pushed file that is changed here is put right, and a wire is collected as soon as it is made.
    onChangeAt(parts, () => own.latest?.orders.map(({ path }) => path) ?? [], this.task.start);
  }

  /** Tries again what has failed, and now and then looks for changes on disk, which nothing reports. */
  recheck(): void {
    const isDue = performance.now() - this.#checkedMs > this.parts.limits.distributionCheckMs;
    if (isDue || [...this.#outcomes.values()].some(({ error }) => error)) this.task.start();
  }

  /** Gives up a pass that is under way, and resolves after the next. */
  async restart(): Promise<void> {
    this.#pass?.abort();
    this.task.start();
    await this.task.settled();
  }

  async progress(): Promise<ProgressInit[]> {
    const all: ProgressInit[] = [];
    for (const order of this.own.latest?.orders ?? []) {
      const { kind, path } = order;
      const record = this.parts.store.get(appliedOrders, keyOf(kind, path));
      const outcome = this.#outcomes.get(keyOf(kind, path));
      if (kind === "collect") all.push({ kind, path, ...(await this.#collected(order, record, outcome?.error)) });
      else
        all.push({
          kind,
          path,
          ...outcome,
          ...(record?.kind === "push" && { version: record.version, content: record.content }),
        });
    }
    return all;
  }

  async #collected(
    { path, version, content }: FleetOrder,
    record: PushRecord | CollectRecord | undefined,
    error = "",
  ): Promise<ProgressInit> {
    if (error) return { error };
    const wire = await resourceAt(this.parts, this.parts.store, path).catch(() => undefined);
    if (!wire) return { version, content, note: "it has no such wire yet" };
    const forward = record?.kind === "collect" && record.targetId === content && (await this.#forwardOf(record));
    if (!forward) return {};
    const note = forward.lost > 0n ? `retention removed ${forward.lost} messages before they were sent` : "";
    return { version, content, note, queued: forward.queued, error: forward.queued > 0n ? forward.lastError : "" };
  }

  async #run(closing: AbortSignal): Promise<void> {
    const { store } = this.parts;
    this.#pass = new AbortController();
    const signal = AbortSignal.any([closing, this.#pass.signal]);
    this.#checkedMs = performance.now();
    const orders = new Map(this.own.latest?.orders.map((order) => [keyOf(order.kind, order.path), order]));
    for (const key of this.#outcomes.keys()) if (!orders.has(key)) this.#outcomes.delete(key);
    for (const [key, record] of await collect(store.scan(appliedOrders, { prefix: "" })))
      if (!orders.has(key)) await this.#undo(key, record, closing);
    // Collections first, since a large push takes long.
    for (const [key, order] of [...orders].sort(([a], [b]) => compareKeys(a, b))) {
      const controller = this.controller();
      if (!controller || signal.aborted) return;
      const copy = new PushCopy(this.parts, order.path, signal);
      const work = order.kind === "push" ? copy.run(controller) : this.#collect(key, order);
      const error = await work.then(
        () => "",
        (thrown: unknown) => toVoltError(thrown).message,
      );
      if (!signal.aborted) this.#outcomes.set(key, { error, note: copy.note });
      this.onProgress();
    }
  }

  async #collect(key: string, { kind, path, content: targetId }: FleetOrder): Promise<void> {
    const { store, fleetHost } = this.parts;
    if (kind !== "collect") throw new VoltError(Code.Unimplemented, `this device cannot ${quote(kind)}; upgrade it`);
    const before = store.get(appliedOrders, key) as CollectRecord | undefined;
    const wireId = (await resourceAt(this.parts, store, path))?.id;
    if (before && before.wireId === wireId && before.targetId === targetId && (await this.#forwardOf(before))) return;
    if (before) await this.#undo(key, before, this.parts.teardown.stopping);
    const { id, caPem, address } = this.own.enrolment?.controller ?? {};
    if (!wireId) return;
    // It is sent over the device's own connection, so the contact needs no relay.
    const request = { wireId, targetId, producerName, voltJson: JSON.stringify({ id, ca_pem: caPem, address }) };
    const { id: forwardId } = await fleetHost.asOwner().service(MessageAPI).createWireForward(request);
    await store.write((tx) => tx.put(appliedOrders, key, { kind, path, wireId, forwardId, targetId }));
  }

  async #forwardOf({ wireId, forwardId }: CollectRecord): Promise<WireForwardInfo | undefined> {
    const info = await this.parts.fleetHost.asOwner().service(MessageAPI).getWireInfo({ wireId }).catch(unlessGone);
    return info?.forwards.find(({ id }) => id === forwardId);
  }

  /** Pushed files stay, since programs may depend on them. Secrets do not. */
  async #undo(key: string, record: PushRecord | CollectRecord, signal: AbortSignal): Promise<void> {
    const api = this.parts.fleetHost.asOwner().service(MessageAPI);
    if (record.kind === "push") await new PushCopy(this.parts, record.path, signal).deleteSecrets(record.secrets);
    else await api.deleteWireForward({ wireId: record.wireId, id: record.forwardId }, { signal }).catch(unlessGone);
    await this.parts.store.write((tx) => tx.delete(appliedOrders, key));
  }
}

function unlessGone(error: unknown): undefined {
  if (!hasCode(error, Code.NotFound) && !hasCode(error, Code.FailedPrecondition)) throw error;
  return undefined;
}
