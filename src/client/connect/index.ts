// voltmesh/connect: Connect's clients, on a node's connections.
import { Code as ConnectCode, ConnectError, type Interceptor, type Transport } from "@connectrpc/connect";
import {
  encodeEnvelope,
  type UniversalClientRequest,
  type UniversalClientResponse,
} from "@connectrpc/connect/protocol";
import { createTransport } from "@connectrpc/connect/protocol-grpc";
import { onAbort } from "../../base/async/abort.js";
import { asBuffer } from "../../base/buffers.js";
import { messageOf, VoltError } from "../../base/errors.js";
import { defaultLimits, envelopeBytes } from "../../base/limits.js";
import type { RawStream } from "../../rpc/exchange.js";
import { MessageReader } from "../../rpc/grpc-frames.js";
import type { Metadata } from "../../rpc/metadata.js";
import type { ClientConfig } from "../config.js";
import { Router, type RouterOptions } from "../routing/router.js";

export interface TransportOptions extends RouterOptions {
  readonly interceptors?: Interceptor[] | undefined;
}

export interface VoltTransport extends Transport {
  /** Cancels the open calls. */
  close(): void;
}

const baseUrl = "https://voltmesh.invalid";
const maxBytes = defaultLimits.maxContentBytes + 2 * envelopeBytes;

/** Lets Connect's clients call a node's own APIs and the servers behind it. It takes a configuration, or its path. */
export async function openTransport(
  config: ClientConfig | string,
  options: TransportOptions = {},
): Promise<VoltTransport> {
  const router = await Router.open(config, options);
  const transport = createTransport({
    httpClient: (request) => send(router, request),
    baseUrl,
    useBinaryFormat: true,
    interceptors: options.interceptors ?? [],
    acceptCompression: [],
    sendCompression: null,
    compressMinBytes: 0,
    readMaxBytes: maxBytes,
    writeMaxBytes: maxBytes,
  });
  return { ...transport, close: () => router.close() };
}

/** One call, as the HTTP exchange that Connect's own gRPC protocol expects. */
function send(router: Router, request: UniversalClientRequest): Promise<UniversalClientResponse> {
  const { url, header, signal = new AbortController().signal } = request;
  const trailer = new Headers();
  const errorFor = (error: unknown): ConnectError => {
    if (signal.aborted) return ConnectError.from(signal.reason, ConnectCode.Canceled);
    return error instanceof VoltError
      ? new ConnectError(messageOf(error), error.code as number)
      : ConnectError.from(error);
  };

  return new Promise((resolve, reject) => {
    let requestFailure: unknown;
    const respond = (headers: Headers): void => resolve({ status: 200, header: headers, body: responses(), trailer });
    const opening = router.call(url.slice(baseUrl.length), signal, {
      metadata: Object.fromEntries(header),
      onHeaders: (headers) => respond(addAll(new Headers(), headers)),
      onTrailers: (trailers) => respond(addAll(trailer, trailers)),
    });
    const first = opening.then((stream) => {
      onAbort(signal, () => stream.cancel());
      passRequests(request, stream).catch((error: unknown) => {
        requestFailure = error;
        stream.cancel();
      });
      return stream.read();
    });
    // A Volt tunnel to an old node has no headers.
    first.then(
      () => respond(new Headers({ "content-type": "application/grpc" })),
      (error: unknown) => reject(errorFor(requestFailure ?? error)),
    );

    async function* responses(): AsyncIterable<Uint8Array> {
      const stream = await opening;
      try {
        for (let message = await first; message; message = await stream.read()) yield encodeEnvelope(0, message);
        trailer.set("grpc-status", "0");
      } catch (error) {
        // Connect reads a status itself, with its details.
        if (!Number(trailer.get("grpc-status"))) throw errorFor(requestFailure ?? error);
      } finally {
        stream.cancel();
      }
    }
  });
}

async function passRequests({ body }: UniversalClientRequest, stream: RawStream): Promise<void> {
  const reader = new MessageReader(maxBytes, (message) => stream.post(message));
  for await (const chunk of body ?? []) {
    reader.add(asBuffer(chunk));
    // Why the call has ended is among its responses.
    try {
      await stream.ready();
    } catch {
      return;
    }
  }
  stream.end();
}

function addAll(headers: Headers, metadata: Metadata): Headers {
  for (const [key, values] of Object.entries(metadata)) for (const value of [values].flat()) headers.append(key, value);
  return headers;
}
