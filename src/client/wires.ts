import { flatten } from "../base/async/flatten.js";
import type { WireAPI } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import type { MessageAPI } from "../gen/voltmesh/v1/message_api_pb.js";
import { messagesOf } from "../rpc/exchange.js";
import { splitBatch } from "../rpc/message-batch.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import { Consumer, type ConsumerOptions } from "./consumer.js";
import { Producer, type ProducerOptions, type WireTarget } from "./producer.js";
import { type Publisher, publisherOn } from "./publisher.js";
import { Sender } from "./sender.js";

/** A wire's messages from the moment of subscribing, in order. Leaving the loop unsubscribes. */
export interface Subscription extends AsyncIterable<Uint8Array> {
  /** Ends the loop, after the messages that are on their way. */
  stop(): void;
}

/** Publishes and subscribes. */
export class Wires {
  constructor(
    private readonly api: ServiceClient<typeof WireAPI>,
    private readonly messages: ServiceClient<typeof MessageAPI>,
  ) {}

  /** Resolves once the wire is open. Unlike `publisher`, it sends batches, and tells what is on disk. */
  producer(wire: WireTarget, options: ProducerOptions = {}): Promise<Producer> {
    return Producer.open(this.messages, wire, options);
  }

  /** Resolves once its start position is fixed. Unlike `subscribe`, it can start anywhere, and can have a name. */
  consumer(wire: WireTarget, options: ConsumerOptions = {}): Promise<Consumer> {
    return Consumer.open(this.messages, wire, options);
  }

  /** Resolves once the node has checked the right to publish. */
  async publisher(wireId: string, options?: CallOptions): Promise<Publisher> {
    return publisherOn(await Sender.start(await this.api.publishWire(options), { wireId }));
  }

  /** Resolves once the subscription is in place. */
  async subscribe(wireId: string, options?: CallOptions): Promise<Subscription> {
    const stream = await this.api.subscribeWire(options);
    stream.post({ payload: { case: "wireId", value: wireId }, confirm: true, takesChunks: true, takesBatch: true });
    // A Volt that does not know `confirm` answers first with a message.
    const first = await stream.read();
    async function* lists(): AsyncGenerator<Uint8Array[], void> {
      try {
        if (first?.payload.case === "chunk") yield [first.payload.value];
        for await (const response of messagesOf(stream)) {
          const { payload, chunks, sizes } = response;
          yield payload.case === "chunk" ? [payload.value] : sizes.length > 0 ? splitBatch(response) : chunks;
        }
      } finally {
        stream.cancel();
      }
    }
    return {
      stop: () => stream.post({ payload: { case: "stop", value: true } }),
      [Symbol.asyncIterator]: () => flatten(lists()),
    };
  }
}
