import type { Connection } from "../../connections/routes.js";
import { Code, VoltError } from "../../errors.js";
import type { InvokeResponse } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Limits, overLimit } from "../../limits.js";
import { onAbort } from "../../rpc/abort.js";
import { Lane, type RequestFrame, requestCost, responseCost } from "../../tunnel/lane.js";

export type CallerLane = Lane<InvokeResponse, RequestFrame>;

const lost = new VoltError(Code.Unavailable, "the relay lost its connection to the node; try again");

/** The relay's end of one target's Connect stream, and the tunnels on it. */
export class TargetLink {
  readonly #lanes = new Map<bigint, CallerLane>();

  constructor(
    readonly connection: Connection,
    private readonly limits: Limits,
  ) {
    onAbort(connection.call.signal, () => {
      for (const lane of this.#lanes.values()) lane.fail(lost);
      this.#lanes.clear();
    });
  }

  /** Resolves when the target has room for more frames. */
  ready(): Promise<void> {
    return this.connection.call.ready().catch(() => Promise.reject(lost));
  }

  open(invokeId: bigint): CallerLane {
    if (this.connection.call.signal.aborted) throw lost;
    if (this.#lanes.size >= this.limits.maxTunnelsPerTarget) {
      throw overLimit("the node has too many calls through this relay", this.limits, "maxTunnelsPerTarget");
    }
    const { call, hello } = this.connection;
    const lane = new Lane<InvokeResponse, RequestFrame>(
      {
        post: (frame) => this.#post(invokeId, frame),
        ready: () => this.ready(),
        congested: () => call.congested,
        grant: hello.tunnelControl ? (credit) => this.#post(invokeId, { credit }) : undefined,
        costIn: responseCost,
        costOut: requestCost,
      },
      this.limits,
    );
    this.#lanes.set(invokeId, lane);
    return lane;
  }

  /** Forgets a tunnel. If the target has not ended it, the target learns that the caller is gone. */
  close(invokeId: bigint): void {
    if (this.#lanes.delete(invokeId)) this.#abort(invokeId);
  }

  receive(frame: InvokeResponse): void {
    const lane = this.#lanes.get(frame.invokeId);
    if (frame.credit > 0) lane?.addCredit(frame.credit);
    else if (lane) {
      lane.receive(frame);
      if (frame.serverEnd) this.#lanes.delete(frame.invokeId);
    } else if (frame.keyExchange && !this.connection.call.congested) {
      // A token that crossed the end of its tunnel looked to the target like a new one.
      this.#abort(frame.invokeId);
    }
  }

  #abort(invokeId: bigint): void {
    // An official target hangs on a frame that has only an extension, and must never get a clean end instead.
    if (this.connection.hello.tunnelControl) this.#post(invokeId, { abort: true });
  }

  #post(invokeId: bigint, frame: RequestFrame): void {
    this.connection.call.post({ payload: { case: "invokeRequest", value: { ...frame, invokeId } } });
  }
}
