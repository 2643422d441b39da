// Everything that reaches into grpc-js's private fields is here. test/transports/internals.test.ts
// fails when an upgrade moves one.
import type { SecureServerOptions, ServerHttp2Stream } from "node:http2";
import type { SecureContextOptions } from "node:tls";
import { ServerCredentials, type ServerInterceptingCallInterface } from "@grpc/grpc-js";

interface BaseCall {
  readonly stream: ServerHttp2Stream;
  readonly decoder: { maxReadMessageLength: number };
  maxReceiveMessageSize: number;
}

/** The HTTP/2 stream under the first interceptor's call. */
export function http2StreamOf(call: ServerInterceptingCallInterface): ServerHttp2Stream {
  return (call as unknown as BaseCall).stream;
}

/** grpc-js has one limit for the whole server. This sets it for one call, before anything is read. */
export function limitMessageSize(call: ServerInterceptingCallInterface, maxBytes: number): void {
  const base = call as unknown as BaseCall;
  base.decoder.maxReadMessageLength = maxBytes;
  base.maxReceiveMessageSize = maxBytes;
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
