import type { Http2Session, ServerHttp2Session } from "node:http2";
import type { Duplex } from "node:stream";
import {
  type ConnectionInjector,
  Server,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
} from "@grpc/grpc-js";
import { joinAddress } from "../../address.js";
import type { ServerCertificate } from "../../crypto/authority.js";
import { tokenMetadataKey } from "../../crypto/token.js";
import { type Limits, windowsPerConnection } from "../../limits.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import type { TunnelledConnection } from "../../rpc/exchange.js";
import { maxOutstandingPings, watchLiveness } from "../../rpc/liveness.js";
import { methodPath } from "../../rpc/route.js";
import { cannotListen } from "../listen-error.js";
import { GrpcExchange } from "./exchange.js";
import { http2ServersOf, http2StreamOf, injectedStreamOf, TlsCredentials } from "./internals.js";
import { Peer } from "./peer.js";

/** The gRPC port. grpc-js does HTTP/2 and framing, and each call then goes to the dispatcher undecoded. */
export class GrpcServer {
  readonly #server: Server;
  readonly #peers = new WeakMap<Http2Session, Peer>();
  readonly #tunnels = new WeakMap<Duplex, TunnelledConnection>();
  #injector: ConnectionInjector | undefined;

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly limits: Limits,
    private readonly now: () => number,
  ) {
    this.#server = new Server({
      "grpc.enable_channelz": 0,
      // The interceptor takes the call over: grpc-js starts the one that is returned, which does nothing.
      interceptors: [({ path }, call) => this.#takeOver(path, call)],
    });
  }

  /** Returns the port. Call it once the dispatcher has all its routes. */
  listen(host: string, port: number, certificate: ServerCertificate, caPem: string): Promise<number> {
    const unchanged = (bytes: Buffer): Buffer => bytes;
    for (const { method } of this.dispatcher.routes)
      this.#server.register(methodPath(method), () => {}, unchanged, unchanged, "bidi");
    const { streamWindowBytes, maxCallsPerConnection } = this.limits;
    const credentials = new TlsCredentials(
      // The chain ends with the authority, which a guest who has only its fingerprint needs.
      { ca: caPem, cert: certificate.certPem + caPem, key: certificate.keyPem, minVersion: "TLSv1.3" },
      {
        settings: { initialWindowSize: streamWindowBytes, maxConcurrentStreams: maxCallsPerConnection },
        maxOutstandingPings,
      },
    );
    const address = joinAddress(host, port);
    this.#injector = this.#server.createConnectionInjector(credentials);
    const [tunnels] = http2ServersOf(this.#server);
    tunnels?.on("session", (session) => this.#welcome(session, true));
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(address, credentials, (error, bound) => {
        if (error) return reject(cannotListen(address, "--port", error));
        const [, ...ports] = http2ServersOf(this.#server);
        for (const each of ports) each.on("session", (session) => this.#welcome(session, false));
        resolve(bound);
      });
    });
  }

  /** Serves a connection that came through a TLS tunnel. */
  accept(socket: Duplex, tunnel: TunnelledConnection): void {
    if (!this.#injector) return void socket.destroy();
    this.#tunnels.set(socket, tunnel);
    this.#injector.injectConnection(socket);
  }

  /** Gives callers a moment to take their last messages, then cuts them off. */
  close(): Promise<void> {
    this.#injector = undefined;
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        this.#server.forceShutdown();
        resolve();
      };
      const timer = setTimeout(finish, this.limits.shutdownGraceMs);
      this.#server.tryShutdown(finish);
    });
  }

  #takeOver(path: string, call: ServerInterceptingCallInterface): ServerInterceptingCall {
    let exchange: GrpcExchange | undefined;
    call.start({
      onReceiveMetadata: (metadata) => {
        const peer = this.#peerOf(http2StreamOf(call).session as ServerHttp2Session);
        const { tunnel } = peer;
        const token = metadata.get(tokenMetadataKey)[0]?.toString();
        const credentials = {
          token,
          certificate: peer.certificate,
          tunnelled: false,
          relayed: tunnel !== undefined,
          servicesOnly: tunnel?.servicesOnly ?? false,
          address: peer.address,
          presentedMs: this.now(),
        };
        tunnel?.onCall(credentials);
        exchange = new GrpcExchange(call, peer, credentials, this.limits.maxUnsentBytes);
        void this.dispatcher.serve(path, exchange);
      },
      onReceiveMessage: (message: Buffer) => exchange?.onMessage(message),
      onReceiveHalfClose: () => void exchange?.onHalfClose(),
      onCancel: () => exchange?.onCancel(),
    });
    return new ServerInterceptingCall(call, { start: () => {} });
  }

  #welcome(session: ServerHttp2Session, injected: boolean): Peer | undefined {
    const stream = injected ? injectedStreamOf(session) : undefined;
    const tunnel = stream && this.#tunnels.get(stream);
    // Its calls would pass for direct ones.
    if (injected && !tunnel) return void session.destroy();
    // The connection's own window has no setting, and would hold all its streams to 64 KiB a round trip.
    session.setLocalWindowSize(windowsPerConnection * this.limits.streamWindowBytes);
    watchLiveness(session, session.socket, this.limits.keepaliveMs, () => session.destroy());
    const peer = new Peer(session, tunnel);
    this.#peers.set(session, peer);
    return peer;
  }

  /** A connection can reach the port in the moment before it is watched. */
  #peerOf(session: ServerHttp2Session): Peer {
    return this.#peers.get(session) ?? (this.#welcome(session, false) as Peer);
  }
}
