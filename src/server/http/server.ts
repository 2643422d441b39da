import { createPrivateKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createSecureServer, type Server as SecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import { createSecureContext } from "node:tls";
import type { WebSocketServer } from "ws";
import { joinAddress } from "../../base/address.js";
import {
  callerGone,
  failedPrecondition,
  invalid,
  messageOf,
  notFound,
  toVoltError,
  type VoltError,
} from "../../base/errors.js";
import { isLoopback } from "../../base/networks.js";
import type { Core } from "../../core/core.js";
import { maxHeaderBytes } from "../../rpc/header-limit.js";
import { oneAtATime } from "../../rpc/pipelining.js";
import type { TunnelTarget } from "../../rpc/tunnel/target.js";
import { IncomingConnections } from "../incoming-connections.js";
import { cannotListen } from "../listen-error.js";
import { refuseUpgrade, sendError } from "./answers.js";
import { lingerAfterAnswer } from "./linger.js";
import { RequestInfo, type RequestPolicy } from "./request-policy.js";
import { isRpc, noSuchMethod } from "./rpc-errors.js";

/** One request, as a page gets it. */
export interface PageRequest {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly info: RequestInfo;
  /** The path's names after the one that chose the page, decoded. */
  readonly names: readonly string[];
  readonly query: URLSearchParams;
  /** Aborted when the response has ended, or its connection has. */
  readonly signal: AbortSignal;
}

export interface Page {
  /** It shows only what anyone may know, so any name and any site may ask for it. */
  readonly isPublic?: boolean;
  serve(context: PageRequest): Promise<void>;
}

/** Other people's sites, which the port passes requests on to. */
export interface SiteHandler {
  serve(response: ServerResponse): void;
  upgrade(socket: Duplex, head: Buffer): void;
}

/** A certificate chain and its key, in PEM. */
export interface HttpCertificate {
  readonly cert: string;
  readonly key: string;
}

export interface HttpParts extends Pick<Core, "limits" | "log"> {
  readonly policy: RequestPolicy;
  /** By the first name of the path. */
  pageAt(name: string): Page | undefined;
  siteFor(request: IncomingMessage, info: RequestInfo): SiteHandler | undefined;
  readonly target: TunnelTarget;
  readonly tls: HttpCertificate | undefined;
}

const noSuchPage = notFound("there is no such page");

function checked({ cert, key }: HttpCertificate): HttpCertificate {
  try {
    createSecureContext({ cert, key });
    // OpenSSL would take a key of another type than the certificate's, and fail each handshake.
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) throw new Error("the key is another's");
    return { cert, key };
  } catch (error) {
    throw invalid("--http-cert and --http-key", `must be a certificate and its key, in PEM: ${messageOf(error)}`);
  }
}

/** Some clients offer HTTP/2 with each request. They are served without it, and so is an offer that has a body. */
function declinesUpgrade({ headers }: IncomingMessage): boolean {
  return (
    /\bh2c\b/i.test(headers.upgrade ?? "") || "transfer-encoding" in headers || Number(headers["content-length"]) > 0
  );
}

/** The HTTP port. It checks where a request is from and for, and hands it to a page, a site or the WebSocket. */
export class HttpServer {
  readonly #server: Server;
  /** Node.js forgets a connection that has switched protocols. */
  readonly #upgraded = new Set<Duplex>();
  readonly #incoming: IncomingConnections;
  #sockets: WebSocketServer | undefined;
  #isOnLoopback = true;

  constructor(private readonly parts: HttpParts) {
    const { handshakeMs, maxConnections } = parts.limits;
    // An upload takes as long as it takes.
    const options = {
      requestTimeout: 0,
      headersTimeout: handshakeMs,
      handshakeTimeout: handshakeMs,
      keepAlive: true,
      connectionsCheckingInterval: Math.ceil(handshakeMs / 4),
      shouldUpgradeCallback: (request: IncomingMessage) => !declinesUpgrade(request),
      maxHeaderSize: maxHeaderBytes,
    };
    const { tls } = parts;
    this.#server = tls ? createSecureServer({ ...options, ...checked(tls) }) : createServer(options);
    this.#incoming = new IncomingConnections(parts.target.dispatcher.preAuth.connections);
    this.#server.maxConnections = maxConnections;
    this.#server.on("connection", (socket) => this.#incoming.add(socket));
    this.#server.maxHeadersCount = 0;
    const listener = oneAtATime((request, response) => {
      lingerAfterAnswer(request, handshakeMs);
      this.#serve(request, response).catch((error: unknown) => sendError(response, this.#coded(error)));
    });
    // A site's server decides for itself whether it wants a body.
    this.#server.on("request", listener).on("checkContinue", listener);
    this.#server.on("upgrade", (request, socket, head) => {
      if (declinesUpgrade(request)) return this.#declineUpgrade(request, socket, head);
      this.#upgraded.add(socket.on("error", () => {}).once("close", () => this.#upgraded.delete(socket)));
      this.#upgrade(request, socket, head).catch((error: unknown) => refuseUpgrade(socket, this.#coded(error)));
    });
  }

  /** Returns the port. */
  async listen(host: string, port: number): Promise<number> {
    try {
      await once(this.#server.listen(port, host), "listening");
    } catch (error) {
      throw cannotListen(joinAddress(host, port), "--http-port", error as Error);
    }
    const bound = this.#server.address() as AddressInfo;
    this.#isOnLoopback = isLoopback(bound.address);
    return bound.port;
  }

  /** For new connections. One that is refused leaves the present one in use. */
  setCertificate(certificate: HttpCertificate): void {
    if (!this.parts.tls) throw failedPrecondition("the HTTP port was started without a certificate");
    (this.#server as SecureServer).setSecureContext(checked(certificate));
  }

  /** Gives callers a moment to take their last messages, then cuts them off. */
  async close(): Promise<void> {
    for (const socket of this.#sockets?.clients ?? []) socket.close(1001, "the node is stopping");
    const cut = (): void => {
      this.#server.closeAllConnections();
      for (const socket of this.#upgraded) socket.destroy();
    };
    const timer = setTimeout(cut, this.parts.limits.shutdownGraceMs / 4);
    await new Promise((resolve) => this.#server.close(resolve));
    clearTimeout(timer);
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const info = new RequestInfo(request, this.parts.policy);
    const site = this.parts.siteFor(request, info);
    this.#limitRequest(response, info, site !== undefined);
    if (site) return site.serve(response);
    if (request.headers.expect && request.httpVersion === "1.1") response.writeContinue();
    response.setHeader("x-content-type-options", "nosniff").setHeader("vary", "Origin");
    const {
      names: [first = "", ...names],
      query,
    } = partsOf(request.url ?? "");
    const page = this.parts.pageAt(first);
    // A port on loopback has no names but its own. One that is open to a network may have many.
    if (!page?.isPublic || this.#isOnLoopback) info.requireOwnHost();
    if (!page) throw isRpc(request) ? noSuchMethod(request.url ?? "") : noSuchPage;
    if (!page.isPublic) info.requireAllowedOrigin();
    if (request.headers.origin && info.hasAllowedOrigin && allowOrigin(request, response)) return;
    const lifetime = new AbortController();
    response.once("close", () => lifetime.abort(callerGone));
    await page.serve({ request, response, info, names, query, signal: lifetime.signal });
  }

  /** Counts an unauthenticated request against the pre-auth limit. Requests for a site have a limit of their own. */
  #limitRequest(response: ServerResponse, info: RequestInfo, isForSite: boolean): void {
    const { dispatcher } = this.parts.target;
    const { socket } = response.req;
    const isExempt = isForSite || (info.isSecure && dispatcher.knows(info.credentials()));
    if (isExempt) return void this.#incoming.of(socket)?.release();
    const release = dispatcher.preAuth.calls.enter(info.address, (reason) => {
      void sendError(response, reason).finally(() => setImmediate(() => socket.destroy()));
    });
    response.once("close", release);
  }

  async #upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { policy, target, limits } = this.parts;
    const info = new RequestInfo(request, policy);
    const site = this.parts.siteFor(request, info);
    const incoming = this.#incoming.of(socket);
    if (site) incoming?.release();
    if (site) return site.upgrade(socket, head);
    info.requireOwnHost();
    info.requireAllowedOrigin();
    // The official client's WebAssembly build leaves the path out.
    if (!/^\/+(api)?(\?|$)/.test(request.url ?? "")) throw notFound("the WebSocket is at /api");
    const [{ WebSocketServer }, { TunnelSocket }] = await Promise.all([import("ws"), import("./socket.js")]);
    this.#sockets ??= new WebSocketServer({ noServer: true, maxPayload: limits.maxAnonymousRequestBytes });
    this.#sockets.handleUpgrade(request, socket, head, (opened) => new TunnelSocket(opened, info, target, incoming));
  }

  /** For a Node.js without `shouldUpgradeCallback`. It has let go of the connection, so it gets it anew. */
  #declineUpgrade({ method, url, rawHeaders }: IncomingMessage, socket: Duplex, rest: Buffer): void {
    const lines = rawHeaders.map((name, index) =>
      index % 2 === 0 && !/^upgrade$/i.test(name) ? `${name}: ${rawHeaders[index + 1]}\r\n` : "",
    );
    socket.unshift(Buffer.concat([Buffer.from(`${method} ${url} HTTP/1.1\r\n${lines.join("")}\r\n`, "latin1"), rest]));
    this.#server.emit(this.parts.tls ? "secureConnection" : "connection", socket);
  }

  #coded(thrown: unknown): VoltError {
    const error = toVoltError(thrown);
    if (error.cause) this.parts.log.error({ err: error.cause }, "an HTTP request failed");
    return error;
  }
}

/** It does not resolve dots, as a URL would: "%2e%2e" must stay a name, which a page then refuses. */
export function partsOf(url: string): { names: string[]; query: URLSearchParams } {
  const [path = "", ...query] = url.split("?");
  try {
    return { names: path.split("/").slice(1).map(decodeURIComponent), query: new URLSearchParams(query.join("?")) };
  } catch {
    throw invalid("the path", "has a broken % escape");
  }
}

/** Lets the page read the answer. Returns true if the request asked only for that, and has been answered. */
function allowOrigin({ method, headers }: IncomingMessage, response: ServerResponse): boolean {
  response
    .setHeader("access-control-allow-origin", headers.origin ?? "")
    .setHeader("access-control-expose-headers", "*");
  if (method !== "OPTIONS") return false;
  response.writeHead(204, {
    "access-control-allow-methods": "GET, HEAD, POST, PUT",
    "access-control-allow-headers": headers["access-control-request-headers"] ?? "",
    "access-control-max-age": "600",
  });
  response.end();
  return true;
}
