import { once } from "node:events";
import {
  createSecureServer,
  type Http2SecureServer,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from "node:http2";
import { type AddressInfo, createServer, type Server } from "node:net";
import type { Duplex } from "node:stream";
import { joinAddress } from "../../address.js";
import type { ServerCertificate } from "../../crypto/authority.js";
import { tokenMetadataKey } from "../../crypto/token.js";
import type { Limits } from "../../limits.js";
import { within } from "../../rpc/abort.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import type { Credentials, TunnelledConnection } from "../../rpc/exchange.js";
import { maxOutstandingPings, watchLiveness } from "../../rpc/liveness.js";
import { Arrivals } from "../arrivals.js";
import { cannotListen } from "../listen-error.js";
import { GrpcExchange } from "./exchange.js";
import { Peer } from "./peer.js";
import { ResetCounter } from "./resets.js";
import { Stranger } from "./stranger.js";

/** A fleet comes back all at once. */
const maxWaitingConnections = 4096;
const ignore = (): void => {};

/** The gRPC port. Node.js does TLS and HTTP/2, and each call then goes to the dispatcher undecoded. */
export class GrpcServer {
  readonly #sessions = new Set<ServerHttp2Session>();
  /** From before their handshakes, which a stranger may never finish. */
  readonly #sockets = new Set<Duplex>();
  readonly #tunnels = new WeakMap<Duplex, TunnelledConnection>();
  readonly #arrivals: Arrivals;
  #port: Server | undefined;
  /** It listens nowhere, and is given the connections that come through TLS tunnels. */
  #tunnelled: Http2SecureServer | undefined;

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly limits: Limits,
    private readonly now: () => number,
  ) {
    this.#arrivals = new Arrivals(dispatcher.strangers.connections);
  }

  /** Returns the port. Call it once the dispatcher has all its routes. */
  async listen(host: string, port: number, { certPem, keyPem }: ServerCertificate, caPem: string): Promise<number> {
    const { handshakeMs, maxCallsPerConnection, maxConnections } = this.limits;
    const serverFor = (isTunnelled: boolean): Http2SecureServer =>
      createSecureServer({
        // The chain ends with the authority, which a guest who has only its fingerprint needs.
        ...{
          ca: caPem,
          cert: certPem + caPem,
          key: keyPem,
          minVersion: "TLSv1.3",
          requestCert: true,
          rejectUnauthorized: false,
        },
        handshakeTimeout: handshakeMs,
        settings: { maxConcurrentStreams: maxCallsPerConnection },
        // Each call has limits of its own. Past this one Node.js would refuse new calls.
        ...{
          maxSessionMemory: Number.MAX_SAFE_INTEGER,
          maxSendHeaderBlockLength: Number.MAX_SAFE_INTEGER,
          maxOutstandingPings,
        },
      })
        // Node.js only reports a handshake that has timed out.
        .on("tlsClientError", (_error, socket) => socket.destroy())
        .on("secureConnection", (socket: Duplex) => socket.on("error", ignore))
        .on("session", (session) => this.#open(session, isTunnelled));
    const direct = serverFor(false);
    this.#tunnelled = serverFor(true);
    this.#port = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => this.#arrive(socket, direct));
    this.#port.maxConnections = maxConnections;
    await once(this.#port.listen({ port, host, backlog: maxWaitingConnections }), "listening").catch((error: Error) => {
      throw cannotListen(joinAddress(host, port), "--port", error);
    });
    return (this.#port.on("error", ignore).address() as AddressInfo).port;
  }

  /** Serves a connection that came through a TLS tunnel. */
  accept(socket: Duplex, tunnel: TunnelledConnection): void {
    if (!this.#tunnelled) return void socket.destroy();
    this.#tunnels.set(socket, tunnel);
    this.#arrive(socket, this.#tunnelled);
  }

  /** Gives callers a moment to take their last messages, then cuts them off. */
  async close(): Promise<void> {
    this.#tunnelled = undefined;
    const stopped = new Promise((resolve) => (this.#port ? this.#port.close(resolve) : resolve(undefined)));
    const cut = (): void => {
      for (const each of [...this.#sessions, ...this.#sockets]) each.destroy();
    };
    const closing = [...this.#sessions].map(
      (session) => new Promise((resolve) => session.once("close", resolve).close()),
    );
    await within(this.limits.shutdownGraceMs, cut, Promise.all(closing));
    cut();
    await stopped;
  }

  /** TLS begins once the connection has a seat. Until then it is not read, and costs only its socket. */
  #arrive(socket: Duplex, server: Http2SecureServer): void {
    this.#sockets.add(socket.on("error", ignore).once("close", () => this.#sockets.delete(socket)));
    this.#arrivals.add(socket, () => socket.destroyed || server.emit("connection", socket));
  }

  #open(session: ServerHttp2Session, isTunnelled: boolean): void {
    const socket = isTunnelled ? streamUnder(session) : session.socket;
    const [tunnel, arrival] = [this.#tunnels.get(socket), socket && this.#arrivals.of(socket)];
    // Its calls would pass for direct ones.
    if ((isTunnelled && !tunnel) || !arrival || !this.#tunnelled) return void session.destroy();
    this.#sessions.add(session.once("close", () => this.#sessions.delete(session)));
    watchLiveness(session, session.socket, this.limits.keepaliveMs, () => session.destroy());
    const peer = new Peer(session, tunnel);
    peer.stranger = new Stranger(session, arrival, this.limits);
    if (peer.certificate && this.dispatcher.knows(this.#credentialsOf(peer, undefined))) peer.welcome();
    const resets = new ResetCounter(session);
    session.on("stream", (stream, headers) => {
      resets.watch(stream, headers, this.dispatcher.methodAt(headers[":path"] ?? "")?.methodKind);
      this.#serve(stream, headers, peer);
    });
  }

  #serve(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, peer: Peer): void {
    if (!headers["content-type"]?.startsWith("application/grpc")) {
      stream.on("error", ignore);
      return void (stream.destroyed || stream.closed || stream.respond({ ":status": 415 }, { endStream: true }));
    }
    const [path, credentials] = [
      headers[":path"] ?? "",
      this.#credentialsOf(peer, headers[tokenMetadataKey]?.toString()),
    ];
    const exchange = new GrpcExchange(stream, headers, peer, credentials, this.limits);
    peer.tunnel?.onCall(credentials);
    if (peer.stranger && this.dispatcher.welcomes(path, credentials)) peer.welcome();
    peer.stranger?.seat(stream, exchange, this.dispatcher.strangers.calls);
    void this.dispatcher.serve(path, exchange);
  }

  #credentialsOf({ tunnel, certificate, address }: Peer, token: string | undefined): Credentials {
    return {
      token,
      certificate,
      tunnelled: false,
      relayed: tunnel !== undefined,
      servicesOnly: tunnel?.servicesOnly ?? false,
      address,
      presentedMs: this.now(),
    };
  }
}

/** The stream that a session's TLS runs over. Node.js keeps that private; test/transports/grpc.test.ts fails if it moves. */
function streamUnder({ socket }: ServerHttp2Session): Duplex {
  return (socket as unknown as { _handle?: { _parentWrap?: { stream?: Duplex } } })._handle?._parentWrap
    ?.stream as Duplex;
}
