import type { DescMethod, Message } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { untilAborted } from "../../../base/async/abort.js";
import { callerGone, unavailable } from "../../../base/errors.js";
import type { ForwardedCall } from "../../../core/cluster/call-forwarder.js";
import type { Pool } from "../../../core/cluster/pool.js";
import { type SubscribeWireRequest, WireAPI } from "../../../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { MessageAPI, type WireAddress } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { AnyCall, Call, Route } from "../../../rpc/route.js";
import type { WireParts } from "../parts.js";

/** What the first request of a call can have that names its wire. */
type First = Message & Partial<SubscribeWireRequest> & { wireId?: string; open?: { wire?: WireAddress } };

const moved = unavailable("the wire has moved to another member of the pool; try again");
const publishing: readonly DescMethod[] = [WireAPI.method.publishWire, MessageAPI.method.produce];

/**
 * On a pool, one member owns each wire and serves all its calls, so its subscribers, consumers and producers meet as on
 * a single node. Safety does not depend on that: if two members both act as the owner, the stream orders their writes.
 */
export class WireOwnership {
  constructor(
    private readonly parts: WireParts,
    private readonly pool: Pool,
  ) {
    pool.members.onChange(parts.changed);
    pool.pipes.accept<ForwardedCall>("wire", (forwarded) =>
      pool.forwarder.accept(forwarded, parts.dispatcher, "in turn"),
    );
  }

  /** The route, served by the owner of the wire that it names. */
  of(route: Route): Route {
    const run = async (call: AnyCall, request: unknown): Promise<unknown> => {
      const first = (request ?? (await call.read())) as First | undefined;
      const wireId = first && (await this.#wireIn(first, route.method, call));
      if (first && wireId) {
        const result = await this.#forward(wireId, route.method, call, first);
        if (result) return result.answer;
      }
      if (first && !request) call.unread(first);
      return wireId ? this.#serve(wireId, call, () => route.run(call, request)) : route.run(call, request);
    };
    return { ...route, run };
  }

  /** Undefined if the request names no wire, which the route's handler then refuses. */
  async #wireIn({ wireId, payload, open }: First, method: DescMethod, call: AnyCall): Promise<string | undefined> {
    const { opener } = this.parts;
    const action = publishing.includes(method) ? Action.publish : Action.subscribe;
    // It may have been made, or shared, a moment ago on another member.
    await untilAborted(call.signal, this.pool.journal.catchUp());
    if (open) return (await opener.open(call as Call, action, open.wire)).id;
    const reference = payload?.case === "wireId" ? payload.value : wireId;
    return reference ? opener.byId(call as Call, action, reference).id : undefined;
  }

  /** Forwards the call to the wire's owner. Undefined if that is this member. */
  async #forward(
    wireId: string,
    method: DescMethod,
    call: AnyCall,
    first: Message,
  ): Promise<{ answer: unknown } | undefined> {
    const { members, pipes, forwarder: crossings, bus } = this.pool;
    for (let owner = members.ownerOf(wireId); owner !== bus.memberId; owner = members.ownerOf(wireId)) {
      if (call.credentials.crossed) {
        // The other member may know that the owner has died before this one does.
        await members.ping(owner);
        if (members.ownerOf(wireId) === owner) throw moved;
        continue;
      }
      const pipe = await pipes.open(owner, "wire", crossings.describe(method, call));
      if (pipe) return { answer: await crossings.forward(pipe, method, call, first) };
    }
    return undefined;
  }

  async #serve(wireId: string, call: AnyCall, run: () => unknown): Promise<unknown> {
    const { logs } = this.parts;
    const lifetime = new AbortController();
    const check = (): void => {
      this.pool.bus.requireConnected();
      if (!logs.owns(wireId)) throw moved;
    };
    check();
    call.hold(check);
    try {
      await untilAborted(call.signal, logs.hold(wireId, lifetime.signal));
      return await run();
    } finally {
      lifetime.abort(callerGone);
    }
  }
}
