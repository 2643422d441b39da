import { randomUUID } from "node:crypto";
import { Code, invalid, unsupported, VoltError } from "../errors.js";
import {
  type ConnectHello,
  type ConnectRequest,
  type ConnectRequestSchema,
  type ConnectResponseSchema,
  VoltAPI,
} from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { envelopeBytes, type Limits } from "../limits.js";
import { messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Caller, type Route, type StreamCall } from "../rpc/route.js";

/** A Connect stream that has said hello. Its call's signal aborts when it ends. */
export interface Connection {
  readonly id: string;
  readonly hello: ConnectHello;
  readonly call: StreamCall<typeof ConnectRequestSchema, typeof ConnectResponseSchema, Caller | undefined>;
}

/** A part of the node that acts on connections. It refuses one by throwing, and may return a listener. */
export type ConnectionUser = (connection: Connection) => ((payload: ConnectRequest["payload"]) => void) | undefined;

interface Parts {
  readonly users: readonly ConnectionUser[];
  /** Whether targets with no session may attach. */
  readonly relayIsOpen: () => boolean;
  readonly limits: Limits;
  readonly now: () => number;
}

/** The Connect stream: hello, pings and goodbye. What it carries besides is up to its users. */
export function connectionRoutes({ users, relayIsOpen, limits, now }: Parts): Route[] {
  const options = {
    access: { sessionUnless: relayIsOpen },
    maxRequestBytes: limits.maxContentBytes + 2 * envelopeBytes,
  };
  return [
    bidiStream(VoltAPI.method.connect, options, async (call) => {
      const silent = (): void =>
        call.abort(new VoltError(Code.Unavailable, "the connection was silent for too long; send pings"));
      let timer = setTimeout(silent, limits.handshakeMs);
      try {
        const first = (await call.read())?.payload;
        if (!call.caller && (first?.case !== "hello" || !first.value.relayId)) {
          throw new VoltError(Code.Unauthenticated, "without a live session, Connect can only attach to the relay");
        }
        if (first?.case !== "hello") throw invalid("hello", "must be the first message");
        const hello = first.value;
        if (hello.subscribeResourceEvents || hello.subscribeAuthRequests || hello.subscribeDidRegistryUpdates) {
          throw unsupported("hello.subscribe_*", "events");
        }
        if (hello.onlineServices || hello.acceptInvocation)
          throw unsupported("hello.online_services or accept_invocation", "hosted services");

        const connection = { id: randomUUID(), hello, call };
        const listeners = users.flatMap((user) => user(connection) ?? []);
        // Three missed pings, at the client's own pace, but never so long that the timer overflows.
        const timeoutMs = Math.min(Math.max(limits.pingTimeoutMs, 3 * hello.pingInterval), 2 ** 31 - 1);
        clearTimeout(timer);
        timer = setTimeout(silent, timeoutMs);
        const acknowledge = {
          connectionId: connection.id,
          timestamp: BigInt(now()),
          pingInterval: timeoutMs,
          tunnelControl: hello.tunnelControl,
        };
        call.post({ payload: { case: "acknowledge", value: acknowledge } });

        for await (const { payload } of messagesOf(call)) {
          timer.refresh();
          if (payload.case === "goodbye") break;
          if (payload.case === "hello") throw invalid("hello", "must be sent only once");
          // Data that is waiting to go out is as good a sign of life, and a peer that never reads cannot pile up answers.
          if (payload.case === "ping" && !call.congested) call.post({ payload: { case: "ping", value: {} } });
          for (const listener of listeners) listener(payload);
        }
        call.post({ payload: { case: "goodbye", value: { ended: true } } });
      } finally {
        clearTimeout(timer);
      }
    }),
  ];
}
