import { Code, callerGone, VoltError } from "../errors.js";
import { RemoteResponseSchema } from "../gen/tdx/volt_api/volt/v1/remote_pb.js";
import type { InvokeResponse } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Limits, overLimit } from "../limits.js";
import { onAbort } from "../rpc/abort.js";
import { encode } from "../rpc/codec.js";
import { Lane, type RequestFrame, requestCost, responseCost } from "../tunnel/lane.js";
import type { ConnectCall } from "./connections.js";

export type CallerLane = Lane<InvokeResponse, RequestFrame>;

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
export class TargetLink {
  readonly #lanes = new Map<bigint, CallerLane>();
  /** The tunnels in which an official target has a call going: it has had a payload, and no half-close. */
  readonly #underWay = new Set<bigint>();

  constructor(
    private readonly call: ConnectCall,
    /** Whether the target knows `credit` and `abort`. */
    private readonly controlled: boolean,
    private readonly limits: Limits,
  ) {
    onAbort(call.signal, () => {
      for (const lane of this.#lanes.values()) lane.fail(lost);
      this.#lanes.clear();
    });
  }

  /** Resolves when the target has room for more frames. */
  ready(): Promise<void> {
    return this.call.ready().catch(() => Promise.reject(lost));
  }

  open(invokeId: bigint): CallerLane {
    if (this.call.signal.aborted) throw lost;
    if (this.#lanes.size >= this.limits.maxTunnelsPerTarget) {
      throw overLimit("the target has too many calls through this node", this.limits, "maxTunnelsPerTarget");
    }
    const lane = new Lane<InvokeResponse, RequestFrame>(
      {
        post: (frame) => {
          if (frame.clientEnd) this.#underWay.delete(invokeId);
          else if (frame.requestPayload?.case && this.#lanes.has(invokeId)) this.#underWay.add(invokeId);
          this.#post(invokeId, frame);
        },
        ready: () => this.ready(),
        congested: () => this.call.congested,
        grant: this.controlled ? (credit) => this.#post(invokeId, { credit }) : undefined,
        costIn: responseCost,
        costOut: requestCost,
      },
      this.limits,
    );
    this.#lanes.set(invokeId, lane);
    return lane;
  }

  /** Forgets a tunnel. If the target has not ended it, the target learns that the caller is gone, never as a clean end. */
  close(invokeId: bigint): void {
    const underWay = this.#underWay.delete(invokeId);
    if (!this.#lanes.delete(invokeId)) return;
    if (this.controlled || underWay) this.#post(invokeId, this.controlled ? { abort: true } : plainAbort);
  }

  receive(frame: InvokeResponse): void {
    const lane = this.#lanes.get(frame.invokeId);
    if (frame.credit > 0) lane?.addCredit(frame.credit);
    else if (lane) {
      lane.receive(frame);
      if (frame.serverEnd) this.#lanes.delete(frame.invokeId);
    } else if (frame.keyExchange && this.controlled && !this.call.congested) {
      // A token that crossed the end of its tunnel looked to the target like a new one.
      this.#post(frame.invokeId, { abort: true });
    }
  }

  #post(invokeId: bigint, frame: RequestFrame): void {
    this.call.post({ payload: { case: "invokeRequest", value: { ...frame, invokeId } } });
  }
}
