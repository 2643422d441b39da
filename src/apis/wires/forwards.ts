import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, invalid, notFound, quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { Supervisor } from "../../core/jobs/supervisor.js";
import type { Change } from "../../core/resources/tree.js";
import { keyOf } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { MessageAPI, type WireForwardInfoSchema } from "../../gen/voltmesh/v1/message_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type ForwardRecord, forwardRecords, jobOf, WireForwarder } from "./forwarder.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";

const privileged = { access: { privilege: "volt:forward-wire" } };

/** The forwards of all wires: their records, and a Forwarder for each. */
export class WireForwards {
  readonly #jobs: Supervisor<WireForwarder>;
  /** Runs exactly the forwards that this node owns. Start it once the node's root resource exists. */
  readonly review: CoalescingTask;

  constructor(private readonly parts: WireParts) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change), [Kind.wire]);
    this.#jobs = new Supervisor(parts, async function* (reader) {
      for await (const [, record] of reader.scan(forwardRecords, { prefix: "" }))
        if (parts.logs.find(reader, record.wireId)?.logId === record.logId) yield jobOf(record);
    });
    this.review = new CoalescingTask((signal) => this.#review(signal), parts.log, "the forwards could not be started");
    parts.store.follow(forwardRecords, (tx, before, after) => (before && after) || tx.afterCommit(this.review.start));
  }

  describe(wireId: string): MessageInitShape<typeof WireForwardInfoSchema>[] {
    const { store, logs } = this.parts;
    return this.#of(wireId).map(({ record, connected, lastError }) => {
      const { id, nodeId, targetId, targetName, latestOnly, acknowledged, lost, lostUntil } = record;
      const { first, next } = logs.stateOf(store, record);
      return {
        id,
        nodeId,
        latestOnly,
        connected,
        lastError,
        target: [targetId, targetName].filter(Boolean).join("/"),
        queued: BigInt(Math.max(0, next - Math.max(first, acknowledged))),
        // While the link is down, nobody has counted them yet.
        lost: BigInt(lost + (connected ? 0 : Math.max(0, first - Math.max(acknowledged, lostUntil)))),
      };
    });
  }

  routes(): Route[] {
    const { store, tree, opener, logs, audit, limits } = this.parts;
    return [
      unary(MessageAPI.method.createWireForward, privileged, async (request, call) => {
        const { voltJson, exchangeToken, challengeCode, targetId, targetName, latestOnly, keyField } = request;
        const wire = opener.byId(call, Action.subscribe, request.wireId);
        const log = settingsOf(wire).persistent ? logs.find(store, wire.id) : undefined;
        if (!log) throw failedPrecondition("the wire is not persistent, so it could not queue messages");
        if (!targetId && !targetName) throw invalid("target_id or target_name", "is required");
        if (keyField && !latestOnly) throw invalid("key_field", "needs latest_only");
        const texts = {
          target_id: targetId,
          target_name: targetName,
          key_field: keyField,
          producer_name: request.producerName,
          exchange_token: exchangeToken,
          challenge_code: challengeCode,
        };
        for (const [field, text] of Object.entries(texts)) if (text) checkName(field, text, limits);
        const nodeId = this.parts.peers.idOf(voltJson);
        if (nodeId === tree.rootId) throw invalid("volt_json", "must name another node than this one");
        this.parts.authorization.requireTarget(nodeId);
        const maker = this.parts.authorization.makerOf(call.caller);
        const start = await logs.sequenceOf(log, request.start);
        const record: ForwardRecord = {
          ...log,
          id: randomUUID(),
          nodeId,
          voltJson,
          exchangeToken,
          challengeCode,
          targetId,
          targetName,
          maker,
          latestOnly,
          keyField,
          producerName: request.producerName,
          start,
          acknowledged: start,
          lost: 0,
          lostUntil: 0,
        };
        return store.write(async (tx) => {
          logs.stateOf(tx, log);
          const others = (await collect(tx.scan(forwardRecords, { prefix: keyOf(log.logId, "") }))).map(
            ([, each]) => each,
          );
          // Creating the same forward again updates its contact and keeps its position. A second one would double every message.
          const same = others.find(
            (each) => [each.nodeId, each.targetId, each.targetName].join() === [nodeId, targetId, targetName].join(),
          );
          if (!same && others.length >= limits.maxForwardsPerWire)
            throw overLimit("the wire has too many forwards", limits, "maxForwardsPerWire");
          const saved = same
            ? { ...same, maker, voltJson, exchangeToken, challengeCode, latestOnly, keyField }
            : record;
          tx.put(forwardRecords, keyOf(log.logId, saved.id), saved);
          tx.afterCommit(() => this.#run(saved));
          audit.record(tx, "privileged", call.caller, `forwarded the wire ${quote(wire.id)} to ${quote(nodeId)}`);
          return { id: saved.id };
        });
      }),

      unary(MessageAPI.method.deleteWireForward, privileged, async ({ wireId: reference, id }, call) => {
        const { id: wireId } = opener.byId(call, Action.subscribe, reference);
        await store.write((tx) => {
          const key = keyOf(logs.find(tx, wireId)?.logId ?? "", id);
          if (!tx.get(forwardRecords, key)) throw notFound(`the wire has no forward ${quote(id)}`);
          tx.delete(forwardRecords, key);
          tx.afterCommit(() => this.#jobs.stop(id));
          audit.record(tx, "privileged", call.caller, `stopped the forward ${id} of the wire ${quote(wireId)}`);
        });
        return {};
      }),
    ];
  }

  async close(): Promise<void> {
    await this.review.close();
    await this.#jobs.close();
  }

  async #review(signal: AbortSignal): Promise<void> {
    const { store, logs } = this.parts;
    const isDue = ({ wireId, logId, id }: ForwardRecord): boolean =>
      logs.find(store, wireId)?.logId === logId && logs.owns(wireId) && !!store.get(forwardRecords, keyOf(logId, id));
    for await (const [, record] of store.scan(forwardRecords, { prefix: "" }))
      if (!signal.aborted && isDue(record) && !this.#jobs.get(record.id)) this.#run(record);
    for (const { record } of this.#jobs.runners) if (!isDue(record)) this.#jobs.stop(record.id);
  }

  #run(record: ForwardRecord): void {
    this.#jobs.start(record.id, new WireForwarder(this.parts, record));
  }

  #of(wireId: string): WireForwarder[] {
    return this.#jobs.runners.filter(({ record }) => record.wireId === wireId);
  }

  #follow(tx: Transaction, { before, after }: Change): Promise<void> | undefined {
    if (before && after && settingsOf(before).persistent && !settingsOf(after).persistent)
      return this.#requireNone(tx, after.id);
    if (before && !after)
      tx.afterCommit(() => {
        for (const { record } of this.#of(before.id)) this.#jobs.stop(record.id);
      });
    return undefined;
  }

  async #requireNone(tx: Transaction, wireId: string): Promise<void> {
    const prefix = keyOf(this.parts.logs.find(tx, wireId)?.logId ?? "", "");
    if ((await collect(tx.scan(forwardRecords, { prefix, limit: 1 }))).length > 0)
      throw failedPrecondition("the wire must stay persistent while it is forwarded");
  }
}
