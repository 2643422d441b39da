import { type ClientHttp2Session, connect } from "node:http2";
import { quote, unavailable, VoltError } from "../base/errors.js";
import { type Limits, windowsPerConnection } from "../base/limits.js";
import { type CallCarrier, GrpcCall, maxResets } from "../rpc/grpc-call.js";
import { maxOutstandingPings, watchLiveness } from "../rpc/liveness.js";
import type { MetadataHandlers } from "../rpc/metadata.js";
import type { Dialer, OnStep } from "./dial.js";
import { PingPolicy } from "./ping-policy.js";
import { ReadAheadSocket } from "./read-ahead.js";
import { type RemoteServer, secure } from "./trust.js";

/** Any working link carries more than this in the time that it takes to notice silence. */
const littleBytes = 16 * 1024;

/**
 * One HTTP/2 connection to a node, over any socket. It is not grpc-js's client, which can only dial TCP itself, and so
 * cannot run in a tunnel.
 */
export class Http2Connection implements CallCarrier {
  /** Each call, and whether it keeps the process alive. */
  readonly #calls = new Map<GrpcCall, boolean>();
  readonly #timer: NodeJS.Timeout;
  #keepAliveCalls = 0;
  #resets = 0;
  #retired = false;
  #failure: VoltError | undefined;

  private constructor(
    readonly session: ClientHttp2Session,
    private readonly socket: ReadAheadSocket,
    readonly dialer: Dialer,
    readonly standby: boolean,
    readonly limits: Limits,
    private readonly pings: PingPolicy,
  ) {
    session.on("error", () => {}).once("close", () => socket.destroy());
    socket.once("close", () => this.destroy(this.loss()));
    const silent = (): void => this.destroy(unavailable(`${dialer.name} stopped answering`));
    this.#timer = watchLiveness(session, socket, limits.keepaliveMs, silent, () => this.#mayPing());
    session.on("goaway", (code: number, _lastStreamId: number, reason?: Buffer) =>
      this.#onGoaway(code, String(reason ?? "")),
    );
  }

  static async open(
    dialer: Dialer,
    server: RemoteServer,
    limits: Limits,
    signal: AbortSignal,
    onStep?: OnStep,
  ): Promise<Http2Connection> {
    const dialled = await dialer.dial(signal, onStep);
    const windowBytes = windowsPerConnection * limits.streamWindowBytes;
    const socket = new ReadAheadSocket(dialled.socket, 2 * windowBytes);
    onStep?.("TLS", dialer.name);
    const tls = await secure(socket, dialer, server, signal);
    const session = connect(`https://${dialer.host ? dialer.name : "volt.invalid"}`, {
      createConnection: () => tls,
      settings: { initialWindowSize: limits.streamWindowBytes, enablePush: false },
      maxSessionMemory: Number.MAX_SAFE_INTEGER,
      maxOutstandingPings,
    });
    // The connection's own window has no setting, and would hold all its streams to 64 KiB a round trip.
    session.once("connect", () => session.destroyed || session.setLocalWindowSize(windowBytes));
    const pings = new PingPolicy(`${server.id} ${dialer.name}`);
    const connection = new Http2Connection(session, socket, dialer, dialled.standby ?? false, limits, pings);
    dialled.socket.once("standby", () => connection.retire());
    return connection;
  }

  /** Whether it takes new calls. */
  get usable(): boolean {
    return !this.#retired && !this.session.closed && !this.session.destroyed && !this.socket.destroyed;
  }

  call(path: string, token: string | undefined, keepsAlive: boolean, handlers?: MetadataHandlers): GrpcCall {
    const call = new GrpcCall(this, path, token, handlers);
    this.#calls.set(call, keepsAlive);
    if (keepsAlive && this.#keepAliveCalls++ === 0) this.#timer.ref();
    return call;
  }

  onClose(call: GrpcCall, wasReset: boolean): void {
    if (this.#calls.get(call) && --this.#keepAliveCalls === 0) this.#timer.unref();
    this.#calls.delete(call);
    if (wasReset) this.#resets++;
    if (this.#retired || this.#resets >= maxResets) this.retire();
  }

  loss(): VoltError {
    const cause = this.socket.errored;
    if (cause instanceof VoltError) this.#failure ??= cause;
    return this.#failure ?? unavailable(`the connection to ${this.dialer.name} was lost`);
  }

  /** Returns two checks that count from now: that nothing has arrived, and that too little was sent to delay it. */
  watchTraffic(): { silent(): boolean; littleSent(): boolean } {
    const { socket } = this;
    const { bytesRead, bytesWritten } = socket;
    return {
      silent: () => this.usable && socket.bytesRead === bytesRead,
      littleSent: () => socket.bytesWritten - bytesWritten < littleBytes,
    };
  }

  /** False if the server would not take a ping now. */
  ping(): boolean {
    return this.#mayPing() && this.session.ping(() => {});
  }

  #mayPing(): boolean {
    return this.pings.take(this.#calls.size > 0);
  }

  #onGoaway(code: number, reason: string): void {
    if (!code || !reason) return;
    const why =
      reason === "too_many_pings"
        ? `it takes fewer keepalive pings (too_many_pings), so this process now pings it at most every ${this.pings.slowDown() / 1000} s`
        : quote(reason);
    this.#failure ??= unavailable(`${this.dialer.name} closed the connection: ${why}`);
  }

  /** Takes no new calls, and closes after the open ones. */
  retire(): void {
    this.#retired = true;
    if (this.#calls.size === 0) this.destroy(this.loss());
  }

  /** Ends the open calls with this error. */
  destroy(reason: VoltError): void {
    this.#failure ??= reason;
    this.session.destroy();
    this.socket.destroy();
  }

  /** As `destroy`, and what the calls have received and not read is dropped. */
  cancel(reason: VoltError): void {
    for (const call of this.#calls.keys()) call.cancel(reason);
    this.destroy(reason);
  }
}
