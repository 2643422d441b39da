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
  readonly #mux: Multiplexer<RequestFrame, InvokeRequest, ResponseFrame>;
  readonly #tlsTunnels = new Set<TargetStream>();

  constructor(
    private readonly stream: ConnectStream,
    private readonly target: TunnelTarget,
    private readonly origin: TunnelOrigin,
    private readonly negotiated: NegotiatedOptions,
    traffic: Traffic,
  ) {
    this.#mux = new Multiplexer(
      {
        incoming: requests,
        outgoing: responses,
        post: (frame, mark) => this.#post(frame, mark),
        postReceipt: (value) => stream.post({ payload: { case: "receipt", value } }),
        ready: () => stream.ready(),
        congested: () => stream.congested,
      },
      negotiated,
      target.limits,
      traffic,
    );
  }

  get size(): number {
    return this.#mux.size;
  }

  /** Takes each message of the stream, and acts on those that are about tunnels. */
  receive({ payload, mark }: ConnectResponse): void {
    this.#mux.receiveMark(mark);
    if (payload.case === "receipt") this.#mux.receiveReceipt(payload.value);
    if (payload.case !== "invokeRequest") return;
    const frame = payload.value;
    if (frame.abort) return void this.#mux.drop(frame.invokeId, callerGone);
    // Frames can cross the end of their tunnel, so only a token opens one.
    if (frame.token && !this.#mux.isInUse(frame.invokeId)) this.#open(frame);
    this.#mux.receive(frame);
  }

  /** Tells the callers that keep a tunnel open that a cheaper relay is back. */
  announceStandby(): void {
    if (this.negotiated.mesh) for (const tunnel of this.#tlsTunnels) tunnel.post({ standby: true });
  }

  /** Resolves when all that the tunnels have posted is on the stream. */
  flushed(): Promise<void> {
    return this.#mux.flushed();
  }

  close(): void {
    this.#mux.dropAll(callerGone);
  }

  #open({ invokeId, token }: InvokeRequest): void {
    const { target, origin } = this;
    if (this.#mux.size >= target.limits.maxTunnelsPerTarget) {
      const full = overLimit("the node has too many calls through this relay", target.limits, "maxTunnelsPerTarget");
      if (!this.stream.congested) this.#post({ ...lastFrame(full), invokeId });
      return;
    }
    const tunnel = this.#mux.open(invokeId);
    const tls = asksForTls(token);
    if (tls) this.#tlsTunnels.add(tunnel);
    void serveTunnel(tunnel, tls, target, origin).then(() => {
      this.#tlsTunnels.delete(tunnel);
      this.#mux.finish(invokeId, tunnel);
    });
  }

  #post(frame: ResponseFrame, mark = 0): void {
    this.stream.post({ payload: { case: "invokeResponse", value: frame }, mark: BigInt(mark) });
  }
}
