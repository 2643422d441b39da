import { setImmediate as nextTurn } from "node:timers/promises";
import { Code, invalid, toVoltError, unavailable, VoltError } from "../base/errors.js";
import { envelopeBytes, maxTimerMs } from "../base/limits.js";
import type { ConnectedClient } from "../core/connections/connections.js";
import type { ConnectCall } from "../core/connections/target-multiplexer.js";
import type { Core } from "../core/core.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { coalesced } from "../rpc/coalesced.js";
import { type Credentials, messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Route } from "../rpc/route.js";

type Parts = Pick<Core, "connections" | "limits" | "now">;

/** The Connect stream: hello, pings and goodbye. With `relayIsOpen`, targets that have no session may attach. */
export function connectRoute(
  { connections, limits, now }: Parts,
  relayIsOpen: (credentials: Credentials) => boolean,
): Route {
  function watchdog(call: ConnectCall, timeoutMs: number): NodeJS.Timeout {
    return setTimeout(() => call.abort(unavailable("the connection was silent for too long; send pings")), timeoutMs);
  }

  async function receiveMessages(connection: ConnectedClient, timer: NodeJS.Timeout): Promise<void> {
    const { call, mux: link } = connection;
    const answerPing = coalesced({ congested: () => call.congested, ready: () => call.ready() }, () =>
      call.post({ payload: { case: "ping", value: {} } }),
    );
    for await (const request of messagesOf(call)) {
      const { payload } = request;
      timer.refresh();
      connection.heardMs = now();
      if (payload.case === "goodbye") return;
      if (payload.case === "hello") throw invalid("hello", "must be sent only once");
      if (payload.case === "ping") answerPing();
      link.receive(request);
      if (payload.case !== "route") continue;
      connection.onRoute?.(payload.value);
      // One can take milliseconds, and thousands arrive together.
      await nextTurn();
    }
  }

  const options = {
    access: { sessionUnless: relayIsOpen },
    maxRequestBytes: limits.maxContentBytes + 2 * envelopeBytes,
    sizeLimit: "maxContentBytes" as const,
  };
  return bidiStream(VoltAPI.method.connect, options, async (call) => {
    const helloTimer = watchdog(call, limits.handshakeMs);
    const first = (await call.read(limits.maxAnonymousRequestBytes).finally(() => clearTimeout(helloTimer)))?.payload;
    if (!call.caller && (first?.case !== "hello" || !first.value.relayId))
      throw new VoltError(Code.Unauthenticated, "without a live session, Connect can only attach to the relay");
    if (first?.case !== "hello") throw invalid("hello", "must be the first message");
    const { pingInterval, tunnelControl, mesh } = first.value;
    const connection = connections.open(first.value, call);
    // Three missed pings, at the client's own pace.
    const timeoutMs = Math.min(Math.max(limits.pingTimeoutMs, 3 * pingInterval), maxTimerMs);
    const acknowledge = {
      connectionId: connection.id,
      timestamp: BigInt(now()),
      pingInterval: timeoutMs,
      tunnelControl,
      mesh,
    };
    call.post({ payload: { case: "acknowledge", value: acknowledge } });

    const timer = watchdog(call, timeoutMs);
    try {
      await receiveMessages(connection, timer);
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
