import { Code, invalid, toVoltError, VoltError } from "../../errors.js";
import { type InvokeRequest, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { envelopeBytes, type Limits, overLimit } from "../../limits.js";
import { onAbort, untilAborted } from "../../rpc/abort.js";
import { messagesOf } from "../../rpc/exchange.js";
import { bidiStream, type Route } from "../../rpc/route.js";
import { requestCost } from "../../tunnel/lane.js";
import type { Hub } from "./hub.js";
import type { CallerLane } from "./target-link.js";

/** The official web client looks for exactly this text. */
const notAttached = "failure forwarding invocation: not found";

/** Routes callers' tunnels to attached targets. The frames pass through unread. */
export function hubRoutes(hub: Hub, nextInvokeId: () => bigint, limits: Limits): Route[] {
  const options = {
    access: { sessionUnless: hub.isOpen },
    maxRequestBytes: limits.maxContentBytes + 1.5 * envelopeBytes,
  };
  return [
    bidiStream(VoltAPI.method.invoke, options, async (call) => {
      hub.requireRelay();
      const timer = setTimeout(
        () => call.abort(overLimit("the call named no target", limits, "handshakeMs")),
        limits.handshakeMs,
      );
      const first = await call.read().finally(() => clearTimeout(timer));
      const targetId = first?.targetDid[first.hopIndex];
      if (!first?.token || !targetId) throw invalid("token and target_did", "are required in the first message");
      if (requestCost(first) > limits.maxAnonymousRequestBytes)
        throw overLimit("the first message is too large", limits, "maxAnonymousRequestBytes");
      const target = hub.target(targetId);
      if (!target) throw new VoltError(Code.Unavailable, notAttached);

      // Otherwise calls that open and cancel would pile their first frames up for a target that does not read.
      await untilAborted(call.signal, target.ready());
      const invokeId = nextInvokeId();
      const lane = target.open(invokeId);
      onAbort(call.signal, () => lane.fail(call.signal.reason));
      forwardRequests(first, call, lane).catch((error: unknown) => call.abort(toVoltError(error)));
      try {
        for await (const { keyExchange, iv, responsePayload, serverEnd } of messagesOf(lane)) {
          call.post({ invokeId, keyExchange, iv, responsePayload, serverEnd });
          if (serverEnd) return;
          await call.ready();
        }
      } finally {
        target.close(invokeId);
      }
    }),
  ];
}

async function forwardRequests(
  first: InvokeRequest,
  call: { read(): Promise<InvokeRequest | undefined> },
  lane: CallerLane,
): Promise<void> {
  for (let frame: InvokeRequest | undefined = first; frame; frame = await call.read()) {
    // Field by field, so that a caller can set neither the id nor the extensions.
    const { token, iv, requestPayload, clientEnd, targetDid, hopIndex, targetServiceId } = frame;
    const routing = frame === first && { targetDid, hopIndex: hopIndex + 1, targetServiceId };
    lane.post({ token, iv, requestPayload, clientEnd, ...routing });
    if (clientEnd) return;
    await lane.ready();
  }
  lane.post({ clientEnd: true });
}
