import type { DescField, DescMethod } from "@bufbuild/protobuf";
import type { Logger } from "pino";
import { KeyedCounter } from "../base/async/keyed-counter.js";
import {
  Code,
  hasCode,
  invalid,
  nodeStopping,
  permissionDenied,
  quote,
  toVoltError,
  VoltError,
} from "../base/errors.js";
import { type Limits, overLimit } from "../base/limits.js";
import { statusField, statusResponse } from "./codec.js";
import type { Credentials, Exchange } from "./exchange.js";
import { type Metadata, MetadataKey } from "./metadata.js";
import type { OpenCalls } from "./open-calls.js";
import { PreAuthLimiter } from "./pre-auth-limiter.js";
import { type Access, type Caller, type ExposedRoutes, methodPath, type Outcome, type Route } from "./route.js";
import { type StreamSlot, StreamSlots } from "./stream-slots.js";
import { TypedCall } from "./typed-call.js";

/** Authenticates and authorises callers. It refuses by throwing a VoltError. */
export interface AuthInterceptor {
  /** Set while no caller can be checked. Calls wait for it. */
  paused(): Promise<void> | undefined;
  identify(credentials: Credentials): Caller;
  /** For a call that came through a relay: whether the node offers this route in that way. */
  requireOffered(route: Route, credentials: Credentials): void;
  requireLive(caller: Caller): void;
  requirePrivilege(caller: Caller, privilege: string): void;
  /** Counts a call against its method's rate. */
  count(method: DescMethod, caller: Caller | undefined, credentials: Credentials): void;
  /** Reports a call that a privilege allowed. The call waits for this. */
  privileged(method: DescMethod, caller: Caller): Promise<void>;
  /** Reports a call that ended for lack of a session or a right. */
  refused(method: DescMethod, caller: Caller | undefined, credentials: Credentials, error: VoltError): void;
}

const callEnded = new VoltError(Code.Cancelled, "the call has ended");
const stopping = nodeStopping();

const unsent: Metadata = { [MetadataKey.unsent]: "1" };

type PreparedRoute = Route & { readonly status?: DescField | undefined };

/** The one call path: every transport hands its calls to `serve`. */
export class Dispatcher {
  readonly #routes = new Map<string, PreparedRoute>();
  /** The transports count here each connection and call that `admits` does not. */
  readonly preAuth: { readonly connections: PreAuthLimiter; readonly calls: PreAuthLimiter };
  readonly #callsByPrincipal = new KeyedCounter();
  readonly #streamSlots: StreamSlots;
  #closed = false;
  /** Called when a call has ended, with its error's code if it failed. */
  onServed: ((method: DescMethod, code: Code | undefined, ms: number, serviceName?: string) => void) | undefined;
  exposed: ExposedRoutes | undefined;

  constructor(
    private readonly interceptor: AuthInterceptor,
    private readonly openCalls: OpenCalls,
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {
    this.#streamSlots = new StreamSlots(limits);
    this.preAuth = {
      connections: new PreAuthLimiter("maxStrangerConnections", limits, log),
      calls: new PreAuthLimiter("maxStrangerCalls", limits, log),
    };
  }

  get routes(): Route[] {
    return [...this.#routes.values()];
  }

  methodAt(path: string): DescMethod | undefined {
    return this.#routeAt(path)?.method;
  }

  add(routes: readonly Route[]): void {
    for (const route of routes) {
      const path = methodPath(route.method);
      if (!route.access) throw new Error(`${path} declares no access`);
      if (this.#routes.has(path)) throw new Error(`${path} has two handlers`);
      const { sizeLimit = route.access === "anyone" ? "maxAnonymousRequestBytes" : "maxRequestBytes" } = route;
      const sizeAdvice = `the limit is ${sizeLimit}${route.sizeAdvice ? `; ${route.sizeAdvice}` : ""}`;
      this.#routes.set(path, { ...route, sizeLimit, sizeAdvice, status: statusField(route.method.output) });
    }
  }

  /** Whether the credentials belong to a live session. */
  knows(credentials: Credentials): boolean {
    try {
      this.interceptor.identify(credentials);
      return true;
    } catch {
      return false;
    }
  }

  /** Whether a call is a live session's, or one that an open relay takes from anyone, under its own quotas. */
  admits(path: string, credentials: Credentials): boolean {
    try {
      return this.knows(credentials) || (anonymousCheckOf(this.#routes.get(path)?.access)?.(credentials) ?? false);
    } catch {
      return false;
    }
  }

  /** Runs one call to its end. Never rejects. */
  async serve(path: string, exchange: Exchange): Promise<void> {
    const route = this.#routeAt(path);
    if (!route)
      return exchange.end(new VoltError(Code.Unimplemented, `this node has no method ${quote(path)}`), unsent);
    if (this.#closed) return exchange.end(stopping, unsent);

    const { maxRequestBytes = this.limits[route.sizeLimit ?? "maxRequestBytes"], sizeAdvice } = route;
    const call = new TypedCall(route.method, exchange, maxRequestBytes, sizeAdvice);
    this.openCalls.add(call);
    const startMs = performance.now();
    let failure: Code | undefined;
    let releaseCount: (() => void) | undefined;
    let slot: StreamSlot | undefined;
    try {
      while (this.interceptor.paused()) await this.interceptor.paused();
      if (call.credentials.relayed) {
        const check = (): void => this.interceptor.requireOffered(route, call.credentials);
        check();
        call.hold(check);
      }
      this.#admit(route.access, call);
      if (call.caller && !call.caller.isOwner) releaseCount = this.#countCallOf(call.caller);
      if (call.caller?.scopes && !route.allowsNarrowed)
        throw permissionDenied(`a narrowed token cannot call ${route.method.name}`);
      this.interceptor.count(route.method, call.caller, call.credentials);
      if (call.caller && typeof route.access === "object" && "privilege" in route.access)
        await this.interceptor.privileged(route.method, call.caller);
      if (route.method.methodKind !== "unary") slot = this.#streamSlots.take(call, exchange, call.caller?.sessionId);
      if (route.isSubscription) call.onHalfClose = slot?.markHalfClosed;
      if (slot?.ready) await slot.ready;
      if (route.isOpaque) {
        const { error, trailers } = (await route.run(call, exchange)) as Outcome;
        failure = error?.code;
        exchange.end(error, trailers);
      } else {
        await run(route, route.status, call, this.interceptor);
        exchange.end();
      }
    } catch (thrown) {
      const error = toVoltError(thrown);
      failure = error.code;
      if (error.cause) this.log.error({ err: error.cause, method: path }, "a call failed");
      // The member that was dialled logs the refusal, and formats it for the caller.
      if (call.credentials.crossed) return exchange.end(error);
      if (error.code === Code.Unauthenticated || error.code === Code.PermissionDenied)
        this.interceptor.refused(route.method, call.caller, call.credentials, error);
      const inResponse = route.status && error.code !== Code.Unauthenticated;
      if (inResponse)
        call.post(statusResponse(route.status as DescField, { code: error.code, message: error.message }));
      // The official client ignores responses once it has half-closed, so client streams report twice.
      // An evicted subscription does not, since that would raise an error in a program that has left it.
      const reportsTwice = route.method.methodKind === "bidi_streaming" && error !== this.#streamSlots.evicted;
      exchange.end(inResponse && !reportsTwice ? undefined : error, route.isOpaque ? unsent : undefined);
    } finally {
      if (route.method.methodKind !== "unary") exchange.abort(callEnded);
      releaseCount?.();
      call.onHalfClose = undefined;
      slot?.release();
      this.openCalls.delete(call);
      this.onServed?.(
        route.method,
        failure,
        performance.now() - startMs,
        route.isOpaque ? (call.serviceName ?? "") : undefined,
      );
    }
  }

  /** Refuses new calls and ends the open ones. */
  close(): Promise<void> {
    this.#closed = true;
    return this.openCalls.abortAll(stopping);
  }

  #routeAt(path: string): PreparedRoute | undefined {
    return this.#routes.get(path) ?? this.exposed?.routeAt(path);
  }

  #countCallOf({ principal }: Caller): () => void {
    if (this.#callsByPrincipal.of(principal) < this.limits.maxCallsPerIdentity)
      return this.#callsByPrincipal.add(principal);
    throw overLimit("you have too many calls open", this.limits, "maxCallsPerIdentity");
  }

  #admit(access: Access, call: TypedCall): void {
    if (access === "anyone") return;
    let caller: Caller;
    try {
      caller = this.interceptor.identify(call.credentials);
    } catch (error) {
      const allowsAnonymous = anonymousCheckOf(access);
      if (!hasCode(error, Code.Unauthenticated) || !allowsAnonymous?.(call.credentials)) throw error;
      call.hold(() => {
        if (!allowsAnonymous(call.credentials)) throw error;
      });
      return;
    }
    call.caller = caller;
    call.hold(() => this.interceptor.requireLive(caller));
    if (typeof access === "object" && "privilege" in access) {
      const check = (): void => this.interceptor.requirePrivilege(caller, access.privilege);
      check();
      call.hold(check);
    }
  }
}

function anonymousCheckOf(access: Access | undefined): ((credentials: Credentials) => boolean) | undefined {
  return typeof access === "object" && "sessionUnless" in access ? access.sessionUnless : undefined;
}

async function run(route: Route, status: DescField | undefined, call: TypedCall, auth: AuthInterceptor): Promise<void> {
  const kind = route.method.methodKind;
  // The official client never half-closes a call with one request, so the handler starts on the first message.
  const request = kind === "bidi_streaming" ? null : await call.read();
  if (request === undefined) throw invalid("the request", "is missing: the call ended before its first message");
  while (auth.paused()) await auth.paused();
  const response = await route.run(call, request);
  if (kind !== "unary") return;
  call.postShared(call.responseKey, Object.assign(status && !status.oneof ? statusResponse(status, {}) : {}, response));
}
