import { once } from "node:events";
import { connect, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { Action } from "../../base/actions.js";
import { splitAddress } from "../../base/address.js";
import { onAbort, within } from "../../base/async/abort.js";
import { collect } from "../../base/async/collect.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { failedPrecondition, invalid, quote, systemCode, unavailable, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import type { Needs } from "../../core/feature.js";
import { jsonTable } from "../../core/store/table.js";
import {
  ForwardAPI,
  type ForwardRequestSchema,
  type ForwardResponseSchema,
} from "../../gen/voltmesh/v1/forward_api_pb.js";
import { bidiStream, type Route, type StreamCall, unary } from "../../rpc/route.js";
import { socketOver, splice } from "../../rpc/stream-socket.js";

export const needs = ["store", "tree", "policy", "editor", "audit", "changed", "limits"] as const;

type Parts = Needs<typeof needs>;

type ForwardCall = StreamCall<typeof ForwardRequestSchema, typeof ForwardResponseSchema>;

/** By resource id. Stored apart from the resource, so that no save or copy can make the node dial anything. */
const addresses = jsonTable<string>("exposed", { cached: true });

/** TCP services that are resources. A caller names the resource, and never an address. */
export function forwardingRoutes({ store, tree, policy, editor, audit, limits, changed }: Parts): Route[] {
  const openByCaller = new KeyedCounter();

  tree.onChange((tx, { before, after }) => {
    // An id can be used again, and must not bring the address back.
    if (before && !after && tx.get(addresses, before.id)) tx.delete(addresses, before.id);
  });

  async function dial(address: string, name: string, { signal }: ForwardCall): Promise<Socket> {
    const { host = "", port = 0 } = splitAddress(address) ?? {};
    const socket = connect({ host, port, allowHalfOpen: true, noDelay: true }).on("error", () => {});
    const giveUp = (): void => void socket.destroy(Object.assign(new Error("no answer"), { code: "ETIMEDOUT" }));
    try {
      await within(limits.connectTimeoutMs, giveUp, once(socket, "connect", { signal }));
      return socket;
    } catch (error) {
      socket.destroy();
      signal.throwIfAborted();
      // Report only the error code: the address is private to the owner.
      throw unavailable(`the node cannot reach the service ${quote(name)} (${systemCode(error)}); is it running?`);
    }
  }

  return [
    unary(
      ForwardAPI.method.expose,
      { access: { privilege: "volt:expose" } },
      async ({ resource, createInParentId, address }, { caller }) => {
        if (!splitAddress(address)?.port) throw invalid("address", `must be "host:port", not ${quote(address)}`);
        const request = { resource, createInParentId, create: !resource?.id, uniqueName: true, purgeAttributes: false };
        const saved = await store.write(async (tx) => {
          const record = await editor.save(tx, caller, request, { kinds: [Kind.tcpService] });
          // Or an address could be attached to a folder that is already shared.
          if (!request.create && !tx.get(addresses, record.id))
            throw invalid("resource.id", "must be empty, or name a resource that Expose made");
          tx.put(addresses, record.id, address);
          tx.afterCommit(changed);
          audit.record(tx, "privileged", caller, `exposed ${quote(address)} as ${quote(record.id)}`);
          return record;
        });
        return { resource: tree.message(saved) };
      },
    ),

    unary(ForwardAPI.method.listExposed, { access: "session" }, async (_request, { caller }) => {
      const showsAddresses = policy.hasPrivilege(store, caller, "volt:expose");
      const services = (await collect(store.scan(addresses, { prefix: "" }))).flatMap(([id, address]) => {
        const record = tree.get(store, id);
        if (!record || !policy.permits(store, caller, Action.read, record)) return [];
        return { resource: tree.message(record), address: showsAddresses ? address : "" };
      });
      return { services };
    }),

    bidiStream(
      ForwardAPI.method.forward,
      { access: "session", isService: true, allowsNarrowed: true },
      async (call) => {
        const first = await call.read();
        if (!first) throw invalid("resource_id", "is required in the first message");
        const { id, name } = policy.hold(store, call, Action.read, first.resourceId, "resource_id");
        const address = store.get(addresses, id);
        if (!address)
          throw failedPrecondition(`resource_id: ${quote(name)} is not a TCP service; \`voltmesh expose\` makes one`);
        call.hold(() => {
          if (store.get(addresses, id) !== address) throw unavailable("the service has moved; connect again");
        });
        if (openByCaller.of(call.caller.principal) >= limits.maxForwardsPerIdentity)
          throw overLimit("you have too many forwarded connections", limits, "maxForwardsPerIdentity");
        openByCaller.hold(call.caller.principal, call.signal);
        const service = await dial(address, name, call);
        call.post({});
        const caller = socketOn(call, first.data);
        const stopListening = onAbort(call.signal, () => caller.destroy(call.signal.reason));
        const failure = await splice(caller, service);
        stopListening();
        if (failure instanceof VoltError) throw failure;
        if (failure) throw unavailable(`the connection to the service broke (${systemCode(failure)})`);
      },
    ),
  ];
}

function socketOn(call: ForwardCall, firstData: Uint8Array): Duplex {
  const socket = socketOver({
    async read() {
      const request = await call.read();
      if (request?.resourceId) throw invalid("resource_id", "belongs in the first message only");
      return request?.data;
    },
    post: (data) => call.post({ data }),
    ready: () => call.ready(),
    end: () => call.post({ end: true }),
    close: () => {},
  });
  if (firstData.length > 0) socket.unshift(firstData);
  return socket;
}
