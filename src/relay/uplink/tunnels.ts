import { callerGone } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import type {
  ConnectRequestSchema,
  ConnectResponse,
  ConnectResponseSchema,
  InvokeRequest,
} from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Stream } from "../../rpc/service-client.js";
import { lastFrame, type RequestFrame, type ResponseFrame, requests, responses } from "../../rpc/tunnel/frames.js";
import { Multiplexer, type NegotiatedOptions, type Traffic } from "../../rpc/tunnel/multiplexer.js";
import type { TargetStream } from "../../rpc/tunnel/mux-exchange.js";
import { serveTunnel } from "../../rpc/tunnel/serve.js";
import type { TunnelOrigin, TunnelTarget } from "../../rpc/tunnel/target.js";
import { asksForTls } from "../../rpc/tunnel/tls-target.js";

export type ConnectStream = Stream<typeof ConnectRequestSchema, typeof ConnectResponseSchema>;

/** The target's end of the tunnels on one Connect stream. */
export class Tunnels {
  readonly #link: Multiplexer<RequestFrame, InvokeRequest, ResponseFrame>;
  readonly #tlsLanes = new Set<TargetStream>();

  constructor(
    private readonly stream: ConnectStream,
    private readonly target: TunnelTarget,
    private readonly way: TunnelOrigin,
    private readonly agreed: NegotiatedOptions,
    traffic: Traffic,
  ) {
    this.#link = new Multiplexer(
      {
        incoming: requests,
        outgoing: responses,
        post: (frame, mark) => this.#post(frame, mark),
        postReceipt: (value) => stream.post({ payload: { case: "receipt", value } }),
        ready: () => stream.ready(),
        congested: () => stream.congested,
      },
      agreed,
      target.limits,
      traffic,
    );
  }

  get size(): number {
    return this.#link.size;
  }

  /** Takes each message of the stream, and acts on those that are about tunnels. */
  receive({ payload, mark }: ConnectResponse): void {
    this.#link.receiveMark(mark);
    if (payload.case === "receipt") this.#link.receiveReceipt(payload.value);
    if (payload.case !== "invokeRequest") return;
    const frame = payload.value;
    if (frame.abort) return void this.#link.drop(frame.invokeId, callerGone);
    // Frames can cross the end of their tunnel, so only a token opens one.
    if (frame.token && !this.#link.isInUse(frame.invokeId)) this.#open(frame);
    this.#link.receive(frame);
  }

  /** Tells the callers that keep a tunnel open that a cheaper relay is back. */
  announceStandby(): void {
    if (this.agreed.mesh) for (const lane of this.#tlsLanes) lane.post({ standby: true });
  }

  /** Resolves when all that the tunnels have posted is on the stream. */
  flushed(): Promise<void> {
    return this.#link.flushed();
  }

  close(): void {
    this.#link.dropAll(callerGone);
  }

  #open({ invokeId, token }: InvokeRequest): void {
    const { target, way } = this;
    if (this.#link.size >= target.limits.maxTunnelsPerTarget) {
      const full = overLimit("the node has too many calls through this relay", target.limits, "maxTunnelsPerTarget");
      if (!this.stream.congested) this.#post({ ...lastFrame(full), invokeId });
      return;
    }
    const lane = this.#link.open(invokeId);
    const tls = asksForTls(token);
    if (tls) this.#tlsLanes.add(lane);
    void serveTunnel(lane, tls, target, way).then(() => {
      this.#tlsLanes.delete(lane);
      this.#link.finish(invokeId, lane);
    });
  }

  #post(frame: ResponseFrame, mark = 0): void {
    this.stream.post({ payload: { case: "invokeResponse", value: frame }, mark: BigInt(mark) });
  }
}
