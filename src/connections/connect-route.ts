import { Code, invalid, toVoltError, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { envelopeBytes, type Limits } from "../limits.js";
import { messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Route } from "../rpc/route.js";
import type { ConnectCall, Connection, Connections } from "./connections.js";

interface Parts {
  readonly connections: Connections;
  readonly limits: Limits;
  readonly now: () => number;
}

const maxTimerMs = 2 ** 31 - 1;

/** The Connect stream: hello, pings and goodbye. With `relayIsOpen`, targets that have no session may attach. */
export function connectRoute({ connections, limits, now }: Parts, relayIsOpen: () => boolean): Route {
  function watchdog(call: ConnectCall, timeoutMs: number): NodeJS.Timeout {
    return setTimeout(
      () => call.abort(new VoltError(Code.Unavailable, "the connection was silent for too long; send pings")),
      timeoutMs,
    );
  }

  async function converse(connection: Connection, timer: NodeJS.Timeout): Promise<void> {
    const { call, link } = connection;
    for await (const { payload } of messagesOf(call)) {
      timer.refresh();
      connection.heardMs = now();
      if (payload.case === "goodbye") return;
      if (payload.case === "hello") throw invalid("hello", "must be sent only once");
      if (payload.case === "invokeResponse") link.receive(payload.value);
      // Data that is waiting to go out is as good a sign of life, and a peer that never reads cannot pile up answers.
      if (payload.case === "ping" && !call.congested) call.post({ payload: { case: "ping", value: {} } });
    }
  }

  const options = {
    access: { sessionUnless: relayIsOpen },
    maxRequestBytes: limits.maxContentBytes + 2 * envelopeBytes,
  };
  return bidiStream(VoltAPI.method.connect, options, async (call) => {
    const helloTimer = watchdog(call, limits.handshakeMs);
    const first = (await call.read(limits.maxAnonymousRequestBytes).finally(() => clearTimeout(helloTimer)))?.payload;
    if (!call.caller && (first?.case !== "hello" || !first.value.relayId)) {
      throw new VoltError(Code.Unauthenticated, "without a live session, Connect can only attach to the relay");
    }
    if (first?.case !== "hello") throw invalid("hello", "must be the first message");
    const { pingInterval, tunnelControl } = first.value;
    const connection = connections.open(first.value, call);
    // Three missed pings, at the client's own pace.
    const timeoutMs = Math.min(Math.max(limits.pingTimeoutMs, 3 * pingInterval), maxTimerMs);
    const acknowledge = {
      connectionId: connection.id,
      timestamp: BigInt(now()),
      pingInterval: timeoutMs,
      tunnelControl,
    };
    call.post({ payload: { case: "acknowledge", value: acknowledge } });

    const timer = watchdog(call, timeoutMs);
    try {
      await converse(connection, timer);
      call.post({ payload: { case: "goodbye", value: { ended: true } } });
    } catch (error) {
      const { code, message } = toVoltError(error);
      call.post({ payload: { case: "goodbye", value: { status: { code, message } } } });
      throw error;
    } finally {
      clearTimeout(timer);
    }
  });
}
