import type { MessageInitShape } from "@bufbuild/protobuf";
import { messageOverheadBytes } from "../base/limits.js";
import type { PublishWireRequestSchema, PublishWireResponse } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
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
  const { takesChunks } = sender.latest;
  let chunks: Uint8Array[] = [];
  let bytes = 0;
  let isGathering = false;
  let ready = Promise.resolve();

  function send(request: MessageInitShape<typeof PublishWireRequestSchema>): void {
    ready = sender.send(request);
    // This promise may have no waiter. The next `publish`, or `closed`, reports the error.
    ready.catch(() => {});
  }
  function flush(): void {
    if (chunks.length > 0) send({ chunks });
    chunks = [];
    bytes = 0;
  }
  function endTurn(): void {
    isGathering = false;
    flush();
  }

  return {
    publish(message) {
      if (isGathering && takesChunks && message.length < largeBytes) {
        // A copy, since its buffer may be reused before the batch goes.
        const chunk = bytesOf(message);
        chunks.push(chunk);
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
