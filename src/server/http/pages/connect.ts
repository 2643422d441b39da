import type { DescMethod, Message } from "@bufbuild/protobuf";
import {
  ConnectError,
  createConnectRouter,
  createContextKey,
  createContextValues,
  type HandlerContext,
} from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import {
  compressionBrotli,
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import { Code, toVoltError, VoltError } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import type { Core } from "../../../core/core.js";
import { LoginAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { messagesOf } from "../../../rpc/exchange.js";
import { methodPath, type Route } from "../../../rpc/route.js";
import { type OpenCall, streamOf } from "../../../rpc/service-client.js";
import { noSuchMethod } from "../rpc-errors.js";
import type { PageRequest } from "../server.js";
import { withText } from "./grpc-web-text.js";
import { InProcessClient } from "./in-process-client.js";

const openKey = createContextKey<OpenCall | undefined>(undefined);

/** The Connect and gRPC-Web protocols. The library does their framing, and each call then goes to the dispatcher. */
export class ConnectProtocol {
  readonly #routes: Map<string, Route>;
  readonly #handlers = new Map<string, UniversalHandler>();

  constructor(private readonly parts: Pick<Core, "dispatcher" | "limits">) {
    this.#routes = new Map(parts.dispatcher.routes.map((route) => [methodPath(route.method), route]));
  }

  async serve({ request, response, info }: PageRequest): Promise<void> {
    const { dispatcher, limits } = this.parts;
    const path = request.url?.split("?")[0] ?? "";
    const route = this.#routes.get(path);
    if (!route) throw noSuchMethod(path);
    if (route.method.parent === LoginAPI) info.requireSecure("logging in");
    const credentials = info.credentials();
    // The library reads a whole message before the dispatcher sees the caller.
    const isKnown = dispatcher.knows(credentials);
    if (!isKnown) request.setTimeout(limits.handshakeMs);
    // JSON has bytes in base64.
    const maxBytes = isKnown
      ? Math.ceil(((route.maxRequestBytes ?? limits.maxRequestBytes) * 4) / 3)
      : limits.maxAnonymousRequestBytes;
    const client = new InProcessClient(this.parts, credentials);
    let isDispatched = false;
    const values = createContextValues().set(openKey, (method) => {
      isDispatched = true;
      return client.open(method);
    });
    const universal = universalRequestFromNodeRequest(request, response, undefined, values);
    // Or a refusal midway would close the connection before the error is sent.
    const body = request.iterator({ destroyOnReturn: false });
    // Or the library would refuse two-way streams, which work here for a client that can use them.
    const answer = await withText(this.#handlerOf(route.method, maxBytes))({ ...universal, httpVersion: "2.0", body });
    // The library's own refusal of a large message does not say which limit to raise.
    if (answer.status === 429 && !isDispatched)
      throw overLimit(
        "the request is too large",
        limits,
        isKnown ? (route.sizeLimit ?? "maxRequestBytes") : "maxAnonymousRequestBytes",
      );
    await universalResponseToNodeResponse(answer, response).catch(() => response.destroy());
  }

  #handlerOf(method: DescMethod, readMaxBytes: number): UniversalHandler {
    const key = `${methodPath(method)} ${readMaxBytes}`;
    const options = { grpc: false, readMaxBytes, acceptCompression: [compressionGzip, compressionBrotli] };
    const handler =
      this.#handlers.get(key) ??
      (createConnectRouter(options).rpc(method as never, implementationOf(method) as never)
        .handlers[0] as UniversalHandler);
    this.#handlers.set(key, handler);
    return handler;
  }
}

function implementationOf(method: DescMethod): unknown {
  if (method.methodKind === "bidi_streaming")
    return (requests: AsyncIterable<Message>, context: HandlerContext) => call(method, requests, context);
  if (method.methodKind === "server_streaming")
    return (request: Message, context: HandlerContext) => call(method, [request], context);
  return async (request: Message, context: HandlerContext) => {
    let answer: Message | undefined;
    for await (const response of call(method, [request], context)) answer = response;
    return answer;
  };
}

async function* call(
  method: DescMethod,
  requests: Iterable<Message> | AsyncIterable<Message>,
  context: HandlerContext,
): AsyncIterable<Message> {
  const open = context.values.get(openKey) as OpenCall;
  const stream = streamOf(method, await open(method), context.signal);
  async function send(): Promise<void> {
    for await (const request of requests) {
      stream.post(request);
      // Why the call has ended is among its responses.
      try {
        await stream.ready();
      } catch {
        return;
      }
    }
    stream.end();
  }
  send().catch((error: unknown) => {
    const { code, rawMessage } = ConnectError.from(error, Code.Cancelled as number);
    stream.cancel(new VoltError(code as number, rawMessage));
  });
  try {
    yield* messagesOf(stream);
  } catch (error) {
    const { message, code } =
      context.signal.reason instanceof ConnectError
        ? { ...context.signal.reason, message: context.signal.reason.rawMessage }
        : toVoltError(error);
    throw new ConnectError(message, code as number);
  } finally {
    stream.cancel();
  }
}
