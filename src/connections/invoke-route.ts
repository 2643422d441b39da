import { Code, invalid, toVoltError, VoltError } from "../errors.js";
import { type InvokeRequest, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { envelopeBytes, type Limits, overLimit } from "../limits.js";
import { onAbort, untilAborted } from "../rpc/abort.js";
import { type Credentials, messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Call, type Caller, type Route } from "../rpc/route.js";
import type { CallerLane, TargetLink } from "./target-link.js";

/** Where a tunnel goes. */
export interface Destination {
  readonly link: TargetLink;
  /** Sees each of the caller's frames. False drops one, and an error ends the call. */
  admits?(frame: InvokeRequest): boolean;
}

/** A part of the node that has targets for tunnels. */
export interface InvokeRouter {
  /** Whether a caller with these credentials, which are no session's on this node, may come as far as `route`. */
  welcomes(credentials: Credentials): boolean;
  /** Undefined if the target is not one of its own. It refuses by throwing. */
  route(targetId: string, first: InvokeRequest, call: Call<Caller | undefined>): Destination | undefined;
}

/** The official web client looks for exactly this text. */
const notAttached = "failure forwarding invocation: not found";

/** Passes callers' tunnels, unread, to the first router's target that fits. */
export function invokeRoute(routers: readonly InvokeRouter[], nextInvokeId: () => bigint, limits: Limits): Route {
  const options = {
    access: { sessionUnless: (credentials: Credentials) => routers.some((router) => router.welcomes(credentials)) },
    maxRequestBytes: limits.maxContentBytes + 1.5 * envelopeBytes,
  };
  return bidiStream(VoltAPI.method.invoke, options, async (call) => {
    const timer = setTimeout(
      () => call.abort(overLimit("the call named no target", limits, "handshakeMs")),
      limits.handshakeMs,
    );
    const first = await call.read(limits.maxAnonymousRequestBytes).finally(() => clearTimeout(timer));
    const targetId = first?.targetDid[first.hopIndex];
    if (!first?.token || !targetId) throw invalid("token and target_did", "are required in the first message");
    let destination: Destination | undefined;
    for (const router of routers) destination ??= router.route(targetId, first, call);
    if (!destination) throw new VoltError(Code.Unavailable, notAttached);

    const { link } = destination;
    // Otherwise calls that open and cancel would pile their first frames up for a target that does not read.
    await untilAborted(call.signal, link.ready());
    const invokeId = nextInvokeId();
    const lane = link.open(invokeId);
    onAbort(call.signal, () => lane.fail(call.signal.reason));
    forwardRequests(first, call, lane, destination).catch((error: unknown) => call.abort(toVoltError(error)));
    try {
      for await (const { keyExchange, iv, responsePayload, serverEnd } of messagesOf(lane)) {
        call.post({ invokeId, keyExchange, iv, responsePayload, serverEnd });
        if (serverEnd) return;
        await call.ready();
      }
    } finally {
      link.close(invokeId);
    }
  });
}

async function forwardRequests(
  first: InvokeRequest,
  call: { read(): Promise<InvokeRequest | undefined> },
  lane: CallerLane,
  { admits }: Destination,
): Promise<void> {
  for (let frame: InvokeRequest | undefined = first; frame; frame = await call.read()) {
    if (admits?.(frame) === false) continue;
    // Field by field, so that a caller can set neither the id nor the extensions.
    const { token, iv, requestPayload, clientEnd, targetDid, hopIndex, targetServiceId } = frame;
    const routing = frame === first && { targetDid, hopIndex: hopIndex + 1, targetServiceId };
    lane.post({ token, iv, requestPayload, clientEnd, ...routing });
    if (clientEnd) return;
    await lane.ready();
  }
  lane.post({ clientEnd: true });
}
