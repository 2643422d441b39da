import { X509Certificate } from "node:crypto";
import type { Http2Session } from "node:http2";
import type { TLSSocket } from "node:tls";
import { peerCertificateOf } from "../../base/crypto/authority.js";
import { plainAddress } from "../../base/networks.js";
import type { Credentials, TunnelledConnection } from "../../rpc/exchange.js";
import type { UnauthenticatedConnection } from "./unauthenticated-connection.js";

/** What is known of one client connection. Parsing its certificate for each call would be slow. */
export class ClientConnection {
  readonly address: string;
  readonly certificate: Credentials["certificate"];
  /** Set until a call on the connection authenticates. */
  unauthenticated: UnauthenticatedConnection | undefined;
  #lastPing: Promise<void> = Promise.resolve();
  #nextPing: Promise<void> | undefined;

  constructor(
    private readonly session: Http2Session,
    /** Missing for a connection to the port itself. */
    readonly tunnel: TunnelledConnection | undefined,
  ) {
    const socket = session.socket as TLSSocket;
    this.address = plainAddress(socket.remoteAddress ?? "");
    this.certificate = certificateOf(socket);
  }

  admit(): void {
    this.unauthenticated?.admit();
    this.tunnel?.onAuthenticated();
  }

  markAuthenticated(): void {
    this.unauthenticated?.markAuthenticated();
    this.unauthenticated = undefined;
    this.tunnel?.onAuthenticated();
  }

  /** Resolves once all that the client had sent by now has arrived. Callers that wait together share a ping. */
  roundTrip(): Promise<void> {
    this.#nextPing ??= this.#lastPing.then(() => {
      this.#nextPing = undefined;
      this.#lastPing = new Promise((resolve) => {
        if (this.session.destroyed) resolve();
        else this.session.ping(() => resolve());
      });
      return this.#lastPing;
    });
    return this.#nextPing;
  }
}

function certificateOf(socket: TLSSocket): Credentials["certificate"] {
  const shown = socket.getPeerCertificate();
  if (!shown?.raw) return undefined;
  if (!socket.authorized) return String(socket.authorizationError);
  return peerCertificateOf(new X509Certificate(shown.raw));
}
