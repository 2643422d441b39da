import { onAbort, untilAborted } from "../base/async/abort.js";
import { Code, hasCode, messageOf, VoltError } from "../base/errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { ServiceClient } from "../rpc/service-client.js";
import { type OpenedTunnel, openTunnel, socketThrough, type TunnelPeer } from "../rpc/tunnel/caller.js";
import type { RelayAddress } from "./config.js";
import type { Dialer, DialledSocket } from "./dial.js";
import { RelayClient, type RelayUser } from "./relay-client.js";

/** The target has signed that it has no TLS tunnels. */
export class NoTlsTunnels extends Error {}

/** A relay's errors keep only these codes, so that they cannot be mistaken for the node's answer to the call. */
const relaysCodes = [Code.PermissionDenied, Code.ResourceExhausted, Code.FailedPrecondition, Code.Unauthenticated];

/** Dials a node through one relay. */
export class RelayDialer implements Dialer {
  readonly host = "";
  readonly name: string;
  readonly timeoutMs: number;
  readonly #client: RelayClient;
  /** For TLS tunnels, which stay open between calls and so must not keep the process alive. */
  readonly #idleApi: ServiceClient<typeof VoltAPI>;

  constructor(
    private readonly relay: RelayAddress,
    user: RelayUser,
    /** Its tokens ask for TLS. */
    private readonly target: TunnelPeer,
  ) {
    this.name = `the node through ${relay.address}`;
    this.timeoutMs = user.limits.handshakeMs;
    this.#client = new RelayClient(relay, user);
    this.#idleApi = this.#client.service(VoltAPI, true);
  }

  async dial(signal: AbortSignal): Promise<DialledSocket> {
    const { invoke, offersTls, standby } = await this.openTunnelTo(this.target, signal, this.#idleApi);
    if (offersTls) return { socket: socketThrough(invoke, (error) => this.#explainEnd(error)), standby };
    invoke.cancel();
    throw new NoTlsTunnels("the node has no TLS tunnels; upgrade it");
  }

  /** Opens a tunnel, and waits until the node has proved its key. The signal applies only until then. */
  openTunnelTo(target: TunnelPeer, signal: AbortSignal, api = this.#client.api): Promise<OpenedTunnel> {
    const attempt = async (): Promise<OpenedTunnel> => {
      const invoke = await api.invoke();
      const stopListening = onAbort(signal, () => invoke.cancel(signal.reason));
      return openTunnel(invoke, target).finally(stopListening);
    };
    return untilAborted(
      signal,
      this.#client.withEnrolment(attempt).catch((error: unknown) => Promise.reject(this.#explain(error))),
    );
  }

  close(): void {
    this.#client.close();
  }

  #explain(error: unknown): VoltError {
    if (hasCode(error, Code.Unavailable) && error.message.endsWith("invocation: not found")) {
      const advice = "is it running, and does it use that relay?";
      return new VoltError(
        error.code,
        `${this.target.id} is not attached to the relay at ${this.relay.address}; ${advice}`,
      );
    }
    const code = relaysCodes.find((each) => hasCode(error, each)) ?? Code.Unavailable;
    return new VoltError(code, `the relay: ${messageOf(error)}`);
  }

  /** A call may be under way, and whether it took effect is not known. */
  #explainEnd(error: unknown): VoltError {
    const code = hasCode(error, Code.ResourceExhausted) ? Code.ResourceExhausted : Code.Unavailable;
    return new VoltError(code, `the tunnel through ${this.relay.address} ended: ${messageOf(error)}`);
  }
}
