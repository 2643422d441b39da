import { isDeepStrictEqual } from "node:util";
import { untilAborted } from "../../base/async/abort.js";
import { Code } from "../../base/errors.js";
import { type Metadata, MetadataKey } from "../../rpc/metadata.js";
import { isNodeApi } from "../../rpc/opaque-method.js";
import type { OpenCall } from "../../rpc/service-client.js";
import { clientClosed } from "../channel.js";
import type { ClientConfig } from "../config.js";
import { type Transport, transportFor } from "../transport.js";

/** Calls one device of a fleet. After a failure it asks again where the device is, and for a session there. */
export class DeviceLink {
  readonly #closing = new AbortController();
  #current: { readonly config: ClientConfig; readonly transport: Transport } | undefined;
  #renewal: Promise<void> | undefined;
  #isStale = true;

  constructor(private readonly locate: (signal: AbortSignal) => Promise<ClientConfig>) {}

  /** Begins with a session that has just been opened. */
  use(config: ClientConfig): void {
    this.#closing.signal.throwIfAborted();
    const before = this.#current;
    if (before && isDeepStrictEqual(before.config.volt, config.volt))
      before.transport.useSession(config.credential?.session_id ?? "");
    else {
      before?.transport.close();
      this.#current = { config, transport: transportFor(config) };
    }
    this.#isStale = false;
  }

  readonly open: OpenCall = async (method, signal, handlers) => {
    if (this.#isStale) await (signal ? untilAborted(signal, this.#renew()) : this.#renew());
    const onTrailers = (trailers: Metadata): void => {
      const isNodesOwn = MetadataKey.unsent in trailers || isNodeApi(method.parent.typeName);
      if (isNodesOwn && Number(trailers["grpc-status"]) === Code.Unauthenticated) this.#isStale = true;
      handlers?.onTrailers(trailers);
    };
    const watched = { metadata: {}, onHeaders() {}, ...handlers, onTrailers };
    try {
      return await (this.#current as { transport: Transport }).transport.open(method, signal, watched);
    } catch (error) {
      if (!signal?.aborted) this.#isStale = true;
      throw error;
    }
  };

  /** The next call asks for a session again. */
  invalidate(): void {
    this.#isStale = true;
  }

  close(): void {
    this.#closing.abort(clientClosed);
    this.#current?.transport.close();
  }

  #renew(): Promise<void> {
    this.#renewal ??= this.locate(this.#closing.signal)
      .then((config) => this.use(config))
      .finally(() => {
        this.#renewal = undefined;
      });
    return this.#renewal;
  }
}
