import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { failedPrecondition, invalid, quote } from "../../base/errors.js";
import { checkName } from "../../base/names.js";
import { MessageAPI, type WireForwardInfoSchema } from "../../gen/voltmesh/v1/message_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type ForwardRecord, forwardRecords, jobOf, WireForwarder } from "./forwarder.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";
import { WireJobs } from "./wire-jobs.js";

const privileged = { access: { privilege: "volt:forward-wire" } };

/** The forwards of all wires: their records, and a Forwarder for each. */
export class WireForwards {
  readonly jobs: WireJobs<ForwardRecord, WireForwarder>;

  constructor(private readonly parts: WireParts) {
    const runnerFor = (record: ForwardRecord): WireForwarder => new WireForwarder(parts, record);
    this.jobs = new WireJobs(parts, { noun: "forward", table: forwardRecords, jobOf, runnerFor });
  }

  describe(wireId: string): MessageInitShape<typeof WireForwardInfoSchema>[] {
    const { store, logs } = this.parts;
    return this.jobs.of(wireId).map(({ record, connected, lastError }) => {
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
          // A second forward to the same wire would double every message.
          const isSame = (other: ForwardRecord): boolean =>
            [other.nodeId, other.targetId, other.targetName].join() === [nodeId, targetId, targetName].join();
          const changes = { maker, voltJson, exchangeToken, challengeCode, latestOnly, keyField };
          const saved = await this.jobs.save(tx, record, isSame, changes);
          audit.record(tx, "privileged", call.caller, `forwarded the wire ${quote(wire.id)} to ${quote(nodeId)}`);
          return { id: saved.id };
        });
      }),

      unary(MessageAPI.method.deleteWireForward, privileged, async ({ wireId: reference, id }, call) => {
        const { id: wireId } = opener.byId(call, Action.subscribe, reference);
        await store.write((tx) => {
          this.jobs.delete(tx, wireId, id);
          audit.record(tx, "privileged", call.caller, `stopped the forward ${id} of the wire ${quote(wireId)}`);
        });
        return {};
      }),
    ];
  }
}
