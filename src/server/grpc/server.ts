import { once } from "node:events";
import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import { type AddressInfo, createServer, type Server } from "node:net";
import type { Duplex } from "node:stream";
import { joinAddress } from "../../base/address.js";
import { within } from "../../base/async/abort.js";
import type { ServerCertificate } from "../../base/crypto/authority.js";
import { tokenMetadataKey } from "../../base/crypto/token.js";
import type { Limits } from "../../base/limits.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import type { Credentials, TunnelledConnection } from "../../rpc/exchange.js";
import { maxOutstandingPings, watchLiveness } from "../../rpc/liveness.js";
import { IncomingConnections } from "../incoming-connections.js";
import { cannotListen } from "../listen-error.js";
import { ClientConnection } from "./client-connection.js";
import { GrpcExchange } from "./exchange.js";
import { GrpcJsServer, type RawCall, streamUnder, TlsCredentials } from "./grpc-js.js";
import { ResetCounter } from "./resets.js";
import { UnauthenticatedConnection } from "./unauthenticated-connection.js";

/** The listen backlog. It is large because a whole fleet reconnects at once. */
const maxWaitingConnections = 4096;
/** The longest that TLS 1.3 allows. A resumed session has its own key exchange, and each call is still authenticated. */
const ticketSeconds = 7 * 24 * 60 * 60;
const ignore = (): void => {};

/** The gRPC port. grpc-js speaks the protocol, and each call then goes to the dispatcher undecoded. */
export class GrpcServer {
  readonly #sessions = new Set<ServerHttp2Session>();
  /** Tracked from before the handshake, which a client may never finish. */
  readonly #sockets = new Set<Duplex>();
  readonly #tunnels = new WeakMap<Duplex, TunnelledConnection>();
  readonly #incoming: IncomingConnections;
  #port: Server | undefined;
  #direct: GrpcJsServer | undefined;
  /** It is given the connections that come through TLS tunnels. Missing unless the port is open. */
  #tunnelled: GrpcJsServer | undefined;

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly limits: Limits,
    private readonly now: () => number,
    /** The same at each start, so that a fleet can resume its TLS sessions after a restart. */
    private readonly ticketKeys: Buffer,
  ) {
    this.#incoming = new IncomingConnections(dispatcher.preAuth.connections);
  }

  /** Returns the port. Call it once the dispatcher has all its routes. */
  async listen(host: string, port: number, { certPem, keyPem }: ServerCertificate, caPem: string): Promise<number> {
    const { handshakeMs, maxCallsPerConnection, maxConnections } = this.limits;
    const resumption = { ticketKeys: this.ticketKeys, sessionTimeout: ticketSeconds, sessionIdContext: "voltmesh" };
    const credentials = new TlsCredentials(
      // The chain ends with the authority, which a guest who has only its fingerprint needs.
      { ca: caPem, cert: certPem + caPem, key: keyPem, minVersion: "TLSv1.3", ...resumption },
      { handshakeTimeout: handshakeMs, settings: { maxConcurrentStreams: maxCallsPerConnection }, maxOutstandingPings },
    );
    const direct = this.#newServer(credentials);
    this.#direct = direct;
    this.#tunnelled = this.#newServer(credentials);
    this.#port = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => this.#admit(socket, direct));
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
    this.#admit(socket, this.#tunnelled);
  }

  /** Gives callers a moment to take their last messages, then cuts them off. */
  async close(): Promise<void> {
    const servers = [this.#direct, this.#tunnelled];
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
    for (const server of servers) server?.close();
    await stopped;
  }

  #newServer(credentials: TlsCredentials): GrpcJsServer {
    const server = new GrpcJsServer(credentials);
    server.http2
      // Node.js only reports a handshake that has timed out.
      .on("tlsClientError", (_error, socket) => socket.destroy())
      .on("session", (session) => this.#open(session, server));
    return server;
  }

  /** TLS begins once the connection has a pre-auth slot. Until then it is not read, and costs only its socket. */
  #admit(socket: Duplex, server: GrpcJsServer): void {
    this.#sockets.add(socket.on("error", ignore).once("close", () => this.#sockets.delete(socket)));
    this.#incoming.add(socket, () => socket.destroyed || server.inject(socket));
  }

  #open(session: ServerHttp2Session, server: GrpcJsServer): void {
    const isTunnelled = server !== this.#direct;
    const socket = isTunnelled ? streamUnder(session) : session.socket;
    const tunnel = socket && this.#tunnels.get(socket);
    const incoming = socket && this.#incoming.of(socket);
    // Its calls would pass for direct ones.
    if ((isTunnelled && !tunnel) || !incoming || !this.#tunnelled) return void session.destroy();
    this.#sessions.add(session.once("close", () => this.#sessions.delete(session)));
    watchLiveness(session, session.socket, this.limits.keepaliveMs, () => session.destroy());
    const connection = new ClientConnection(session, tunnel);
    connection.unauthenticated = new UnauthenticatedConnection(session, incoming, this.limits);
    if (connection.certificate && this.dispatcher.knows(this.#credentialsOf(connection, undefined)))
      connection.markAuthenticated();
    const resets = new ResetCounter(session);
    session.on("stream", (stream: ServerHttp2Stream, headers: IncomingHttpHeaders, _flags: number, raw: string[]) => {
      resets.watch(stream, headers, this.dispatcher.methodAt(headers[":path"] ?? "")?.methodKind);
      const call = server.open(stream.on("error", ignore), headers);
      if (call) this.#serve(call, stream, headers, raw, connection);
    });
  }

  #serve(
    call: RawCall,
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    raw: string[],
    connection: ClientConnection,
  ): void {
    const path = headers[":path"] ?? "";
    const credentials = this.#credentialsOf(connection, headers[tokenMetadataKey]?.toString());
    const exchange = new GrpcExchange(call, stream, connection, credentials, this.limits, headers, raw);
    connection.tunnel?.onCall(credentials);
    if (connection.unauthenticated && this.dispatcher.knows(credentials)) connection.markAuthenticated();
    else if (connection.unauthenticated?.isAdmitted === false && this.dispatcher.admits(path, credentials))
      connection.admit();
    connection.unauthenticated?.watchCall(stream, exchange, this.dispatcher.preAuth.calls);
    void this.dispatcher.serve(path, exchange);
  }

  #credentialsOf({ tunnel, certificate, address }: ClientConnection, token: string | undefined): Credentials {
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
