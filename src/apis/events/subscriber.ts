import type { MessageInitShape } from "@bufbuild/protobuf";
import { onAbort } from "../../base/async/abort.js";
import { Queue } from "../../base/async/queue.js";
import { toVoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import { ConnectEventSchema } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { encode } from "../../rpc/codec.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { Caller } from "../../rpc/route.js";

export type Event = MessageInitShape<typeof ConnectEventSchema>;

/** A connection subscribed to events. It is aborted if it falls too far behind, so no event is silently lost. */
export class Subscriber {
  readonly #backlog = new Queue<Event>();

  constructor(
    readonly connection: ConnectedClient,
    readonly caller: Caller,
    private readonly limits: Limits,
  ) {
    const { call } = connection;
    onAbort(call.signal, () => this.#backlog.fail(call.signal.reason));
    this.#forward().catch((error: unknown) => call.abort(toVoltError(error)));
  }

  /** Measures the event's size once for all subscribers. */
  static deliver(subscribers: readonly Subscriber[], event: Event): void {
    if (subscribers.length === 0) return;
    const bytes = encode(ConnectEventSchema, event).length;
    for (const subscriber of subscribers) subscriber.#queue(event, bytes);
  }

  #queue(event: Event, bytes: number): void {
    this.#backlog.push(event, bytes);
    if (this.#backlog.bytes <= this.limits.maxEventBacklogBytes) return;
    this.connection.call.abort(
      overLimit(
        "the connection fell too far behind its events",
        this.limits,
        "maxEventBacklogBytes",
        "connect and list again",
      ),
    );
  }

  async #forward(): Promise<void> {
    for await (const value of messagesOf(this.#backlog))
      await this.connection.call.send({ payload: { case: "evt", value } });
  }
}
