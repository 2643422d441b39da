import type { Http2Session } from "node:http2";
import { Server, ServerInterceptingCall, type ServerInterceptingCallInterface } from "@grpc/grpc-js";
import { joinAddress } from "../../address.js";
import type { ServerCertificate } from "../../crypto/authority.js";
import { tokenMetadataKey } from "../../crypto/token.js";
import type { Limits } from "../../limits.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import { methodPath } from "../../rpc/route.js";
import { cannotListen } from "../listen-error.js";
import { GrpcExchange } from "./exchange.js";
import { http2StreamOf, TlsCredentials } from "./internals.js";
import { Peer } from "./peer.js";

/** A connection may have this many streams' windows in flight. */
const windowsPerConnection = 4;

/** The gRPC port. grpc-js does HTTP/2 and framing, and each call then goes to the dispatcher undecoded. */
export class GrpcServer {
  readonly #server: Server;
  readonly #peers = new WeakMap<Http2Session, Peer>();

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly limits: Limits,
    private readonly now: () => number,
  ) {
    this.#server = new Server({
      "grpc.enable_channelz": 0,
      "grpc.keepalive_time_ms": limits.keepaliveMs,
      "grpc.keepalive_timeout_ms": limits.keepaliveMs,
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
      { settings: { initialWindowSize: streamWindowBytes, maxConcurrentStreams: maxCallsPerConnection } },
    );
    const address = joinAddress(host, port);
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(address, credentials, (error, bound) =>
        error ? reject(cannotListen(address, "--port", error)) : resolve(bound),
      );
    });
  }

  /** Gives callers a moment to take their last messages, then cuts them off. */
  close(): Promise<void> {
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
        const peer = this.#peerOf(http2StreamOf(call).session as Http2Session);
        const token = metadata.get(tokenMetadataKey)[0]?.toString();
        const credentials = {
          token,
          certificate: peer.certificate,
          tunnelled: false,
          relayed: false,
          address: peer.address,
          presentedMs: this.now(),
        };
        exchange = new GrpcExchange(call, peer, credentials, this.limits.maxUnsentBytes);
        void this.dispatcher.serve(path, exchange);
      },
      onReceiveMessage: (message: Buffer) => exchange?.onMessage(message),
      onReceiveHalfClose: () => void exchange?.onHalfClose(),
      onCancel: () => exchange?.onCancel(),
    });
    return new ServerInterceptingCall(call, { start: () => {} });
  }

  #peerOf(session: Http2Session): Peer {
    const known = this.#peers.get(session);
    if (known) return known;
    // The connection's own window has no setting, and would hold all its streams to 64 KiB a round trip.
    session.setLocalWindowSize(windowsPerConnection * this.limits.streamWindowBytes);
    const peer = new Peer(session);
    this.#peers.set(session, peer);
    return peer;
  }
}
