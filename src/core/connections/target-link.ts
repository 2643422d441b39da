import { onAbort } from "../../base/async/abort.js";
import { Code, callerGone, VoltError } from "../../base/errors.js";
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

const lost = new VoltError(Code.Unavailable, "the connection to the target was lost; try again");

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
  readonly #link: Multiplexer<ResponseFrame, InvokeResponse, RequestFrame>;
  /** The tunnels in which the target has a call going: it has had a payload, and no half-close. */
  readonly #underWay = new Set<bigint>();
  /** The tunnels of which the target has had a frame, and which it has not ended. */
  readonly #known = new Set<bigint>();

  constructor(
    private readonly call: ConnectCall,
    private readonly agreed: NegotiatedOptions,
    private readonly limits: Limits,
  ) {
    this.#link = new Multiplexer(
      {
        incoming: responses,
        outgoing: requests,
        post: (frame, mark) => this.#post(frame, mark),
        postReceipt: (value) => call.post({ payload: { case: "receipt", value } }),
        ready: () => call.ready(),
        congested: () => call.congested,
      },
      agreed,
      limits,
    );
    onAbort(call.signal, () => this.#link.dropAll(lost));
  }

  get tunnels(): number {
    return this.#link.size;
  }

  get traffic(): Traffic {
    return this.#link.traffic;
  }

  open(invokeId: bigint): CallerStream {
    if (this.call.signal.aborted) throw lost;
    if (this.#link.size >= this.limits.maxTunnelsPerTarget) {
      throw overLimit("the target has too many calls through this node", this.limits, "maxTunnelsPerTarget");
    }
    return this.#link.open(invokeId);
  }

  /** Forgets a tunnel. If the target has not ended it, the target learns that the caller is gone, never as a clean end. */
  close(invokeId: bigint): void {
    const farewell = this.agreed.tunnelControl ? { abort: true } : this.#underWay.has(invokeId) && plainAbort;
    if (farewell && this.#known.has(invokeId)) this.#post({ ...farewell, invokeId });
    this.#forget(invokeId);
  }

  /** Takes each message of the stream, and acts on those that are about tunnels. */
  receive({ payload, mark }: ConnectRequest): void {
    this.#link.receiveMark(mark);
    if (payload.case === "receipt") this.#link.receiveReceipt(payload.value);
    if (payload.case !== "invokeResponse") return;
    const { invokeId, keyExchange } = payload.value;
    // A token that crossed the end of its tunnel looked to the target like a new one.
    if (keyExchange && !this.#link.has(invokeId) && this.agreed.tunnelControl && !this.call.congested)
      this.call.post({ payload: { case: "invokeRequest", value: { invokeId, abort: true } } });
    if (this.#link.receive(payload.value)?.serverEnd) this.#forget(invokeId);
  }

  #forget(invokeId: bigint): void {
    this.#link.drop(invokeId);
    this.#known.delete(invokeId);
    this.#underWay.delete(invokeId);
  }

  #post(frame: RequestFrame, mark = 0): void {
    const { invokeId = 0n } = frame;
    if (this.#link.has(invokeId)) {
      this.#known.add(invokeId);
      if (frame.clientEnd) this.#underWay.delete(invokeId);
      else if (frame.requestPayload?.case) this.#underWay.add(invokeId);
    }
    this.call.post({ payload: { case: "invokeRequest", value: frame }, mark: BigInt(mark) });
  }
}
