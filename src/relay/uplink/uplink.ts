import { EventEmitter, once } from "node:events";
import type { Logger } from "pino";
import { onAbort } from "../../base/async/abort.js";
import { retryForever } from "../../base/async/backoff.js";
import { Code, hasCode, messageOf } from "../../base/errors.js";
import { RelayClient, type RelayUser } from "../../client/relay-client.js";
import type { Store } from "../../core/store/store.js";
import type { Traffic } from "../../rpc/tunnel/multiplexer.js";
import { Attachment, sayHello } from "./attachment.js";
import { UplinkHealth } from "./health.js";
import { KnownMembers } from "./members.js";
import type { UplinkSettings, UplinkTarget } from "./settings.js";

/** What an uplink needs from the node. */
export interface UplinkOwner {
  readonly target: UplinkTarget;
  readonly log: Logger;
  readonly store: Pick<Store, "get" | "write">;
  /** It has attached or detached, or has come up or gone down. */
  changed(): void;
  /** Runs beside each attachment, until the signal aborts. Never rejects. */
  whileAttached(uplink: Uplink, relay: RelayClient, signal: AbortSignal): Promise<void>;
}

const maxCauseChars = 500;
const detached = "not attached to the relay; will keep trying";

export function relayUserOf(target: UplinkTarget): RelayUser {
  return { key: target.signingKey, name: target.introduce().relayName, limits: target.limits, now: target.now };
}

/** Keeps this node attached to one relay, and never gives up. */
export class Uplink {
  readonly health: UplinkHealth;
  readonly members: KnownMembers;
  readonly traffic: Traffic = { sentBytes: 0, receivedBytes: 0 };
  /** Both are there while the node is attached. */
  attachment: Attachment | undefined;
  relay: RelayClient | undefined;
  sinceMs: number;
  lastError: { readonly cause: string; readonly timeMs: number } | undefined;
  readonly #stop = new AbortController();
  readonly #events = new EventEmitter().setMaxListeners(0);
  readonly #running: Promise<void>;
  #standby = false;
  #sessionId: string | undefined;
  /** A copy of this node has replaced it on the relay. If it attached again as usual, the two would evict each other forever. */
  #displaced = false;
  #lastLoggedCause = "";

  constructor(
    /** May be replaced by settings that need no new connection. */
    public settings: UplinkSettings,
    private readonly owner: UplinkOwner,
    /** Resolves when the uplink that this one replaces has closed. */
    after = Promise.resolve(),
  ) {
    this.health = new UplinkHealth(owner.target.limits, () => owner.changed());
    this.members = new KnownMembers(owner.store, settings.relay.id, owner.target.limits.maxUplinks);
    this.sinceMs = owner.target.now();
    const run = (): Promise<void> => retryForever(owner.target.limits, this.#stop.signal, () => this.#attempt());
    this.#running = settings.enabled ? after.then(run) : after;
  }

  get cost(): number {
    return this.settings.relay.cost ?? 0;
  }

  /** Whether callers should prefer another uplink. */
  get standby(): boolean {
    return this.#standby;
  }

  set standby(standby: boolean) {
    if (standby && !this.#standby) this.attachment?.tunnels.announceStandby();
    this.#standby = standby;
  }

  /** Resolves when the node is attached, at once if it is now. */
  async attached(): Promise<void> {
    if (!this.attachment) await once(this.#events, "attached", { signal: this.#stop.signal });
  }

  /** Logs each cause once, however long it lasts. */
  reportError(message: string, error: unknown): void {
    const cause = messageOf(error).slice(0, maxCauseChars);
    if (this.#stop.signal.aborted) return;
    this.lastError = { cause, timeMs: this.owner.target.now() };
    if (cause !== this.#lastLoggedCause) this.owner.log.warn({ relay: this.settings.relay.address, cause }, message);
    this.#lastLoggedCause = cause;
  }

  close(): Promise<void> {
    this.#stop.abort();
    return this.#running;
  }

  /** One connection, from dialling to its end. Returns how long the node was attached, in milliseconds. */
  async #attempt(): Promise<number> {
    const { settings } = this;
    const { target } = this.owner;
    const over = new AbortController();
    let sideTask: Promise<void> | undefined;
    let attachedMs = Number.POSITIVE_INFINITY;
    try {
      const relay = new RelayClient(this.members.withAddresses(settings.relay), relayUserOf(target), this.#sessionId);
      this.#closeWith(relay, over.signal);
      const accepted = await sayHello(relay, target, settings, { standby: this.#displaced });
      const origin = {
        relayId: settings.relay.id,
        servicesOnly: settings.disableVoltApi,
        onward: settings.onward,
        isStandby: () => this.#standby,
        takesHttp: () => this.settings.enableHttpProxy ?? false,
      };
      const attachment = new Attachment(accepted, target, this, origin, this.traffic);
      attachedMs = performance.now();
      this.#sessionId = relay.sessionId;
      this.#displaced = false;
      this.#lastLoggedCause = "";
      this.#setAttachment(attachment, relay);
      this.owner.log.info({ relay: relay.address }, "attached to the relay");
      this.#events.emit("attached");
      sideTask = this.owner.whileAttached(this, relay, over.signal);
      await attachment.serve(this.health);
      this.reportError(detached, "the relay said goodbye");
    } catch (error) {
      this.#displaced ||= hasCode(error, Code.Aborted);
      this.reportError(detached, error);
    }
    over.abort();
    if (this.attachment) {
      this.#setAttachment(undefined, undefined);
      this.health.lost();
    }
    await sideTask;
    return performance.now() - attachedMs;
  }

  /** The connection closes when the attempt is over, or soon after the uplink is stopped. */
  #closeWith(relay: RelayClient, over: AbortSignal): void {
    let graceTimer: NodeJS.Timeout | undefined;
    const stopListening = onAbort(this.#stop.signal, () => {
      void this.attachment?.sayGoodbye();
      // In a stop this comes after the callers' own grace, and both must fit in `maxShutdownMs`.
      const graceMs = this.owner.target.limits.shutdownGraceMs / 2;
      graceTimer = setTimeout(() => relay.close(), this.attachment ? graceMs : 0);
    });
    onAbort(over, () => {
      stopListening();
      clearTimeout(graceTimer);
      relay.close();
    });
  }

  #setAttachment(attachment: Attachment | undefined, relay: RelayClient | undefined): void {
    this.attachment = attachment;
    this.relay = relay;
    this.sinceMs = this.owner.target.now();
    this.owner.changed();
  }
}
