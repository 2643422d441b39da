// Everything that reaches into the private fields of grpc-js or Node.js is here. test/transports/internals.test.ts
// fails when an upgrade moves one.
import type { Http2SecureServer, SecureServerOptions, ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { Duplex } from "node:stream";
import type { SecureContextOptions } from "node:tls";
import { type Server, ServerCredentials, type ServerInterceptingCallInterface } from "@grpc/grpc-js";

interface BaseCall {
  readonly stream: ServerHttp2Stream;
  readonly decoder: { maxReadMessageLength: number };
  maxReceiveMessageSize: number;
}

const tooLarge = /^Received message [^;]*larger[^;]*$/;

/** The HTTP/2 stream under the first interceptor's call. */
export function http2StreamOf(call: ServerInterceptingCallInterface): ServerHttp2Stream {
  return (call as unknown as BaseCall).stream;
}

/** grpc-js has one limit for the whole server. This sets it for one call, before anything is read. */
export function limitMessageSize(call: ServerInterceptingCallInterface, maxBytes: number, advice: string): void {
  const base = call as unknown as BaseCall;
  base.decoder.maxReadMessageLength = maxBytes;
  base.maxReceiveMessageSize = maxBytes;
  if (!advice) return;
  // grpc-js sends this refusal itself.
  const send = call.sendStatus.bind(call);
  call.sendStatus = (status) =>
    send(tooLarge.test(status.details) ? { ...status, details: `${status.details}; ${advice}` } : status);
}

/** The HTTP/2 servers behind a server's ports and connection injectors. */
export function http2ServersOf(server: Server): Iterable<Http2SecureServer> {
  return (server as unknown as { http2Servers: Map<Http2SecureServer, unknown> }).http2Servers.keys();
}

/** The stream that was injected, if the session runs over one. */
export function injectedStreamOf({ socket }: ServerHttp2Session): Duplex | undefined {
  return (socket as unknown as { _handle?: { _parentWrap?: { stream?: Duplex } } })._handle?._parentWrap?.stream;
}

/** `createSsl` can neither make a client certificate optional nor set HTTP/2 options. */
export class TlsCredentials extends ServerCredentials {
  constructor(context: SecureContextOptions, options: SecureServerOptions) {
    super({ ...options, requestCert: true, rejectUnauthorized: false }, context);
  }

  override _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}
