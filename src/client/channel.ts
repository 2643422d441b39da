import type { KeyObject } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { DescMethod } from "@bufbuild/protobuf";
import { untilAborted } from "../base/async/abort.js";
import { fingerprintOf } from "../base/crypto/keys.js";
import { Code, unavailable, VoltError } from "../base/errors.js";
import type { Limits } from "../base/limits.js";
import type { GrpcCall } from "../rpc/grpc-call.js";
import type { MetadataHandlers } from "../rpc/metadata.js";
import { methodPath } from "../rpc/route.js";
import { Http2Connection } from "./connection.js";
import type { Dialer, OnStep } from "./dial.js";
import { race } from "./race.js";
import { fetchAuthority, trustedPem } from "./trust.js";

/** A node and its dialers, with either its CA certificate or that certificate's fingerprint. */
export interface Endpoint {
  readonly id: string;
  readonly dialers: readonly Dialer[];
  readonly caPem: string | undefined;
  readonly fingerprint?: string | undefined;
}

export interface ChannelOptions {
  /** The caller's. */
  readonly key: KeyObject;
  readonly limits: Limits;
  readonly onStep?: OnStep | undefined;
}

export const clientClosed = new VoltError(Code.Cancelled, "the client was closed");

/** The connection to one node. It opens on the first call, reopens after a failure, and fails over between dialers. */
export class Channel {
  readonly #connections = new Set<Http2Connection>();
  readonly #closing = new AbortController();
  #trustedPem: string | undefined;
  #current: Http2Connection | undefined;
  #opening: Promise<Http2Connection> | undefined;
  #checking = false;
  #calledMeanwhile = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly options: ChannelOptions,
  ) {
    const { id, caPem, dialers } = endpoint;
    this.#trustedPem = caPem && trustedPem(id, caPem, dialers[0]?.name ?? "");
  }

  /** The dialer of the current or most recent connection. */
  get dialer(): Dialer | undefined {
    return this.#current?.dialer;
  }

  get trustedPem(): string | undefined {
    return this.#trustedPem;
  }

  /** A call keeps the process alive, unless it is in the `background`, like a tunnel whose inner calls do that. */
  async open(
    method: DescMethod,
    token: () => string,
    signal?: AbortSignal,
    background = false,
    handlers?: MetadataHandlers,
  ): Promise<GrpcCall> {
    this.#closing.signal.throwIfAborted();
    let connection = this.#current;
    if (!connection?.usable) {
      this.#opening ??= this.#reopen();
      connection = await (signal ? untilAborted(signal, this.#opening) : this.#opening);
      if (!connection.usable) throw connection.loss();
    }
    if (this.endpoint.dialers.length > 1) void this.#watch();
    return connection.call(methodPath(method), token(), !background, handlers);
  }

  /** Cancels the open calls. */
  close(): void {
    this.#closing.abort(clientClosed);
    for (const connection of this.#connections) connection.cancel(clientClosed);
  }

  async #reopen(): Promise<Http2Connection> {
    // Try the last used dialer first, so that a dead one does not cost its head start each time.
    const dialers = this.endpoint.dialers.toSorted((a, b) => Number(b === this.dialer) - Number(a === this.dialer));
    try {
      const connection = await this.#connect(dialers);
      this.#replaceWith(connection);
      return connection;
    } finally {
      this.#opening = undefined;
    }
  }

  #replaceWith(connection: Http2Connection): void {
    this.#current?.retire();
    this.#current = connection;
  }

  #connect(dialers: readonly Dialer[]): Promise<Http2Connection> {
    const { id, fingerprint = "" } = this.endpoint;
    const { key, limits, onStep } = this.options;
    const attempt = async (dialer: Dialer, signal: AbortSignal): Promise<Http2Connection> => {
      const { name } = dialer;
      this.#trustedPem ??= trustedPem(id, String(await fetchAuthority(dialer, fingerprint, signal, onStep)), name);
      const server = { id, trustedPem: this.#trustedPem, callerId: fingerprintOf(key) };
      const connection = await Http2Connection.open(dialer, server, limits, signal, onStep);
      this.#connections.add(connection);
      connection.session.once("close", () => this.#connections.delete(connection));
      return connection;
    };
    const discard = (connection: Http2Connection): void => connection.retire();
    return race({ dialers, attempt, discard, standbyWaitMs: limits.failoverMs, signal: this.#closing.signal });
  }

  /** After each call, makes sure that the connection still answers. Many calls share one check. */
  async #watch(): Promise<void> {
    this.#calledMeanwhile = true;
    if (this.#checking) return;
    this.#checking = true;
    while (this.#calledMeanwhile && this.#current) {
      this.#calledMeanwhile = false;
      await this.#check(this.#current);
    }
    this.#checking = false;
  }

  /** A relay that loses power closes nothing. If it is silent while another dialer connects, fail over to that. */
  async #check(connection: Http2Connection): Promise<void> {
    const { failoverMs } = this.options.limits;
    const { silent, littleSent } = connection.watchTraffic();
    await sleep(failoverMs / 3, undefined, { ref: false });
    if (!silent() || !connection.ping()) return;
    await sleep((2 * failoverMs) / 3, undefined, { ref: false });
    if (!silent()) return;
    const otherDialers = this.endpoint.dialers.filter((dialer) => dialer !== connection.dialer);
    const other = await this.#connect(otherDialers).catch(() => {});
    if (!other || !silent()) return other?.retire();
    this.#replaceWith(other);
    // The answer may only be queued behind an upload. Such calls are left to the slower keepalive check.
    if (littleSent()) connection.destroy(unavailable(`${connection.dialer.name} stopped answering; try again`));
  }
}
