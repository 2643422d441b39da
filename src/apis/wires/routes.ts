import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { invalid, toVoltError } from "../../base/errors.js";
import { Kind, WireAttribute } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { type Resource, ResourceAttributeSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import {
  type PublishWireRequest,
  type SubscribeWireRequest,
  WireAPI,
} from "../../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { messagesOf } from "../../rpc/exchange.js";
import { type MessageBatch, splitBatch } from "../../rpc/message-batch.js";
import { bidiStream, type Route, unary } from "../../rpc/route.js";
import { countInOneAnswer, type Item, plainItem } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { checkSettings, settingsOf } from "./settings.js";
import { Subscription } from "./subscription.js";
import { WireWriter } from "./wire-writer.js";

/** The batch that a live segment's items came in, which a subscriber can be sent as it is. */
const batchOf = new WeakMap<readonly Item[], MessageBatch>();

/** The Volt API's own calls on wires. */
export function wireRoutes(parts: WireParts): Route[] {
  const { store, tree, editor, opener, schemas, limits } = parts;

  tree.onChange(
    (_tx, { before, after }) => after && checkSettings(before, after, schemas, parts.logs.canReplicate),
    [Kind.wire],
  );

  return [
    unary(WireAPI.method.saveWire, { access: "session" }, async (request, { caller }) => {
      if (request.persistTable && request.resource) nameTable(request.resource, request.persistTable);
      const additions = { kinds: [Kind.wire], flags: request.persist ? [WireAttribute.persist] : [] };
      return { resource: tree.message(await store.write((tx) => editor.save(tx, caller, request, additions))) };
    }),

    bidiStream(WireAPI.method.publishWire, { access: "session" }, async (call) => {
      let request = await call.read();
      if (!request) throw invalid("wire_id", "is required in the first message");
      const reference = request.wireId;
      const { id } = opener.byId(call, Action.publish, reference);
      if (formsIn(request) === 0) {
        call.post({
          status: {},
          takesChunks: true,
          takesBatch: true,
          jsonOnly: settingsOf(tree.resolve(store, id, "wire_id")).isJson,
        });
        request = await call.read();
      }
      const writer = new WireWriter(parts, call, id);
      const producerName = parts.policy.producerName(store, call.caller, id, "");
      const origin = { producer: call.caller.principal, producerName, via: [] };
      try {
        for (let number = 1; request; request = await call.read()) {
          const { wireId, chunk, chunks, batch, sizes, doNotPersist: transient } = request;
          if (wireId && wireId !== reference && wireId !== id)
            throw invalid("wire_id", "cannot change; open a stream for each wire");
          const isBatch = sizes.length + batch.length > 0;
          const field = isBatch ? "batch" : "chunks";
          if (chunks.length + sizes.length > limits.maxBatchMessages)
            throw overLimit(`${field} has too many messages`, limits, "maxBatchMessages");
          if (formsIn(request) > 1) throw invalid(field, `cannot go with chunk${isBatch ? " or chunks" : ""}`);
          const all = (isBatch ? splitBatch(request) : chunks.length > 0 ? chunks : [chunk]).map(plainItem);
          if (isBatch) batchOf.set(all, { batch, sizes });
          // A message that is refused must not take those before it with it.
          const isChecked = all.length > 1 && settingsOf(tree.resolve(store, id, "wire_id")).isJson;
          for (const items of isChecked ? all.map((item) => [item]) : [all]) {
            await writer.add({ origin, transient, items }, number);
            number += items.length;
          }
        }
      } finally {
        await writer.finish();
      }
    }),

    bidiStream(WireAPI.method.subscribeWire, { access: "session", isSubscription: true }, async (call) => {
      const first = await call.read();
      if (first?.payload.case !== "wireId") throw invalid("wire_id", "is required in the first message");
      const subscription = new Subscription(parts, call, opener.byId(call, Action.subscribe, first.payload.value).id);
      if (first.confirm) call.post({ payload: { case: "status", value: {} } });
      untilStop(messagesOf(call)).then(
        (stopped) => stopped && subscription.stop(),
        (error: unknown) => call.abort(toVoltError(error)),
      );
      for await (const { items } of subscription.segments()) {
        const batch = first.takesBatch ? batchOf.get(items) : undefined;
        if (batch) {
          await call.send(batch);
          continue;
        }
        for (let next = 0; next < items.length; ) {
          const count = first.takesChunks ? countInOneAnswer(items.slice(next)) : 1;
          const item = items[next] as Item;
          if (count > 1) call.post({ chunks: items.slice(next, next + count).map(({ payload }) => payload) });
          else call.postShared(item, { payload: { case: "chunk", value: item.payload } });
          next += count;
          if (call.congested || call.signal.aborted) await call.ready();
        }
      }
    }),
  ];
}

/** How many of the three ways to give messages it uses. */
function formsIn({ chunk, chunks, batch, sizes }: PublishWireRequest): number {
  return [chunk.length, chunks.length, batch.length + sizes.length].filter(Boolean).length;
}

function nameTable(resource: Resource, name: string): void {
  const attribute = { attributeId: WireAttribute.table, value: [{ value: { case: "string" as const, value: name } }] };
  const others = resource.attribute.filter(({ attributeId }) => attributeId !== WireAttribute.table);
  resource.attribute = [...others, create(ResourceAttributeSchema, attribute)];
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
