import {
  type ClientRequest,
  request as httpRequest,
  type IncomingMessage,
  type InformationEvent,
  ServerResponse,
  validateHeaderValue,
} from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { invalid, systemCode, unavailable, VoltError } from "../../base/errors.js";
import { maxHeaderBytes } from "../../rpc/header-limit.js";
import { splice } from "../../rpc/stream-socket.js";
import { answerFields, type Field, headOf, requestFields, sandboxFields, withLengthLast, without } from "./headers.js";
import type { Forwarder } from "./records.js";

export interface ProxyClient {
  readonly address: string;
  readonly usesTls: boolean;
}

/** ".." in each way that some server reads as one. */
const parentSegment = /([/\\]|%2f|%5c)(\.|%2e){2}($|[/\\;#]|%2f|%5c)/i;

/** Passes one request to a site's server over a connection of its own, and streams both bodies. */
export class ProxiedRequest {
  constructor(
    private readonly request: IncomingMessage,
    private readonly client: ProxyClient,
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
    const { "transfer-encoding": codings, te = "" } = request.headers;
    const takesTrailers = /\btrailers\b/i.test(String(te));
    const hopFields: Field[] = [["Connection", takesTrailers ? "close, TE" : "close"]];
    if (takesTrailers) hopFields.push(["TE", "trailers"]);
    if (codings) hopFields.push(["Transfer-Encoding", codings]);
    const outgoing = await this.#sendHead(hopFields, response);
    request.once("end", () => outgoing.addTrailers(requestFields(request.rawTrailers, forwarder))).pipe(outgoing);
    // What is left of an upload is read and dropped, so that a client that sends all before it reads gets the answer.
    outgoing.once("close", () => request.unpipe(outgoing).resume());
    await this.#awaitAnswer(outgoing, response);
  }

  async upgrade(socket: Duplex, head: Buffer): Promise<void> {
    const hopFields: Field[] = [
      ["Connection", "upgrade"],
      ["Upgrade", this.request.headers.upgrade ?? ""],
    ];
    const outgoing = await this.#sendHead(hopFields, socket);
    await this.#awaitAnswer(outgoing.end(), lastResponseOn(socket, this.request), (answer, serverHead) => {
      const protocol = answer.headers.upgrade ?? "";
      validateHeaderValue("upgrade", protocol);
      const fields = [...this.#fieldsOf(answer.rawHeaders), ...sandboxFields(answer, this.forwarder)];
      socket.write(headOf(statusLineOf(answer), [...fields, ["Connection", "upgrade"], ["Upgrade", protocol]]));
      socket.unshift(head);
      answer.socket.unshift(serverHead);
      void splice(socket, answer.socket);
    });
  }

  /** Sends the request's head. The connection ends when `downstream` does. */
  async #sendHead(hopFields: readonly Field[], downstream: ServerResponse | Duplex): Promise<ClientRequest> {
    const { request, client, forwarder } = this;
    const { path: prefix, address, forwardHost, keepPath } = forwarder;
    if (keepPath && parentSegment.test(request.url?.split("?")[0] ?? ""))
      throw invalid("the path", 'must have no ".."');
    const { host = "", "transfer-encoding": codings } = request.headers;
    const given = requestFields(request.rawHeaders, forwarder);
    const fields: Field[] = [
      ["Host", forwardHost ? host : address],
      ...(codings ? given : without(given, "trailer")),
      ...hopFields,
      ["X-Forwarded-For", client.address],
      ["X-Forwarded-Host", host],
      ["X-Forwarded-Prefix", prefix],
      ["X-Forwarded-Proto", client.usesTls ? "https" : "http"],
    ];
    const connection = await this.dial();
    if (downstream.destroyed) connection.destroy();
    downstream.once("close", () => connection.destroy());
    const outgoing = httpRequest({
      method: request.method,
      path: keepPath ? request.url : request.url?.slice(prefix.length).replace(/^(?!\/)/, "/"),
      setHost: false,
      maxHeaderSize: maxHeaderBytes,
      // As lenient as a browser. The connection carries one answer, which is checked and framed anew.
      insecureHTTPParser: true,
      // Node.js flushes a head in the socket's default encoding.
      createConnection: () => connection.setDefaultEncoding("latin1"),
    }).on("error", () => {});
    outgoing.maxHeadersCount = 0;
    // A request without a body stays one.
    outgoing.useChunkedEncodingByDefault = false;
    for (const [name, value] of withLengthLast(fields)) outgoing.appendHeader(name, value);
    outgoing.flushHeaders();
    return outgoing;
  }

  /** Resolves once the final answer's head is passed on. After that, a failure closes the client's connection. */
  #awaitAnswer(
    outgoing: ClientRequest,
    response: ServerResponse,
    onUpgrade?: (answer: IncomingMessage, head: Buffer) => void,
  ): Promise<void> {
    return new Promise((resolve, reject) => {
      const fail = (error?: unknown): void => reject(badAnswer(error));
      const attempt = (step: () => void): void => {
        try {
          if (!outgoing.destroyed) step();
        } catch (error) {
          fail(error);
          outgoing.destroy();
        }
      };
      outgoing.on("error", fail).on("close", fail);
      outgoing.on("information", (interim) => attempt(() => this.#passInterim(interim, response)));
      outgoing.on("response", (answer) => attempt(() => resolve(this.#passAnswer(answer, response))));
      if (onUpgrade) outgoing.on("upgrade", (answer, _socket, head) => attempt(() => resolve(onUpgrade(answer, head))));
    });
  }

  #passInterim(interim: InformationEvent, response: ServerResponse): void {
    const { httpVersion, socket } = this.request;
    // Interim answers have no backpressure, so a client that does not read them gets no more.
    if (httpVersion === "1.0" || socket.writableLength > maxHeaderBytes) return;
    if (interim.statusCode === 100) response.writeContinue();
    else socket.write(headOf(statusLineOf(interim), this.#fieldsOf(interim.rawHeaders)));
  }

  #passAnswer(answer: IncomingMessage, response: ServerResponse): void {
    const { method, httpVersion, socket } = this.request;
    const { statusCode = 0, statusMessage, headers } = answer;
    statusLineOf(answer);
    const codings = headers["transfer-encoding"];
    const hasBody = method !== "HEAD" && statusCode !== 204 && statusCode !== 304;
    const hasLength = codings === undefined && "content-length" in headers;
    const isChunked = hasBody && !hasLength && httpVersion !== "1.0";
    let fields = [...this.#fieldsOf(answer.rawHeaders), ...sandboxFields(answer, this.forwarder)];
    if (!hasLength) fields = without(fields, "content-length");
    if (isChunked) fields.push(["Transfer-Encoding", chunkedAfter(codings)]);
    else fields = without(fields, "trailer");
    response.writeHead(statusCode, statusMessage, withLengthLast(fields).flat());
    // This sends the head at once. flushHeaders would encode it as UTF-8.
    response.write(Buffer.alloc(0));

    const cutOff = (): void => {
      // Where only the connection's end marks the body's, a plain close would pass for that. TLS cannot be reset.
      if (!isChunked && !hasLength && !("encrypted" in socket) && !socket.destroyed) socket.resetAndDestroy();
      response.destroy();
    };
    answer.on("error", cutOff).pipe(response, { end: false });
    answer.once("end", () => {
      try {
        response.addTrailers(this.#fieldsOf(answer.rawTrailers));
        response.end();
      } catch {
        cutOff();
      }
    });
  }

  #fieldsOf(raw: readonly string[]): Field[] {
    const siteOrigin = `${this.client.usesTls ? "https" : "http"}://${this.request.headers.host}`;
    return answerFields(raw, this.forwarder, siteOrigin);
  }
}

/** Node.js gives a request to switch protocols no response object, and the server may refuse to switch. */
function lastResponseOn(socket: Duplex, request: IncomingMessage): ServerResponse {
  const response = new ServerResponse(request);
  response.shouldKeepAlive = false;
  response.assignSocket(socket as Socket);
  socket.on("drain", () => response.emit("drain"));
  return response.once("finish", () => socket.end(() => socket.destroy()));
}

/** Throws if it cannot be sent. */
function statusLineOf({ statusCode = 0, statusMessage = "" }: IncomingMessage | InformationEvent): string {
  if (statusCode < 100) throw new RangeError("no such status");
  validateHeaderValue("status", statusMessage);
  return `${statusCode} ${statusMessage}`;
}

/** Node.js takes off only the chunks, so any other transfer coding is still on the body. */
function chunkedAfter(codings = ""): string {
  const others = codings.match(/[\w-]+/g)?.filter((coding) => !/^(chunked|identity)$/i.test(coding)) ?? [];
  return [...others, "chunked"].join(", ");
}

function badAnswer(error: unknown): VoltError {
  if (error instanceof VoltError) return error;
  return unavailable(
    systemCode(error) === "HPE_HEADER_OVERFLOW"
      ? `the site's server answered with more than ${maxHeaderBytes / 1024} KiB of headers`
      : "the site's server gave no proper answer",
  );
}
