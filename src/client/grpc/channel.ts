import {
  ChannelCredentials,
  type ChannelInterface,
  type ClientOptions,
  type Deadline,
  connectivityState as State,
} from "@grpc/grpc-js";
import { defaultLimits, maxTimerMs } from "../../base/limits.js";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { serviceClient } from "../../rpc/service-client.js";
import type { ClientConfig } from "../config.js";
import { Router, type RouterOptions } from "../routing/router.js";
import { RoutedCall } from "./call.js";

/** The three arguments of a grpc-js client's constructor. Any number of clients can share them. */
export interface VoltChannel {
  /** Only a label. Nothing listens there, so no other program can use the channel. */
  readonly address: string;
  readonly credentials: ChannelCredentials;
  /** These carry the calls. To add your own, spread them. */
  readonly options: ClientOptions;
  /** Cancels the open calls. */
  close(): void;
}

const address = "voltmesh.invalid:443";

/** Lets stock grpc-js clients call a node's own APIs and the servers behind it. It takes a configuration, or its path. */
export async function openChannel(config: ClientConfig | string, options: RouterOptions = {}): Promise<VoltChannel> {
  const router = await Router.open(config, options);
  return {
    address,
    credentials: ChannelCredentials.createSsl(),
    options: { channelFactoryOverride: () => new RoutedChannel(router) as never },
    close: () => router.close(),
  };
}

/** What one grpc-js client takes for its channel. */
class RoutedChannel implements ChannelInterface {
  readonly #watchers = new Set<() => void>();
  #state = State.IDLE;

  constructor(private readonly router: Router) {}

  createCall(...[path, deadline, _host, parent, flags]: Parameters<ChannelInterface["createCall"]>): RoutedCall {
    if (this.#state === State.SHUTDOWN) throw new Error("the client has been closed");
    return new RoutedCall(this.router, path, Number(deadline), parent ?? undefined, flags ?? undefined);
  }

  /** Calls connect by themselves, so the state is only that of a recent probe. */
  getConnectivityState(tryToConnect: boolean): State {
    if (tryToConnect && this.#state === State.IDLE) void this.#probe();
    return this.#state;
  }

  watchConnectivityState(state: State, deadline: Deadline, callback: (error?: Error) => void): void {
    if (state !== this.#state) return void process.nextTick(callback);
    const finish = (error?: Error): void => {
      clearTimeout(timer);
      this.#watchers.delete(finish);
      callback(error);
    };
    const leftMs = Math.min(Math.max(Number(deadline) - Date.now(), 0), maxTimerMs);
    const timer = setTimeout(finish, leftMs, new Error("the deadline has passed"));
    this.#watchers.add(finish);
  }

  getTarget(): string {
    return address;
  }

  getChannelzRef(): ReturnType<ChannelInterface["getChannelzRef"]> {
    return { kind: "channel" as never, id: 0, name: address };
  }

  /** As in grpc-js, the open calls go on. */
  close(): void {
    this.#enter(State.SHUTDOWN);
  }

  async #probe(): Promise<void> {
    this.#enter(State.CONNECTING);
    const answered = serviceClient(Health, this.router.open).check({});
    this.#enter(
      await answered.then(
        () => State.READY,
        () => State.TRANSIENT_FAILURE,
      ),
    );
    setTimeout(() => this.#enter(State.IDLE), defaultLimits.serviceCheckMs).unref();
  }

  #enter(state: State): void {
    if (this.#state === State.SHUTDOWN) return;
    this.#state = state;
    for (const watcher of [...this.#watchers]) watcher();
  }
}
