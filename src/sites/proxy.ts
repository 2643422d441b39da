import {
  request as ask,
  type ClientRequest,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type ServerResponse,
} from "node:http";
import { type Duplex, pipeline } from "node:stream";
import { Code, invalid, VoltError } from "../errors.js";
import { splice } from "../rpc/stream-socket.js";
import type { Forwarder } from "./records.js";

/** What the proxy knows of who asks. */
export interface Asker {
  readonly address: string;
  readonly usesTls: boolean;
}

/** They are about one connection, and not the message. */
const hopHeaders = [
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
];
/** All that a site on a path of the node's own name may answer with. Many others, such as NEL, act for all of that name. */
const pathSiteHeaders =
  /^(accept-ranges|age|allow|cache-control|date|etag|expires|last-modified|link|location|referrer-policy|retry-after|server|vary|(access-control|connect|content|grpc|sec-websocket|x)-.*)$/;
/** Orders to a proxy in front of the node, which is not the site's to command. */
const proxyOrders = /^x-(accel-(?!buffering)|sendfile|lighttpd)/;
/** On the node's own name these are meant for the node, or for a proxy in front of it. */
const credentialHeaders = /^(authorization|cookie|volt-token)$/;
/** ".." in each way that some server reads as one. */
const parentSegment = /([/\\]|%2f|%5c)(\.|%2e){2}($|[/\\;#]|%2f|%5c)/i;
/** Without allow-same-origin, a page has an origin of its own, and cannot reach the console's. */
const sandbox = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads";

/** Passes one request to a site's server over a connection of its own, and streams both bodies. */
export class Passage {
  constructor(
    private readonly request: IncomingMessage,
    private readonly asker: Asker,
    private readonly forwarder: Forwarder,
    private readonly dial: () => Promise<Duplex>,
  ) {}

  async serve(response: ServerResponse): Promise<void> {
    const { request, forwarder } = this;
    // Relative links need the slash.
    if (forwarder.path && request.url?.split("?")[0] === forwarder.path)
      return void response
        .writeHead(308, { location: `${forwarder.path}/${request.url.slice(forwarder.path.length)}` })
        .end();
    const isChunked = request.headers["transfer-encoding"] !== undefined;
    const outgoing = await this.#ask(
      { connection: "close", ...(isChunked && { "transfer-encoding": "chunked" }) },
      response,
    );
    request.pipe(outgoing);
    const answer = await answerTo(outgoing, "response");
    response.writeHead(answer.statusCode ?? 502, this.#headersOf(answer)).flushHeaders();
    // If either breaks, so does the other.
    pipeline(answer, response, () => {});
  }

  async upgrade(socket: Duplex, head: Buffer): Promise<void> {
    const outgoing = await this.#ask({ connection: "upgrade", upgrade: this.request.headers.upgrade }, socket);
    outgoing.end();
    const answer = await answerTo(outgoing, "upgrade");
    const headers = Object.entries({
      ...this.#headersOf(answer),
      connection: "upgrade",
      upgrade: answer.headers.upgrade,
    });
    const lines = headers.flatMap(([name, values]) => [values ?? []].flat().map((value) => `${name}: ${value}\r\n`));
    socket.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join("")}\r\n`, "latin1");
    socket.unshift(head);
    void splice(socket, answer.socket);
  }

  /** The connection ends when `asking` does. */
  async #ask(extra: IncomingHttpHeaders, asking: ServerResponse | Duplex): Promise<ClientRequest> {
    const { request, asker, forwarder } = this;
    const { path: prefix, address, forwardHost, keepPath } = forwarder;
    if (keepPath && parentSegment.test(request.url?.split("?")[0] ?? ""))
      throw invalid("the path", 'must have no ".."');
    const {
      host,
      forwarded: _,
      ...given
    } = endToEnd(request.headers, (name) => !forwarder.domain && credentialHeaders.test(name));
    const headers = {
      ...{ ...given, ...extra, host: forwardHost ? host : address },
      ...{ "x-forwarded-for": asker.address, "x-forwarded-host": host, "x-forwarded-prefix": prefix },
      "x-forwarded-proto": asker.usesTls ? "https" : "http",
    };
    const connection = await this.dial();
    if (asking.destroyed) connection.destroy();
    asking.once("close", () => connection.destroy());
    const path = keepPath ? request.url : request.url?.slice(prefix.length).replace(/^(?!\/)/, "/");
    return ask({ method: request.method, path, headers, createConnection: () => connection });
  }

  #headersOf(answer: IncomingMessage): IncomingHttpHeaders {
    const { domain } = this.forwarder;
    const headers = endToEnd(
      answer.headers,
      (name) => proxyOrders.test(name) || (!domain && !pathSiteHeaders.test(name)),
    );
    if (domain) return headers;
    // A browser enforces each of several policies.
    const policies = [headers["content-security-policy"] ?? [], sandbox].flat();
    return {
      ...headers,
      "content-security-policy": policies.join(", "),
      "access-control-allow-origin": headers["access-control-allow-origin"] ?? "*",
    };
  }
}

function endToEnd(headers: IncomingHttpHeaders, isWithheld: (name: string) => boolean): IncomingHttpHeaders {
  // A body's length must stay, whatever the sender says, or the body would be read as another request.
  const named = (headers.connection ?? "")
    .toLowerCase()
    .split(/\s*,\s*/)
    .filter((name) => !["content-length", "host"].includes(name));
  return Object.fromEntries(
    Object.entries(headers).filter(
      ([name]) => !hopHeaders.includes(name) && !named.includes(name) && !isWithheld(name),
    ),
  );
}

function answerTo(outgoing: ClientRequest, wanted: "response" | "upgrade"): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const fail = (error?: unknown): void =>
      reject(
        error instanceof VoltError ? error : new VoltError(Code.Unavailable, "the site's server gave no proper answer"),
      );
    outgoing.on("error", fail).on("close", fail);
    if (wanted === "response") outgoing.on("response", resolve);
    else {
      outgoing
        .on("response", () => fail())
        .on("upgrade", (answer, socket, head) => {
          socket.unshift(head);
          resolve(answer);
        });
    }
  });
}
