import { Action } from "../../base/actions.js";
import { notFound, quote } from "../../base/errors.js";
import { MessageAPI } from "../../gen/voltmesh/v1/message_api_pb.js";
import { type Call, type Route, unary } from "../../rpc/route.js";
import type { Consumers } from "./consumers/consumers.js";
import type { WireForwards } from "./forwards.js";
import type { LogRef } from "./log/logs.js";
import type { WireBridges } from "./mqtt/bridges.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";

const session = { access: "session" } as const;
/** A consumer belongs to an identity, and no scope covers that. */
const byIdentity = { ...session, allowsNarrowed: false } as const;

/** A wire's state, and changes to its named consumers. */
export function infoRoutes(
  parts: WireParts,
  consumers: Consumers,
  forwards: WireForwards,
  bridges: WireBridges,
): Route[] {
  const { store, policy, opener, feeds, logs, retention } = parts;

  async function logWith(call: Call, reference: string, name: string): Promise<LogRef> {
    const { id } = opener.byId(call, Action.subscribe, reference);
    await retention.trim(id, call.signal);
    const log = logs.find(store, id);
    if (!log) throw notFound(`the wire has no consumer ${quote(name)}`);
    return log;
  }

  return [
    unary(MessageAPI.method.getWireInfo, session, async (request, call) => {
      const wire = opener.byId(call, Action.subscribe, request.wireId);
      await retention.trim(wire.id, call.signal);
      const log = logs.find(store, wire.id);
      const live = {
        wireId: wire.id,
        persistent: settingsOf(wire).persistent,
        listeners: feeds.get(wire.id)?.listeners.size,
      };
      if (!log) return live;
      const { first, next, bytes, firstMs, lastMs } = logs.stateOf(store, log);
      return {
        ...live,
        firstSequence: BigInt(first),
        nextSequence: BigInt(next),
        bytes: BigInt(bytes),
        firstTime: BigInt(first < next ? firstMs : 0),
        lastTime: BigInt(lastMs),
        forwards: policy.hasPrivilege(store, call.caller, "volt:forward-wire") ? forwards.describe(wire.id) : [],
        bridges: policy.hasPrivilege(store, call.caller, "volt:bridge-wire") ? bridges.describe(wire.id) : [],
        consumers: await consumers.describe(log),
      };
    }),

    unary(MessageAPI.method.rewindConsumer, byIdentity, async ({ wireId, name, start }, call) => {
      const log = await logWith(call, wireId, name);
      const sequence = await logs.sequenceOf(log, start);
      await consumers.change(call.caller, log, name, sequence);
      return { sequence: BigInt(sequence) };
    }),

    unary(MessageAPI.method.deleteConsumer, byIdentity, async ({ wireId, name }, call) => {
      await consumers.change(call.caller, await logWith(call, wireId, name), name, undefined);
      return {};
    }),
  ];
}
