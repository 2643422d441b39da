import { once } from "node:events";
import { type ClientHttp2Session, connect } from "node:http2";
import { unavailable, type VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { FrameSink } from "../../../rpc/exchange.js";
import { type CallCarrier, GrpcCall, maxResets } from "../../../rpc/grpc-call.js";
import type { MetadataHandlers } from "../../../rpc/metadata.js";
import type { ServerDialer } from "./dial.js";

/** One HTTP/2 connection to a server behind the node. It sends no keepalive pings, which stock servers punish. */
export class ServerConnection implements CallCarrier {
  #calls = 0;
  #maxCalls = 0;
  #resets = 0;
  #isRetired = false;
  #hasFailed = false;
  #failure: VoltError | undefined;

  private constructor(
    readonly session: ClientHttp2Session,
    readonly limits: Limits,
    private readonly describe: (problem: string) => VoltError,
  ) {
    session
      .on("error", () => {})
      .on("goaway", (code) => {
        this.#hasFailed ||= code !== 0;
      });
    session.on("remoteSettings", ({ maxConcurrentStreams = Number.POSITIVE_INFINITY }) => {
      this.#maxCalls = Math.max(1, maxConcurrentStreams);
    });
  }

  /** Resolves once the server has spoken: the system accepts connections for a process that has stalled too. */
  static async open(
    dialer: ServerDialer,
    limits: Limits,
    describe: (problem: string) => VoltError,
    signal: AbortSignal,
  ): Promise<ServerConnection> {
    const socket = await dialer.dial(signal);
    const session = connect(dialer.origin, {
      createConnection: () => socket,
      settings: { initialWindowSize: dialer.windowBytes, enablePush: false },
      maxSessionMemory: Number.MAX_SAFE_INTEGER,
    }).once("close", () => socket.destroy());
    // After a TLS alert, Node.js waits for the socket to close, and does not close it.
    socket.once("error", () => socket.destroy());
    const connection = new ServerConnection(session, limits, describe);
    try {
      await Promise.race([once(session, "remoteSettings", { signal }), once(session, "close")]);
      session.setLocalWindowSize(dialer.windowBytes);
      return connection;
    } catch {
      session.destroy();
      signal.throwIfAborted();
      const hint = dialer.origin.startsWith("https") ? "want a client certificate" : "need TLS";
      throw unavailable(`does not answer in HTTP/2; is it a gRPC server, and does it ${hint}?`);
    }
  }

  /** Whether a call would begin at once. */
  get hasRoom(): boolean {
    return this.#calls < this.#maxCalls && !this.#isRetired && !this.session.closed && !this.session.destroyed;
  }

  call(path: string, handlers?: MetadataHandlers, sink?: FrameSink): GrpcCall {
    const call = new GrpcCall(this, path, undefined, handlers, sink);
    this.#calls++;
    return call;
  }

  /** Node.js gives the code of a GOAWAY to all open streams, also to those that the server had begun. */
  hasRefused(call: GrpcCall): boolean {
    return call.wasRefused && !this.#hasFailed;
  }

  onClose(_call: GrpcCall, wasReset: boolean): void {
    this.#calls--;
    if (wasReset) this.#resets++;
    if (this.#isRetired || this.#resets >= maxResets) this.retire();
  }

  loss(): VoltError {
    return this.#failure ?? this.describe("broke the call off");
  }

  /** Takes no new calls, and closes after the open ones. */
  retire(): void {
    this.#isRetired = true;
    if (this.#calls === 0) this.session.destroy();
  }

  /** Ends the open calls with this error. */
  destroy(reason: VoltError): void {
    this.#failure ??= reason;
    this.session.destroy();
  }
}
