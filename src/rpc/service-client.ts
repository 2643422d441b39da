import type { DescMessage, DescMethod, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { onAbort } from "../base/async/abort.js";
import { Code, peerError, VoltError } from "../base/errors.js";
import { decode, encode, statusField, statusOf } from "./codec.js";
import type { ClientStream } from "./exchange.js";
import type { MetadataHandlers } from "./metadata.js";

export interface CallOptions {
  /** Cancels the call. */
  readonly signal?: AbortSignal | undefined;
}

/** Opens a call of one method, directly or through a tunnel. */
export type OpenCall = (
  method: DescMethod,
  signal?: AbortSignal,
  handlers?: MetadataHandlers,
) => Promise<ClientStream<Uint8Array, Uint8Array>>;

/** A two-way stream of a method's messages. Read it to its end, or cancel it. */
export type Stream<I extends DescMessage, O extends DescMessage> = ClientStream<MessageShape<O>, MessageInitShape<I>>;

/** A service's methods as functions. A failure, in gRPC's status or in a response's, is thrown as a VoltError. */
export type ServiceClient<S extends DescService> = {
  readonly [Name in keyof S["method"]]: S["method"][Name] extends {
    methodKind: infer Kind;
    input: infer I extends DescMessage;
    output: infer O extends DescMessage;
  }
    ? Kind extends "unary"
      ? (request: MessageInitShape<I>, options?: CallOptions) => Promise<MessageShape<O>>
      : Kind extends "server_streaming"
        ? (request: MessageInitShape<I>, options?: CallOptions) => AsyncIterable<MessageShape<O>>
        : (options?: CallOptions) => Promise<Stream<I, O>>
    : never;
};

type AnyStream = Stream<DescMessage, DescMessage>;
type Request = MessageInitShape<DescMessage>;

export function serviceClient<S extends DescService>(service: S, open: OpenCall): ServiceClient<S> {
  return Object.fromEntries(
    service.methods.map((method) => [method.localName, functionFor(method, open)]),
  ) as ServiceClient<S>;
}

function functionFor(method: DescMethod, open: OpenCall): unknown {
  async function stream({ signal }: CallOptions = {}): Promise<AnyStream> {
    if (signal?.aborted) throw cancelledBy(signal);
    try {
      return streamOf(method, await open(method, signal), signal);
    } catch (error) {
      throw signal?.aborted ? cancelledBy(signal) : error;
    }
  }

  async function* responses(request: Request, options?: CallOptions): AsyncIterable<unknown> {
    const call = await stream(options);
    try {
      call.post(request);
      call.end();
      for (let response = await call.read(); response; response = await call.read()) yield response;
    } finally {
      call.cancel();
    }
  }

  async function unary(request: Request, options?: CallOptions): Promise<unknown> {
    let answer: unknown;
    for await (const response of responses(request, options)) answer = response;
    if (!answer) throw new VoltError(Code.Internal, `${method.name} ended with no response`);
    return answer;
  }

  return method.methodKind === "unary" ? unary : method.methodKind === "server_streaming" ? responses : stream;
}

/** A call of encoded messages, as one of the method's own. */
export function streamOf(
  method: DescMethod,
  raw: ClientStream<Uint8Array, Uint8Array>,
  signal: AbortSignal | undefined,
): AnyStream {
  const field = statusField(method.output);
  const stopListening = signal && onAbort(signal, () => raw.cancel(cancelledBy(signal)));
  function cancel(reason?: VoltError): void {
    stopListening?.();
    raw.cancel(reason);
  }
  return {
    async read() {
      try {
        const bytes = await raw.read();
        if (!bytes) stopListening?.();
        const response = bytes && decode(method.output, bytes);
        const status = response && field && statusOf(field, response);
        if (status?.code || status?.message) throw peerError(status.code, status.message);
        return response;
      } catch (thrown) {
        const error =
          thrown instanceof VoltError
            ? thrown
            : new VoltError(Code.Internal, `the answer is not a ${method.output.name}`);
        cancel(error);
        throw error;
      }
    },
    post: (message) => raw.post(encode(method.input, message)),
    ready: () => raw.ready(),
    get congested() {
      return raw.congested;
    },
    end: () => raw.end(),
    cancel,
  };
}

export function cancelledBy({ reason }: AbortSignal): VoltError {
  if (reason instanceof VoltError) return reason;
  const timedOut = (reason as Error | undefined)?.name === "TimeoutError";
  return timedOut
    ? new VoltError(Code.DeadlineExceeded, "the call took too long")
    : new VoltError(Code.Cancelled, "the call was cancelled");
}
