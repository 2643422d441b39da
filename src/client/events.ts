import type { MessageInitShape } from "@bufbuild/protobuf";
import { peerError, unavailable } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import type { ConnectEvent, ConnectHelloSchema, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { messagesOf } from "../rpc/exchange.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import { every } from "./platform.js";

export type Hello = MessageInitShape<typeof ConnectHelloSchema>;

/** The events that the hello asked for. Leaving the loop ends the connection. */
export interface EventStream extends AsyncIterable<ConnectEvent["event"]> {
  readonly connectionId: string;
  /** Says goodbye, which ends the loop. */
  close(): void;
}

export async function connect(
  api: ServiceClient<typeof VoltAPI>,
  hello: Hello,
  options?: CallOptions,
): Promise<EventStream> {
  const { pingIntervalMs } = defaultLimits;
  const stream = await api.connect(options);
  stream.post({ payload: { case: "hello", value: { ...hello, pingInterval: pingIntervalMs } } });
  const first = (await stream.read())?.payload;
  if (first?.case !== "acknowledge") throw unavailable("the node did not acknowledge the hello");
  const stopPinging = every(pingIntervalMs, () => {
    stream.post({ payload: { case: "ping", value: {} } });
    stream.ready().catch(() => stopPinging());
  });
  return {
    connectionId: first.value.connectionId,
    close: () => stream.post({ payload: { case: "goodbye", value: { ended: true } } }),
    async *[Symbol.asyncIterator]() {
      try {
        for await (const { payload } of messagesOf(stream)) {
          if (payload.case === "evt") yield payload.value.event;
          const status = payload.case === "goodbye" ? payload.value.status : undefined;
          if (status?.code) throw peerError(status.code, status.message);
        }
      } finally {
        stopPinging();
        stream.cancel();
      }
    },
  };
}
