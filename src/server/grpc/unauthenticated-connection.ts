import { constants, type ServerHttp2Session, type ServerHttp2Stream } from "node:http2";
import type { VoltError } from "../../base/errors.js";
import { type Limits, windowsPerConnection } from "../../base/limits.js";
import type { Credentials } from "../../rpc/exchange.js";
import type { PreAuthLimiter } from "../../rpc/pre-auth-limiter.js";
import type { IncomingConnection } from "../incoming-connections.js";

interface RefusableCall {
  readonly credentials: Credentials;
  refuse(reason: VoltError): void;
}

/** A connection on which nobody has shown a session yet. It is closed when idle, and has small windows until admitted. */
export class UnauthenticatedConnection {
  /** An open relay has taken a call on it, under its own quotas. */
  isAdmitted = false;
  #idleTimer: NodeJS.Timeout | undefined;
  #openStreams = 0;

  constructor(
    private readonly session: ServerHttp2Session,
    private readonly incoming: IncomingConnection,
    private readonly limits: Limits,
  ) {
    incoming.evict = ({ message }) => this.#close(constants.NGHTTP2_ENHANCE_YOUR_CALM, message);
    this.#closeWhenIdle("handshakeMs");
    session.once("close", () => clearTimeout(this.#idleTimer));
  }

  /** The slot is held until the stream closes, not the call: a peer that does not read keeps the answer in memory. */
  watchCall(stream: ServerHttp2Stream, exchange: RefusableCall, calls: PreAuthLimiter): void {
    const evict = (reason: VoltError): void => {
      // If an answer has begun, the status needs a moment to be sent.
      setTimeout(() => stream.destroy(), stream.headersSent ? this.limits.shutdownGraceMs : 0).unref();
      exchange.refuse(reason);
    };
    const release = this.isAdmitted ? undefined : calls.enter(exchange.credentials.address, evict);
    this.#openStreams++;
    stream.once("close", () => {
      release?.();
      if (--this.#openStreams === 0) this.#idleTimer?.refresh();
    });
  }

  admit(): void {
    const { session, limits } = this;
    if (this.isAdmitted || session.destroyed) return;
    this.isAdmitted = true;
    this.incoming.release();
    this.#closeWhenIdle("idleSocketMs");
    session.settings({ initialWindowSize: limits.streamWindowBytes });
    // The connection's own window has no setting, and would hold all its streams to 64 KiB a round trip.
    session.setLocalWindowSize(windowsPerConnection * limits.streamWindowBytes);
  }

  markAuthenticated(): void {
    this.admit();
    clearTimeout(this.#idleTimer);
    this.#idleTimer = undefined;
  }

  #closeWhenIdle(limit: "handshakeMs" | "idleSocketMs"): void {
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => {
      if (this.#openStreams === 0) this.#close(constants.NGHTTP2_NO_ERROR, `idle, with no session (${limit})`);
    }, this.limits[limit]).unref();
  }

  #close(code: number, why: string): void {
    if (this.session.destroyed) return;
    this.session.goaway(code, 0, Buffer.from(why));
    setImmediate(() => this.session.destroy());
  }
}
