import { isDeepStrictEqual } from "node:util";
import { pause, untilAborted, within } from "../../../base/async/abort.js";
import { Code, hasCode, messageOf, unavailable, type VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../../gen/grpc/health/v1/health_pb.js";
import { methodPath } from "../../../rpc/route.js";
import { type OpenCall, serviceClient } from "../../../rpc/service-client.js";
import type { ServerDialer } from "./dial.js";
import { ServerConnection } from "./server-connection.js";

/** What an upstream needs of its service. */
export interface UpstreamOwner {
  readonly apis: readonly string[];
  /** An error from the end of a sentence that begins with the service's name. */
  describe(problem: string): VoltError;
  /** The server answers, for the first time or after an outage. Never rejects. */
  onReachable(open: OpenCall): Promise<void>;
  onHealthChange(): void;
}

/** Stock servers close a connection that is pinged more often while they send nothing. */
const minPingIntervalMs = 5 * 60 * 1000;
/** Each holds as many calls as the server allows. */
const maxConnections = 64;
const ignore = (): void => {};

/** One server behind the node: the connections to it, and its health. */
export class Upstream {
  readonly #connections = new Set<ServerConnection>();
  readonly #closing = new AbortController();
  #opening: Promise<void> | undefined;
  /** Set while the server is silent. Calls then fail at once, and only the health check waits for it. */
  #stall: VoltError | undefined;
  /** By API, and under "" for the whole server. */
  #problems = new Map([["", "has not been checked yet"]]);
  #checked: ServerConnection | undefined;
  #pingedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly dialer: ServerDialer,
    private readonly owner: UpstreamOwner,
    private readonly limits: Limits,
  ) {}

  /** Why it should get no calls of this API, as the end of a sentence. */
  problemOf(api: string): string | undefined {
    return this.#problems.get(api) ?? this.#problems.get("");
  }

  /** A connection on which a call can begin now, if there is one. */
  get connection(): ServerConnection | undefined {
    for (const connection of this.#connections) if (connection.hasRoom) return connection;
    return undefined;
  }

  /** Resolves when there is a new connection, which other calls may already have filled. */
  connect(): Promise<void> {
    return this.#stall ? Promise.reject(this.#stall) : this.#connect();
  }

  /** For the node's own calls. */
  readonly open: OpenCall = async (method) => (await this.#connected()).call(methodPath(method));

  /** Checks the server until it is closed, and resolves after the first time. */
  start(): Promise<void> {
    const { signal } = this.#closing;
    return new Promise((onChecked) => {
      const keepChecking = async (): Promise<never> => {
        for (;;) {
          // It fails only while the node's own store does, and the next check puts that right.
          await this.#check().catch(ignore);
          onChecked();
          await pause(this.limits.serviceCheckMs, signal);
        }
      };
      keepChecking().catch(ignore);
    });
  }

  /** Open calls go on. */
  close(): void {
    this.#closing.abort(this.owner.describe("has been changed or removed"));
    for (const connection of this.#connections) connection.retire();
  }

  async #connected(): Promise<ServerConnection> {
    while (!this.connection) await this.#connect();
    return this.connection;
  }

  #connect(): Promise<void> {
    this.#opening ??= this.#open().finally(() => {
      this.#opening = undefined;
    });
    return this.#opening;
  }

  async #open(): Promise<void> {
    const { dialer, limits, owner } = this;
    this.#closing.signal.throwIfAborted();
    if (this.#connections.size >= maxConnections) throw owner.describe("has too many calls open");
    const attempt = new AbortController();
    const giveUp = (): void => attempt.abort(unavailable(this.#silence()));
    const opening = ServerConnection.open(dialer, limits, (problem) => owner.describe(problem), attempt.signal);
    try {
      const connection = await within(limits.serviceTimeoutMs, giveUp, untilAborted(this.#closing.signal, opening));
      this.#connections.add(connection);
      connection.session.once("close", () => this.#connections.delete(connection));
      this.#stall = undefined;
      if (this.#closing.signal.aborted) connection.retire();
      else if (!connection.hasRoom) throw unavailable("closed the connection at once");
    } catch (error) {
      this.#stall = attempt.signal.aborted ? owner.describe(messageOf(error)) : undefined;
      attempt.abort();
      this.#closing.signal.throwIfAborted();
      this.#setProblems(new Map([["", messageOf(error)]]));
      throw owner.describe(messageOf(error));
    }
  }

  async #check(): Promise<void> {
    const connection = await this.#connected().catch(() => undefined);
    if (!connection) return;
    const isNew = this.#checked?.session.destroyed ?? true;
    this.#checked = connection;
    if (isNew) await this.owner.onReachable(this.open);
    const halfMs = this.limits.serviceTimeoutMs / 2;
    const problems = new Map<string, string>();
    try {
      for (const api of ["", ...this.owner.apis]) {
        const status = await this.#statusOf(api, AbortSignal.timeout(halfMs));
        if (status === undefined) break;
        if (status === Serving.NOT_SERVING) problems.set(api, "says that it is not serving");
      }
      this.#pingedMs = Number.NEGATIVE_INFINITY;
    } catch (error) {
      const isSlow = hasCode(error, Code.DeadlineExceeded);
      if (isSlow && !(await this.#answersPing(connection, halfMs))) {
        this.#stall = this.owner.describe(this.#silence());
        for (const each of this.#connections) each.destroy(this.#stall);
      }
      problems.set("", this.#stall ? this.#silence() : `${isSlow ? "does not answer" : "fails"} its health check`);
    }
    this.#setProblems(problems);
  }

  /** Undefined if the server has no health service that the node may call. Any answer shows that it is alive. */
  async #statusOf(service: string, signal: AbortSignal): Promise<Serving | undefined> {
    try {
      return (await serviceClient(Health, this.open).check({ service }, { signal })).status;
    } catch (error) {
      if (hasCode(error, Code.NotFound)) return Serving.SERVICE_UNKNOWN;
      if (hasCode(error, Code.DeadlineExceeded) || hasCode(error, Code.Unavailable)) throw error;
      return undefined;
    }
  }

  /** Tells a server that is busy, whose calls may yet end well, from one that has stopped. */
  async #answersPing({ session }: ServerConnection, waitMs: number): Promise<boolean> {
    if (session.destroyed || performance.now() - this.#pingedMs < minPingIntervalMs) return true;
    const answered = new Promise<boolean>((resolve) => {
      session.ping(() => resolve(true));
      setTimeout(resolve, waitMs, false).unref();
    });
    if (!(await answered)) return false;
    this.#pingedMs = performance.now();
    return true;
  }

  #silence(): string {
    return `has not answered for ${this.limits.serviceTimeoutMs} ms (serviceTimeoutMs); has it stalled?`;
  }

  #setProblems(problems: Map<string, string>): void {
    if (isDeepStrictEqual(problems, this.#problems) || this.#closing.signal.aborted) return;
    this.#problems = problems;
    this.owner.onHealthChange();
  }
}
