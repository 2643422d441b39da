import type { DescField, DescMethod } from "@bufbuild/protobuf";
import type { Logger } from "pino";
import { Code, hasCode, invalid, quote, toVoltError, VoltError } from "../errors.js";
import type { Limits } from "../limits.js";
import { statusField, statusResponse } from "./codec.js";
import type { Credentials, Exchange } from "./exchange.js";
import type { OpenCalls } from "./open-calls.js";
import { type Access, type Caller, methodPath, type Route } from "./route.js";
import { TypedCall } from "./typed-call.js";

/** Judges callers. It refuses by throwing a VoltError. */
export interface Gate {
  identify(credentials: Credentials): Caller;
  /** For a call that came through a relay: whether the node offers this route in that way. */
  requireOffered(route: Route, credentials: Credentials): void;
  requireLive(caller: Caller): void;
  requirePrivilege(caller: Caller, privilege: string): void;
  /** Refuses a narrowed session the methods that rest on who the caller is, and not on a right. */
  requireInScope(caller: Caller, method: DescMethod): void;
  /** Counts a call against its method's rate. */
  count(method: DescMethod, caller: Caller | undefined, credentials: Credentials): void;
  /** Hears of a call that a privilege let in. The call waits for this. */
  privileged(method: DescMethod, caller: Caller): Promise<void>;
  /** Hears of a call that ended for lack of a session or a right. */
  refused(method: DescMethod, caller: Caller | undefined, credentials: Credentials, error: VoltError): void;
}

const callEnded = new VoltError(Code.Cancelled, "the call has ended");
const stopping = new VoltError(Code.Unavailable, "the node is stopping; try again later");

/** The one call path: every transport hands its calls to `serve`. */
export class Dispatcher {
  readonly #routes = new Map<string, Route & { status: DescField | undefined }>();
  #closed = false;
  /** Hears of each call that has ended, with its error's code if it failed. */
  onServed: ((method: DescMethod, code: Code | undefined, ms: number) => void) | undefined;

  constructor(
    private readonly gate: Gate,
    private readonly openCalls: OpenCalls,
    private readonly limits: Limits,
    private readonly log: Logger,
  ) {}

  get routes(): Route[] {
    return [...this.#routes.values()];
  }

  add(routes: readonly Route[]): void {
    for (const route of routes) {
      const path = methodPath(route.method);
      if (!route.access) throw new Error(`${path} declares no access`);
      if (this.#routes.has(path)) throw new Error(`${path} has two handlers`);
      this.#routes.set(path, { ...route, status: statusField(route.method.output) });
    }
  }

  /** Whether the credentials belong to a live session. */
  knows(credentials: Credentials): boolean {
    try {
      this.gate.identify(credentials);
      return true;
    } catch {
      return false;
    }
  }

  /** Runs one call to its end. Never rejects. */
  async serve(path: string, exchange: Exchange): Promise<void> {
    const route = this.#routes.get(path);
    if (!route) return exchange.end(new VoltError(Code.Unimplemented, `this node has no method ${quote(path)}`));
    if (this.#closed) return exchange.end(stopping);

    const { maxAnonymousRequestBytes, maxRequestBytes } = this.limits;
    const usualBytes = route.access === "anyone" ? maxAnonymousRequestBytes : maxRequestBytes;
    const call = new TypedCall(route.method, exchange, route.maxRequestBytes ?? usualBytes, route.sizeAdvice);
    this.openCalls.add(call);
    const startMs = performance.now();
    let failure: Code | undefined;
    try {
      if (call.credentials.relayed) {
        const check = (): void => this.gate.requireOffered(route, call.credentials);
        check();
        call.hold(check);
      }
      this.#admit(route.access, call);
      if (call.caller) this.gate.requireInScope(call.caller, route.method);
      this.gate.count(route.method, call.caller, call.credentials);
      if (call.caller && typeof route.access === "object" && "privilege" in route.access)
        await this.gate.privileged(route.method, call.caller);
      await run(route, route.status, call);
      exchange.end();
    } catch (thrown) {
      const error = toVoltError(thrown);
      failure = error.code;
      if (error.cause) this.log.error({ err: error.cause, method: path }, "a call failed");
      if (error.code === Code.Unauthenticated || error.code === Code.PermissionDenied)
        this.gate.refused(route.method, call.caller, call.credentials, error);
      const inResponse = route.status && error.code !== Code.Unauthenticated;
      if (inResponse)
        call.post(statusResponse(route.status as DescField, { code: error.code, message: error.message }));
      // The official client ignores responses once it has half-closed, so client streams report twice.
      exchange.end(inResponse && route.method.methodKind !== "bidi_streaming" ? undefined : error);
    } finally {
      if (route.method.methodKind !== "unary") exchange.abort(callEnded);
      this.openCalls.delete(call);
      this.onServed?.(route.method, failure, performance.now() - startMs);
    }
  }

  /** Refuses new calls and ends the open ones. */
  close(): Promise<void> {
    this.#closed = true;
    return this.openCalls.abortAll(stopping);
  }

  #admit(access: Access, call: TypedCall): void {
    if (access === "anyone") return;
    let caller: Caller;
    try {
      caller = this.gate.identify(call.credentials);
    } catch (error) {
      const welcome = typeof access === "object" && "sessionUnless" in access ? access.sessionUnless : undefined;
      if (!hasCode(error, Code.Unauthenticated) || !welcome?.(call.credentials)) throw error;
      call.hold(() => {
        if (!welcome(call.credentials)) throw error;
      });
      return;
    }
    call.caller = caller;
    call.hold(() => this.gate.requireLive(caller));
    if (typeof access === "object" && "privilege" in access) {
      const check = (): void => this.gate.requirePrivilege(caller, access.privilege);
      check();
      call.hold(check);
    }
  }
}

async function run(route: Route, status: DescField | undefined, call: TypedCall): Promise<void> {
  const kind = route.method.methodKind;
  // The official client never half-closes a call with one request, so the first message is the cue.
  const request = kind === "bidi_streaming" ? null : await call.read();
  if (request === undefined) throw invalid("the request", "is missing: the call ended before its first message");
  const response = await route.run(call, request);
  if (kind === "unary")
    call.post({ ...(status && !status.oneof && statusResponse(status, {})), ...(response as object) });
}
