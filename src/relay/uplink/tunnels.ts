import type { Stream } from "../../client/service.js";
import { callerGone } from "../../errors.js";
import type {
  ConnectRequestSchema,
  ConnectResponseSchema,
  InvokeRequest,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { overLimit } from "../../limits.js";
import { Lane, type ResponseFrame, requestCost, responseCost } from "../../tunnel/lane.js";
import type { TargetLane } from "../../tunnel/lane-exchange.js";
import { serveTunnel, type TunnelTarget } from "../../tunnel/target.js";

export type ConnectStream = Stream<typeof ConnectRequestSchema, typeof ConnectResponseSchema>;

/** The target's end of the tunnels on one Connect stream. */
export class Tunnels {
  readonly #lanes = new Map<bigint, TargetLane>();

  constructor(
    private readonly stream: ConnectStream,
    private readonly target: TunnelTarget,
    /** Whether the relay knows `credit` and `abort`. */
    private readonly controlled: boolean,
  ) {}

  receive(frame: InvokeRequest): void {
    // Frames can cross the end of their tunnel, so only a token opens one.
    const lane = this.#lanes.get(frame.invokeId) ?? (frame.token ? this.#open(frame.invokeId) : undefined);
    if (frame.abort) lane?.fail(callerGone);
    else if (frame.credit > 0) lane?.addCredit(frame.credit);
    else lane?.receive(frame);
  }

  close(): void {
    for (const lane of this.#lanes.values()) lane.fail(callerGone);
  }

  #open(invokeId: bigint): TargetLane | undefined {
    const { stream, target } = this;
    const post = (frame: ResponseFrame): void =>
      stream.post({ payload: { case: "invokeResponse", value: { ...frame, invokeId } } });
    if (this.#lanes.size >= target.limits.maxTunnelsPerTarget) {
      const { code, message } = overLimit(
        "the node has too many calls through this relay",
        target.limits,
        "maxTunnelsPerTarget",
      );
      if (!stream.congested) post({ responsePayload: { case: "status", value: { code, message } }, serverEnd: true });
      return undefined;
    }
    const lane = new Lane<InvokeRequest, ResponseFrame>(
      {
        post,
        ready: () => stream.ready(),
        congested: () => stream.congested,
        grant: this.controlled ? (credit) => post({ credit }) : undefined,
        costIn: requestCost,
        costOut: responseCost,
      },
      target.limits,
    );
    this.#lanes.set(invokeId, lane);
    void serveTunnel(lane, target).then(() => this.#lanes.delete(invokeId));
    return lane;
  }
}
