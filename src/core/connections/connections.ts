import { randomUUID } from "node:crypto";
import type { Logger } from "pino";
import { onAbort } from "../../base/async/abort.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { ConnectHello, ConnectRoute } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type ConnectCall, TargetMultiplexer } from "./target-multiplexer.js";

/** A Connect stream that has said hello. Its call's signal aborts when it ends. */
export interface ConnectedClient {
  readonly id: string;
  readonly hello: ConnectHello;
  readonly call: ConnectCall;
  /** The tunnels that it serves, as a relay's target or as a service's host. */
  readonly mux: TargetMultiplexer;
  readonly openedMs: number;
  heardMs: number;
  /** Called with each route that a target announces to a node behind it. */
  onRoute?: (route: ConnectRoute) => void;
}

/** The open Connect streams, and the parts of the node that act on them. */
export class ConnectedClients {
  readonly #byPrincipal = new Map<string, Set<ConnectedClient>>();
  readonly #openHooks: ((connection: ConnectedClient) => void)[] = [];
  readonly #presenceListeners: ((principal: string) => void)[] = [];

  constructor(
    private readonly limits: Limits,
    private readonly log: Logger,
    private readonly now: () => number,
  ) {}

  /** `hook` sees each new connection before it is acknowledged, and refuses it by throwing. */
  onOpen(hook: (connection: ConnectedClient) => void): void {
    this.#openHooks.push(hook);
  }

  /** Calls `listener` when a principal's first connection opens, and when its last closes. */
  onPresence(listener: (principal: string) => void): void {
    this.#presenceListeners.push(listener);
  }

  /** Newest first. */
  of(principal: string): ConnectedClient[] {
    return [...(this.#byPrincipal.get(principal) ?? [])].reverse();
  }

  open(hello: ConnectHello, call: ConnectCall): ConnectedClient {
    const connection = {
      id: randomUUID(),
      hello,
      call,
      mux: new TargetMultiplexer(call, hello, this.limits),
      openedMs: this.now(),
      heardMs: this.now(),
    };
    if (call.caller) this.#track(call.caller.principal, connection);
    for (const hook of this.#openHooks) hook(connection);
    return connection;
  }

  #track(principal: string, connection: ConnectedClient): void {
    const open = this.#byPrincipal.get(principal) ?? new Set();
    if (open.size >= this.limits.maxConnectionsPerIdentity)
      throw overLimit("you have too many Connect streams", this.limits, "maxConnectionsPerIdentity");
    this.#byPrincipal.set(principal, open.add(connection));
    if (open.size === 1) this.#announce(principal);
    onAbort(connection.call.signal, () => {
      open.delete(connection);
      if (open.size > 0) return;
      this.#byPrincipal.delete(principal);
      this.#announce(principal);
    });
  }

  /** Never throws: in an abort listener, that would end the process. */
  #announce(principal: string): void {
    for (const listener of this.#presenceListeners) {
      try {
        listener(principal);
      } catch (error) {
        this.log.warn({ err: error, principal }, "a change of presence was not announced");
      }
    }
  }
}
