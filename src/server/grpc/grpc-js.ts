// All that reaches into the private parts of grpc-js or Node.js. The tests of this folder fail if an upgrade moves one.

import type {
  Http2SecureServer,
  IncomingHttpHeaders,
  SecureServerOptions,
  ServerHttp2Session,
  ServerHttp2Stream,
} from "node:http2";
import type { Duplex } from "node:stream";
import type { SecureContextOptions } from "node:tls";
import type { Metadata as GrpcMetadata } from "@grpc/grpc-js";
import { Server, ServerCredentials, ServerInterceptingCall, type ServerInterceptingCallInterface } from "@grpc/grpc-js";
import { maxTimerMs } from "../../base/limits.js";
import type { Metadata } from "../../rpc/metadata.js";

/** A call of grpc-js below its stream classes, which write one message at a time and wait for a half-close. */
export type RawCall = ServerInterceptingCallInterface;

interface PrivateCall {
  readonly decoder: { maxReadMessageLength: number; readonly readState: number; readonly readMessageRemaining: number };
  readonly incomingEncoding: string;
  maxReceiveMessageSize: number;
  handleDataFrame(data: Buffer): void;
  serializeMessage(message: Buffer): Buffer;
}

interface PrivateServer {
  handlers: { get(path: string): object };
  readonly http2Servers: Map<Http2SecureServer, unknown>;
}

const timeoutUnitsMs: Partial<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000 };
const completeOptions = { waitForTrailers: true, sendDate: false, endStream: false };
const readAheadBytes = 2048;
const messageHeaderBytes = 5;
const unchanged = (bytes: Buffer): Buffer => bytes;

/** `createSsl` can neither make a client certificate optional nor set HTTP/2 options. */
export class TlsCredentials extends ServerCredentials {
  constructor(context: SecureContextOptions, options: SecureServerOptions) {
    super({ ...options, requestCert: true, rejectUnauthorized: false }, context);
  }

  override _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}

/** A grpc-js server that is given its connections, and hands over each call with its messages undecoded. */
export class GrpcJsServer {
  /** For the events of connections, which grpc-js does not report. */
  readonly http2: Http2SecureServer;
  readonly inject: (socket: Duplex) => void;
  readonly #server: Server;
  readonly #onStream: (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => void;
  #opened: RawCall | undefined;

  constructor(credentials: ServerCredentials) {
    const takeOver = (_method: unknown, call: RawCall): ServerInterceptingCall => {
      this.#opened = call;
      // grpc-js starts the call that is returned, which does nothing.
      return new ServerInterceptingCall(call, { start: () => {} });
    };
    this.#server = new Server({ "grpc.enable_channelz": 0, interceptors: [takeOver] });
    this.inject = this.#server.createConnectionInjector(credentials).injectConnection;
    const inner = this.#server as unknown as PrivateServer;
    // The dispatcher knows the methods, and answers for an unknown one as it does on every transport.
    inner.handlers = { get: (path) => ({ path, type: "bidi", serialize: unchanged, deserialize: unchanged }) };
    [this.http2] = [...inner.http2Servers.keys()] as [Http2SecureServer];
    [this.#onStream] = this.http2.listeners("stream") as [GrpcJsServer["open"]];
    this.http2.removeAllListeners("stream");
  }

  /** Undefined if the stream has gone already, or is no gRPC call and has been refused. */
  open(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): RawCall | undefined {
    // grpc-js would throw when it refused such a stream.
    if (stream.destroyed || stream.closed) return undefined;
    stream.respond = respondQuickly;
    this.#onStream(stream, headersFor(headers));
    const call = this.#opened;
    this.#opened = undefined;
    if (call) limitReadAhead(call, stream);
    return call;
  }

  close(): void {
    this.#server.forceShutdown();
  }
}

/** Node.js adds its defaults to a copy of grpc-js's options, which V8 does slowly. gRPC has no use for a Date header. */
function respondQuickly(
  this: ServerHttp2Stream,
  ...[headers, options]: Parameters<ServerHttp2Stream["respond"]>
): void {
  const { respond } = Object.getPrototypeOf(this) as ServerHttp2Stream;
  respond.call(this, headers, options?.waitForTrailers ? completeOptions : options);
}

/** Only those that grpc-js acts on. It would print any other that is not ASCII to stderr, and that may be a token. */
function headersFor(given: IncomingHttpHeaders): IncomingHttpHeaders {
  const headers: IncomingHttpHeaders = { ":path": given[":path"] ?? "" };
  for (const name of ["content-type", "grpc-encoding", "grpc-timeout"])
    if (given[name] !== undefined) headers[name] = String(given[name]).replace(/[^ -~]/g, "?");
  // grpc-js keeps a deadline in 32 bits, so a later one would pass at once.
  const [, count, unit = ""] = /(\d{1,8})\s*([HMS])/.exec(String(headers["grpc-timeout"])) ?? [];
  if (Number(count) * (timeoutUnitsMs[unit] ?? 0) > maxTimerMs) delete headers["grpc-timeout"];
  return headers;
}

/** grpc-js unpacks and decompresses all of a frame's messages at once, and there may be thousands. It gets a few. */
function limitReadAhead(call: RawCall, stream: ServerHttp2Stream): void {
  const inner = call as unknown as PrivateCall;
  const { handleDataFrame, decoder } = inner;
  const aheadBytes = inner.incomingEncoding === "identity" ? readAheadBytes : messageHeaderBytes;
  function handleSlowly(data: Buffer): void {
    for (let start = 0; start < data.length && !stream.destroyed; ) {
      // It pauses the stream until its messages have been read.
      if (stream.isPaused()) return void stream.unshift(data.subarray(start));
      const end = start + decoder.readMessageRemaining + aheadBytes;
      handleDataFrame.call(inner, data.subarray(start, end));
      start = end;
    }
  }
  // V8 puts a function literal that is assigned to a property in its old generation, which would keep each call in memory.
  inner.handleDataFrame = handleSlowly;
}

/** The message as grpc-js would write it. The caller may join such bytes, for `sendFramed`. */
export function frame(call: RawCall, message: Buffer): Buffer {
  return (Object.getPrototypeOf(call) as PrivateCall).serializeMessage.call(call, message);
}

export function sendFramed(call: RawCall, frames: Buffer, onSent: () => void): void {
  (call as unknown as PrivateCall).serializeMessage = unchanged;
  call.sendMessage(frames, onSent);
}

/** Metadata that grpc-js sends as it is. Its own class would drop or split values that other servers send. */
export function verbatim(metadata: Metadata): GrpcMetadata {
  const wrapper = { toHttp2Headers: () => metadata, clone: () => wrapper };
  return wrapper as unknown as GrpcMetadata;
}

/** grpc-js has one limit for a whole server. This sets it for one call, before anything is read. */
export function limitMessageSize(call: RawCall, maxBytes: number): void {
  const inner = call as unknown as PrivateCall;
  inner.decoder.maxReadMessageLength = maxBytes;
  inner.maxReceiveMessageSize = maxBytes;
}

/** grpc-js takes a request that breaks off inside a message for a clean end. */
export function isInsideMessage(call: RawCall): boolean {
  return (call as unknown as PrivateCall).decoder.readState !== 0;
}

/** The stream that a session's TLS runs over, if it was given one. */
export function streamUnder({ socket }: ServerHttp2Session): Duplex | undefined {
  return (socket as unknown as { _handle?: { _parentWrap?: { stream?: Duplex } } })._handle?._parentWrap?.stream;
}
