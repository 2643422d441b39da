import { onAbort, within } from "../base/async/abort.js";
import { invalid, toVoltError, unavailable } from "../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../base/limits.js";
import { noteSpentBuffer } from "../base/spent-buffers.js";
import type { CallerStream, TargetMultiplexer } from "../core/connections/target-multiplexer.js";
import type { InvokeRequestSchema, InvokeResponseSchema } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type InvokeRequest, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Credentials, messagesOf } from "../rpc/exchange.js";
import { type AnyCall, bidiStream, type Call, type Caller, type Route, type StreamCall } from "../rpc/route.js";
import { type RequestFrame, requests, responses } from "../rpc/tunnel/frames.js";

export type InvokeCall = StreamCall<typeof InvokeRequestSchema, typeof InvokeResponseSchema, Caller | undefined>;

/** Where a tunnel goes. */
export interface Destination {
  readonly link: TargetMultiplexer;
  /** What to change in the first frame. */
  readonly routing?: Pick<RequestFrame, "targetDid" | "enrolled">;
  /** Sees each of the caller's frames. False drops one, and an error ends the call. */
  admits?(frame: InvokeRequest): boolean;
  /** Sees the size of each frame in either direction, which waits for the promise. */
  meter?(bytes: number): Promise<void> | undefined;
}

/** A part of the node that has targets for tunnels. */
export interface InvokeRouter {
  /** Whether a caller with these credentials, which are no session's on this node, may come as far as `route`. */
  admits(credentials: Credentials): boolean;
  /** Undefined if the target is not one of its own. It refuses by throwing. */
  route(targetId: string, first: InvokeRequest, call: Call<Caller | undefined>): Destination | undefined;
}

/** In a pool, the other members. */
export interface PoolRouter {
  /** Forwards the call to its end. False if none of them has the target. */
  forward(targetId: string, first: InvokeRequest, call: AnyCall): Promise<boolean>;
}

/** A frame of this size is part of a transfer, and not a small call. */
const bulkFrameBytes = 32 * 1024;
/** The official web client looks for exactly this text. */
const notAttached = "failure forwarding invocation: not found";

/** Passes callers' tunnels, unread, to the first router's target that fits. */
export function invokeRoute(
  routers: readonly InvokeRouter[],
  nextInvokeId: () => bigint,
  limits: Limits,
  poolRouter: PoolRouter | undefined,
  forwardPage: (first: InvokeRequest, call: InvokeCall) => Promise<void>,
): Route {
  const options = {
    access: { sessionUnless: (credentials: Credentials) => routers.some((router) => router.admits(credentials)) },
    maxRequestBytes: limits.maxContentBytes + 1.5 * envelopeBytes,
    sizeLimit: "maxContentBytes" as const,
    sizeAdvice: "send large content in blocks, with UploadFile",
    isService: true,
  };
  return bidiStream(VoltAPI.method.invoke, options, async (call) => {
    const giveUp = (): void => call.abort(overLimit("the call named no target", limits, "handshakeMs"));
    const first = await within(limits.handshakeMs, giveUp, call.read(limits.maxAnonymousRequestBytes));
    const targetId = first?.targetDid[first.hopIndex];
    if (!first?.token || !targetId) throw invalid("token and target_did", "are required in the first message");
    if (call.credentials.onwardPass) return forwardPage(first, call);
    let destination: Destination | undefined;
    for (const router of routers) destination ??= router.route(targetId, first, call);
    if (!destination && (await poolRouter?.forward(targetId, first, call as AnyCall))) return;
    if (!destination) throw unavailable(notAttached);

    const { link, meter } = destination;
    const invokeId = nextInvokeId();
    const stream = link.open(invokeId);
    onAbort(call.signal, () => stream.fail(call.signal.reason));
    // Or a caller who does not read would keep the call, and its share of a quota, after the target has gone.
    onAbort(stream.signal, () => call.abort(stream.signal.reason));
    forwardRequests(first, call, stream, destination).catch((error: unknown) => call.abort(toVoltError(error)));
    try {
      for await (const frame of messagesOf(stream)) {
        const { keyExchange, iv, responsePayload, serverEnd, standby } = frame;
        noteSpentBuffer(responses.cost(frame), bulkFrameBytes);
        if (meter) await meter(responses.cost(frame));
        call.post({ invokeId, keyExchange, iv, responsePayload, serverEnd, standby });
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
  stream: CallerStream,
  { admits, meter, routing }: Destination,
): Promise<void> {
  for (let frame: InvokeRequest | undefined = first; frame; frame = await call.read()) {
    if (admits?.(frame) === false) continue;
    noteSpentBuffer(requests.cost(frame), bulkFrameBytes);
    if (meter) await meter(requests.cost(frame));
    // Field by field, so that a caller can set neither the id nor the extensions.
    const { token, iv, requestPayload, clientEnd, targetDid, hopIndex, targetServiceId } = frame;
    const routingFields = frame === first && { targetDid, hopIndex: hopIndex + 1, targetServiceId, ...routing };
    stream.post({ token, iv, requestPayload, clientEnd, ...routingFields });
    if (clientEnd) return;
    await stream.ready();
  }
  stream.post({ clientEnd: true });
}
