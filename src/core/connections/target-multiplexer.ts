import { onAbort } from "../../base/async/abort.js";
import { callerGone, unavailable } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { RemoteResponseSchema } from "../../gen/tdx/volt_api/volt/v1/remote_pb.js";
import type {
  ConnectRequest,
  ConnectRequestSchema,
  ConnectResponseSchema,
  InvokeResponse,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { encode } from "../../rpc/codec.js";
import type { Caller, StreamCall } from "../../rpc/route.js";
import { type RequestFrame, type ResponseFrame, requests, responses } from "../../rpc/tunnel/frames.js";
import { Multiplexer, type NegotiatedOptions, type Traffic } from "../../rpc/tunnel/multiplexer.js";
import type { MuxStream } from "../../rpc/tunnel/mux-stream.js";

export type ConnectCall = StreamCall<typeof ConnectRequestSchema, typeof ConnectResponseSchema, Caller | undefined>;

export type CallerStream = MuxStream<InvokeResponse, RequestFrame>;

const lost = unavailable("the connection to the target was lost; try again");

/** An official target hangs on a frame that has only an extension, but takes this, unencrypted, as an error. */
const plainAbort: RequestFrame = {
  requestPayload: {
    case: "payload",
    value: encode(RemoteResponseSchema, {
      payload: { case: "methodEnd", value: { error: callerGone.message, errorCode: callerGone.code } },
    }),
  },
};

/** This node's end of the tunnels on one target's Connect stream. */
export class TargetMultiplexer {
  readonly #mux: Multiplexer<ResponseFrame, InvokeResponse, RequestFrame>;
  /** The tunnels in which the target has a call going: it has had a payload, and no half-close. */
  readonly #inProgress = new Set<bigint>();
  /** The tunnels of which the target has had a frame, and which it has not ended. */
  readonly #known = new Set<bigint>();

  constructor(
    private readonly call: ConnectCall,
    private readonly negotiated: NegotiatedOptions,
    private readonly limits: Limits,
  ) {
    this.#mux = new Multiplexer(
      {
        incoming: responses,
        outgoing: requests,
        post: (frame, mark) => this.#post(frame, mark),
        postReceipt: (value) => call.post({ payload: { case: "receipt", value } }),
        ready: () => call.ready(),
        congested: () => call.congested,
      },
      negotiated,
      limits,
    );
    onAbort(call.signal, () => this.#mux.dropAll(lost));
  }

  get tunnels(): number {
    return this.#mux.size;
  }

  get traffic(): Traffic {
    return this.#mux.traffic;
  }

  open(invokeId: bigint): CallerStream {
    if (this.call.signal.aborted) throw lost;
    if (this.#mux.size >= this.limits.maxTunnelsPerTarget)
      throw overLimit("the target has too many calls through this node", this.limits, "maxTunnelsPerTarget");
    return this.#mux.open(invokeId);
  }

  /** Forgets a tunnel. If the target has not ended it, the target learns that the caller is gone, never as a clean end. */
  close(invokeId: bigint): void {
    const abortFrame = this.negotiated.tunnelControl ? { abort: true } : this.#inProgress.has(invokeId) && plainAbort;
    if (abortFrame && this.#known.has(invokeId)) this.#post({ ...abortFrame, invokeId });
    this.#forget(invokeId);
  }

  /** Takes each message of the stream, and acts on those that are about tunnels. */
  receive({ payload, mark }: ConnectRequest): void {
    this.#mux.receiveMark(mark);
    if (payload.case === "receipt") this.#mux.receiveReceipt(payload.value);
    if (payload.case !== "invokeResponse") return;
    const { invokeId, keyExchange } = payload.value;
    // A token that crossed the end of its tunnel looked to the target like a new one.
    if (keyExchange && !this.#mux.has(invokeId) && this.negotiated.tunnelControl && !this.call.congested)
      this.call.post({ payload: { case: "invokeRequest", value: { invokeId, abort: true } } });
    if (this.#mux.receive(payload.value)?.serverEnd) this.#forget(invokeId);
  }

  #forget(invokeId: bigint): void {
    this.#mux.drop(invokeId);
    this.#known.delete(invokeId);
    this.#inProgress.delete(invokeId);
  }

  #post(frame: RequestFrame, mark = 0): void {
    const { invokeId = 0n } = frame;
    if (this.#mux.has(invokeId)) {
      this.#known.add(invokeId);
      if (frame.clientEnd) this.#inProgress.delete(invokeId);
      else if (frame.requestPayload?.case) this.#inProgress.add(invokeId);
    }
    this.call.post({ payload: { case: "invokeRequest", value: frame }, mark: BigInt(mark) });
  }
}
