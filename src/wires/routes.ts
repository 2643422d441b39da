import { Code, invalid, quote, toVoltError, unsupported, VoltError } from "../errors.js";
import { type SubscribeWireRequest, WireAPI } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { hasKind, Kind } from "../kinds.js";
import { type Limits, overLimit } from "../limits.js";
import { Action } from "../policy/actions.js";
import { isFlagSet } from "../resources/attributes.js";
import type { ResourceParts } from "../resources/routes.js";
import { onAbort, untilAborted } from "../rpc/abort.js";
import { messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Call, type Route, unary } from "../rpc/route.js";
import { Wire } from "./wire.js";

const persistAttribute = "volt:wire-persist";

/** Live wires. */
export function wireRoutes({ store, tree, policy, editor }: ResourceParts, limits: Limits): Route[] {
  /** Only wires that have subscribers. */
  const live = new Map<string, Wire>();

  tree.onChange((_tx, { after }) => {
    if (after && isFlagSet(after.attributes, persistAttribute)) throw unsupported(persistAttribute, "persistent wires");
  });

  function openWire(call: Call, action: Action, reference: string): string {
    const resource = policy.hold(store, call, action, reference, "wire_id");
    if (hasKind(resource.kinds, Kind.wire)) return resource.id;
    throw new VoltError(Code.FailedPrecondition, `wire_id: ${quote(reference)} is not a wire; make one with SaveWire`);
  }

  return [
    unary(WireAPI.method.saveWire, { access: "session" }, async (request, { caller }) => {
      if (request.persist) throw unsupported("persist", "persistent wires");
      return {
        resource: tree.message(await store.write((tx) => editor.save(tx, caller, request, { kinds: [Kind.wire] }))),
      };
    }),

    bidiStream(WireAPI.method.publishWire, { access: "session" }, async (call) => {
      let request = await call.read();
      if (!request) throw invalid("wire_id", "is required in the first message");
      const reference = request.wireId;
      const id = openWire(call, Action.publish, reference);
      if (request.chunk.length === 0) {
        call.post({ status: {} });
        request = await call.read();
      }
      for (; request; request = await call.read()) {
        const { wireId, chunk } = request;
        if (wireId && wireId !== reference && wireId !== id)
          throw invalid("wire_id", "cannot change; open a stream for each wire");
        if (chunk.length > limits.maxWireMessageBytes)
          throw overLimit("chunk is too large", limits, "maxWireMessageBytes");
        const paced = live.get(id)?.publish(chunk);
        if (paced) await untilAborted(call.signal, paced);
      }
    }),

    bidiStream(WireAPI.method.subscribeWire, { access: "session" }, async (call) => {
      const first = await call.read();
      if (first?.payload.case !== "wireId") throw invalid("wire_id", "is required in the first message");
      const id = openWire(call, Action.subscribe, first.payload.value);
      const wire = live.get(id) ?? new Wire(limits);
      live.set(id, wire);
      const backlog = wire.subscribe((error) => call.abort(error));
      onAbort(call.signal, () => backlog.fail(call.signal.reason));
      if (first.confirm) call.post({ payload: { case: "status", value: {} } });

      untilStop(messagesOf(call)).then(
        (stopped) => {
          if (!stopped) return;
          wire.unsubscribe(backlog);
          backlog.close();
        },
        (error: unknown) => call.abort(toVoltError(error)),
      );
      try {
        for await (const chunk of messagesOf(backlog)) {
          wire.progressed(backlog);
          await call.send({ payload: { case: "chunk", value: chunk } });
        }
      } finally {
        wire.unsubscribe(backlog);
        if (wire.subscribers === 0 && live.get(id) === wire) live.delete(id);
      }
    }),
  ];
}

/** False after a mere half-close: tools such as grpcurl do that at once, and expect to go on receiving. */
async function untilStop(requests: AsyncIterable<SubscribeWireRequest>): Promise<boolean> {
  for await (const { payload } of requests) {
    if (payload.case === "wireId")
      throw invalid("wire_id", "belongs in the first message only; open a stream for each wire");
    if (payload.value) return true;
  }
  return false;
}
