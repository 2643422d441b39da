import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { RelayContact } from "../../client/config.js";
import { RelayClient } from "../../client/relay-client.js";
import { Code, hasCode, messageOf, peerError, VoltError } from "../../errors.js";
import type { ConnectAcknowledge } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { onAbort } from "../../rpc/abort.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { TunnelTarget } from "../../tunnel/target.js";
import { type ConnectStream, Tunnels } from "./tunnels.js";

export interface UplinkTarget extends TunnelTarget {
  readonly name: string;
  readonly caPem: string;
}

/** Keeps this node attached to one relay, and never gives up. */
export class Uplink {
  readonly #stop = new AbortController();
  readonly #events = new EventEmitter();
  readonly #running: Promise<void>;
  #stream: ConnectStream | undefined;
  /** A copy of this node took its place. Taking it back would start an endless tug of war. */
  #standby = false;
  #lastComplaint = "";

  constructor(
    private readonly relay: RelayContact,
    private readonly target: UplinkTarget,
    private readonly log: Logger,
  ) {
    this.#running = this.#run();
  }

  /** Resolves when the node is attached, at once if it is now. */
  async attached(): Promise<void> {
    if (!this.#stream) await once(this.#events, "attached", { signal: this.#stop.signal });
  }

  close(): Promise<void> {
    this.#stop.abort();
    return this.#running;
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    const { minRedialMs, maxRedialMs } = this.target.limits;
    for (let waitMs = minRedialMs; !signal.aborted; waitMs = Math.min(2 * waitMs, maxRedialMs)) {
      const startedMs = performance.now();
      const wasAttached = await this.#attempt();
      // A relay that drops the node at once counts as down.
      if (wasAttached && performance.now() - startedMs > waitMs) waitMs = minRedialMs;
      // At random, so that a relay's nodes do not all come back together.
      await sleep(waitMs * (0.25 + 0.75 * Math.random()), undefined, { signal }).catch(() => {});
    }
  }

  /** One connection, from dialling to its end. */
  async #attempt(): Promise<boolean> {
    const { signingKey: key, name, limits, now } = this.target;
    const relay = new RelayClient(this.relay, { key, name, limits, now });
    let graceTimer: NodeJS.Timeout | undefined;
    const stopListening = onAbort(this.#stop.signal, () => {
      this.#stream?.post({ payload: { case: "goodbye", value: { ended: true } } });
      graceTimer = setTimeout(() => relay.close(), this.#stream ? limits.shutdownGraceMs : 0);
    });
    try {
      const { stream, acknowledge } = await relay.use(async (api) => this.#greet(await api.connect()));
      await this.#serve(stream, acknowledge);
      this.#complain("the relay said goodbye");
    } catch (error) {
      this.#standby ||= hasCode(error, Code.Aborted);
      this.#complain(messageOf(error));
    } finally {
      stopListening();
      clearTimeout(graceTimer);
      relay.close();
    }
    const wasAttached = this.#stream !== undefined;
    this.#stream = undefined;
    return wasAttached;
  }

  async #greet(stream: ConnectStream): Promise<{ stream: ConnectStream; acknowledge: ConnectAcknowledge }> {
    const { nodeId, name, caPem, limits } = this.target;
    const hello = { relayId: nodeId, relayName: name, relayCaPem: caPem, pingInterval: limits.pingIntervalMs };
    stream.post({ payload: { case: "hello", value: { ...hello, tunnelControl: true, standby: this.#standby } } });
    const timer = setTimeout(() => stream.cancel(silence()), limits.pingTimeoutMs);
    const answer = await stream.read().finally(() => clearTimeout(timer));
    if (answer?.payload.case !== "acknowledge")
      throw new VoltError(Code.Unavailable, "the relay did not acknowledge the hello");
    return { stream, acknowledge: answer.payload.value };
  }

  async #serve(stream: ConnectStream, { tunnelControl }: ConnectAcknowledge): Promise<void> {
    const { pingIntervalMs, pingTimeoutMs } = this.target.limits;
    const tunnels = new Tunnels(stream, this.target, tunnelControl);
    const pinger = setInterval(() => stream.post({ payload: { case: "ping", value: {} } }), pingIntervalMs);
    const watchdog = setTimeout(() => stream.cancel(silence()), pingTimeoutMs);
    [this.#stream, this.#standby, this.#lastComplaint] = [stream, false, ""];
    this.log.info({ relay: this.relay.address }, "attached to the relay");
    this.#events.emit("attached");
    try {
      for await (const { payload } of messagesOf(stream)) {
        watchdog.refresh();
        if (payload.case === "invokeRequest") tunnels.receive(payload.value);
        if (payload.case !== "goodbye") continue;
        const { status } = payload.value;
        if (status?.code) throw peerError(status.code, status.message);
        return;
      }
    } finally {
      clearInterval(pinger);
      clearTimeout(watchdog);
      tunnels.close();
    }
  }

  /** Says each cause once, however long it lasts. */
  #complain(cause: string): void {
    if (this.#stop.signal.aborted || cause === this.#lastComplaint) return;
    this.#lastComplaint = cause;
    this.log.warn({ relay: this.relay.address, cause }, "not attached to the relay; will keep trying");
  }
}

function silence(): VoltError {
  return new VoltError(Code.Unavailable, "the relay stopped answering");
}
