import type {
  DescMessage,
  DescMethod,
  DescMethodBiDiStreaming,
  DescMethodServerStreaming,
  DescMethodUnary,
  MessageInitShape,
  MessageShape,
} from "@bufbuild/protobuf";
import type { FileDescriptorProto } from "@bufbuild/protobuf/wkt";
import type { VoltError } from "../base/errors.js";
import type { Limits } from "../base/limits.js";
import type { Credentials, Duplex, Exchange } from "./exchange.js";
import type { Metadata } from "./metadata.js";

/** One action on a resource, and on all below it. */
export interface Scope {
  readonly resourceId: string;
  readonly action: string;
}

/** Whoever is behind a live session. */
export interface Caller {
  readonly sessionId: string;
  /** The DID, which is also the home folder's id. Empty for a session with only a key. */
  readonly identityId: string;
  /** What rules and ownership know the caller by: the DID, or else the session id. */
  readonly principal: string;
  /** False for the owner's own session too, if that has scopes. */
  readonly isOwner: boolean;
  /** Set for a narrowed session, which may do only what each of these lists has. */
  readonly scopes?: readonly (readonly Scope[])[] | undefined;
  /** Empty through a relay. */
  readonly address: string;
  readonly relayed: boolean;
}

/** What a caller needs before a handler runs. Rights on single resources are the handler's to check. */
export type Access =
  | "anyone"
  | "session"
  /** A session that holds `volt:api-call` for this privilege. */
  | { readonly privilege: string }
  /** A session, unless the function allows this unauthenticated caller. It may throw a refusal of its own. */
  | { readonly sessionUnless: (credentials: Credentials) => boolean };

type CallerUnder<A extends Access> = A extends "anyone" | { sessionUnless: unknown } ? Caller | undefined : Caller;

/** What every handler is told. */
export interface Call<C = Caller> {
  readonly caller: C;
  readonly credentials: Credentials;
  /** Undefined on a transport that has none. */
  readonly metadata?: Metadata | undefined;
  /** The name of the service behind the node that the call is for, once its handler knows. */
  serviceName?: string;
  /** Aborted, with a VoltError, when the call is cancelled or stopped, and when a streaming call ends. */
  readonly signal: AbortSignal;
  /** A unary handler sets it if its response depends on this object alone. The response is then encoded only once. */
  responseKey?: object;
  /** Ends the call with this error. */
  abort(reason: VoltError): void;
  /** Runs `check` again whenever access changes, and ends the call with whatever it throws. */
  hold(check: () => void): void;
}

/** What a streaming handler is told. */
export interface StreamCall<I extends DescMessage, O extends DescMessage, C = Caller>
  extends Call<C>,
    Duplex<MessageShape<I>, MessageInitShape<O>> {
  /** Whether `ready` would wait. */
  readonly congested: boolean;
  /** `maxBytes` lowers the limit to maxAnonymousRequestBytes, for this one message. */
  read(maxBytes?: number): Promise<MessageShape<I> | undefined>;
  /** Puts one message back, for the next `read`. */
  unread(message: MessageShape<I>): void;
  /** As `post`, for a message that many calls are sent. It is encoded once for each `key`. */
  postShared(key: object, message: MessageInitShape<O>): void;
  /** Posts a message, then waits while the reader is slow. */
  send(message: MessageInitShape<O>): Promise<void>;
}

/** A call of any method. */
export type AnyCall = StreamCall<DescMessage, DescMessage, Caller | undefined>;

interface RouteOptions<A extends Access> {
  readonly access: A;
  /** Overrides the usual limit on one request, by way of the limit that `sizeLimit` names. */
  readonly maxRequestBytes?: number;
  readonly sizeLimit?: keyof Limits;
  /** Ends the refusal of a request that is too large. */
  readonly sizeAdvice?: string;
  /** It reaches a service behind the node, so it is offered even where the node's own API is not. */
  readonly isService?: boolean;
  /** It asks the policy about a resource for all that it does, so a token with scopes may call it. */
  readonly allowsNarrowed?: boolean;
  /** It goes on after its caller's half-close, until the caller needs its slot for another stream. */
  readonly isSubscription?: boolean;
}

/** A method, the access that it needs, and its handler. */
export interface Route extends RouteOptions<Access> {
  readonly method: DescMethod;
  /** Its handler gets the exchange in place of a request, and gives an `Outcome`. */
  readonly isOpaque?: boolean;
  run(call: AnyCall, request: unknown): unknown;
}

/** How a call ended that has been sent to a server behind the node. */
export interface Outcome {
  readonly error: VoltError | undefined;
  readonly trailers: Metadata | undefined;
}

/** Who is asking about the services behind the node. */
export type Asker = Pick<Call, "credentials" | "metadata">;

/** The gRPC servers behind the node, whose methods come and go. The node's own routes are always tried first. */
export interface ExposedRoutes {
  /** The full names of all their APIs. */
  readonly apis: string[];
  routeAt(path: string): Route | undefined;
  /** For reflection: the services that this caller may use. */
  describe(asker: Asker): { readonly apis: readonly string[]; readonly files: readonly FileDescriptorProto[] }[];
  /** Undefined unless the caller may use a service with that API. */
  isServing(api: string, asker: Asker): boolean | undefined;
}

export function allowNarrowed(routes: readonly Route[]): Route[] {
  return routes.map((route) => ({ allowsNarrowed: true, ...route }));
}

export function methodPath(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

export function unary<I extends DescMessage, O extends DescMessage, A extends Access>(
  method: DescMethodUnary<I, O>,
  options: RouteOptions<A>,
  handler: (request: MessageShape<I>, call: Call<CallerUnder<A>>) => MessageInitShape<O> | Promise<MessageInitShape<O>>,
): Route {
  return { ...options, method, run: (call, request) => handler(request as never, call as never) };
}

export function serverStream<I extends DescMessage, O extends DescMessage, A extends Access>(
  method: DescMethodServerStreaming<I, O>,
  options: RouteOptions<A>,
  handler: (request: MessageShape<I>, call: StreamCall<I, O, CallerUnder<A>>) => Promise<void>,
): Route {
  return { ...options, method, run: (call, request) => handler(request as never, call as never) };
}

export function bidiStream<I extends DescMessage, O extends DescMessage, A extends Access>(
  method: DescMethodBiDiStreaming<I, O>,
  options: RouteOptions<A>,
  handler: (call: StreamCall<I, O, CallerUnder<A>>) => Promise<void>,
): Route {
  return { ...options, method, run: (call) => handler(call as never) };
}

/** For a method of any shape, whose messages stay undecoded. The handler may throw only while it has sent nothing on. */
export function opaque<A extends Access>(
  method: DescMethod,
  options: RouteOptions<A>,
  handler: (exchange: Exchange, call: Call<CallerUnder<A>>) => Promise<Outcome>,
): Route {
  return { ...options, method, isOpaque: true, run: (call, exchange) => handler(exchange as never, call as never) };
}
