import type { MessageInitShape } from "@bufbuild/protobuf";
import { messageOverheadBytes } from "../base/limits.js";
import type { PublishWireRequestSchema, PublishWireResponse } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { BatchBuilder, splitBatch } from "../rpc/message-batch.js";
import { bytesOf, soon } from "./platform.js";
import type { Sender } from "./sender.js";

export interface Publisher {
  /** Queues a message, and waits while the wire is slow. Text is sent as UTF-8. */
  publish(message: Uint8Array | string): Promise<void>;
  /** Resolves when the node has taken every message. */
  close(): Promise<void>;
  /** Settles when the call ends: after `close`, or with the error that broke it. */
  readonly closed: Promise<void>;
}

const batchBytes = 128 * 1024;
const largeBytes = 16 * 1024;

/** A lone message goes at once. Those that follow it in the same turn of the event loop go together. */
export function publisherOn(
  sender: Sender<MessageInitShape<typeof PublishWireRequestSchema>, PublishWireResponse>,
): Publisher {
  const { takesChunks, takesBatch } = sender.latest;
  const gathered = new BatchBuilder();
  let bytes = 0;
  let isGathering = false;
  let ready = Promise.resolve();

  function send(request: MessageInitShape<typeof PublishWireRequestSchema>): void {
    ready = sender.send(request);
    // This promise may have no waiter. The next `publish`, or `closed`, reports the error.
    ready.catch(() => {});
  }
  function flush(): void {
    if (gathered.count > 0) send(takesBatch ? gathered.take() : { chunks: splitBatch(gathered.take()) });
    bytes = 0;
  }
  function endTurn(): void {
    isGathering = false;
    flush();
  }

  return {
    publish(message) {
      if (isGathering && takesChunks && message.length < largeBytes) {
        const chunk = typeof message === "string" ? bytesOf(message) : message;
        gathered.add(chunk);
        bytes += chunk.length + messageOverheadBytes;
        if (bytes >= batchBytes) flush();
        return ready;
      }
      flush();
      send({ chunk: typeof message === "string" ? bytesOf(message) : message });
      if (!isGathering) soon(endTurn);
      isGathering = true;
      return ready;
    },
    close() {
      flush();
      return sender.finish();
    },
    closed: sender.ended,
  };
}
