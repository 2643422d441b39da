import { isDeepStrictEqual } from "node:util";
import { untilAborted, within } from "../../base/async/abort.js";
import { Code, failedPrecondition, hasCode, messageOf, type VoltError } from "../../base/errors.js";
import { addressesOf } from "../../client/config.js";
import { RelayClient } from "../../client/relay-client.js";
import { sayTrialHello } from "./attachment.js";
import type { UplinkSettings } from "./settings.js";
import { relayUserOf, Uplink, type UplinkOwner } from "./uplink.js";

/** Lets the answer to a change get out on the link that the change ends. */
const handoverMs = 200;

/** Whether the node's owner can reach it this way. */
export const offersNodeApi = ({ enabled, disableVoltApi }: UplinkSettings): boolean => enabled && !disableVoltApi;

/** The node's relays. It stays attached to all, and asks callers to use the cheapest that is live. */
export class Uplinks {
  /** By the relay's id. */
  readonly #uplinks = new Map<string, Uplink>();
  readonly #leaving = new Set<Promise<void>>();
  readonly #owner: UplinkOwner;
  readonly #listeners: (() => void)[] = [];
  #closed = false;

  constructor(parts: Omit<UplinkOwner, "changed">) {
    this.#owner = { ...parts, changed: () => this.#choose() };
  }

  /** Cheapest first. */
  get all(): Uplink[] {
    return [...this.#uplinks.values()].sort((a, b) => a.cost - b.cost);
  }

  get(relayId: string): Uplink | undefined {
    return this.#uplinks.get(relayId);
  }

  /** The listener runs when one is added or removed, or attaches or detaches. */
  onChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  /** Starts using a relay, or uses it in another way. */
  set(settings: UplinkSettings): void {
    const older = this.get(settings.relay.id);
    if (this.#closed) return;
    if (older && !needsNewLink(older.settings, settings)) {
      older.settings = settings;
      older.attachment?.reintroduce();
    } else
      this.#uplinks.set(settings.relay.id, new Uplink(settings, this.#owner, older && this.#closeAfterHandover(older)));
    this.#choose();
  }

  remove(relayId: string): void {
    const older = this.get(relayId);
    if (older) this.#closeAfterHandover(older);
    this.#uplinks.delete(relayId);
    this.#choose();
  }

  /** Whether the owner can reach the node now through a relay other than this one, if one is given. */
  isReachable(exceptId?: string): boolean {
    return this.all.some(
      ({ settings, attachment }) => attachment && offersNodeApi(settings) && settings.relay.id !== exceptId,
    );
  }

  /** Checks that the node could attach in this way, without disturbing the link that it has. Returns why not. */
  async tryOut(settings: UplinkSettings, signal: AbortSignal): Promise<string | undefined> {
    const { target } = this.#owner;
    const older = this.get(settings.relay.id);
    if (older?.attachment && !needsNewLink(older.settings, settings)) return undefined;
    const relay = new RelayClient(settings.relay, relayUserOf(target));
    try {
      const trial = sayTrialHello(relay, target, settings, older?.attachment !== undefined);
      await within(target.limits.uplinkTrialMs, () => relay.close(), untilAborted(signal, trial));
      return undefined;
    } catch (error) {
      signal.throwIfAborted();
      return hasCode(error, Code.Cancelled) ? `no answer in ${target.limits.uplinkTrialMs} ms` : messageOf(error);
    } finally {
      relay.close();
    }
  }

  /** Tells the relays if what the node says of itself has changed. */
  reintroduce(): void {
    for (const { attachment } of this.#uplinks.values()) attachment?.reintroduce();
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#leaving, ...this.all.map((uplink) => uplink.close())]);
  }

  #closeAfterHandover(uplink: Uplink): Promise<void> {
    const left: Promise<void> = new Promise((resolve) => setTimeout(resolve, handoverMs))
      .then(() => uplink.close())
      .then(() => void this.#leaving.delete(left));
    this.#leaving.add(left);
    return left;
  }

  /** One that is on probation is used only if nothing else is attached. */
  #choose(): void {
    const attached = this.all.filter(({ attachment }) => attachment);
    const withNodeApi = attached.filter(({ settings }) => offersNodeApi(settings));
    const best = withNodeApi.find(({ health }) => health.up) ?? withNodeApi[0];
    for (const uplink of attached) {
      const worse = best !== undefined && (uplink.cost > best.cost || (best.health.up && !uplink.health.up));
      // A caller who can choose should not land where the node's API is turned off.
      uplink.standby = worse || (best !== undefined && !offersNodeApi(uplink.settings));
    }
    for (const listener of this.#listeners) listener();
  }
}

function needsNewLink(before: UplinkSettings, after: UplinkSettings): boolean {
  const linkOf = ({ relay, enabled, disableVoltApi, onward }: UplinkSettings): unknown[] => [
    addressesOf(relay),
    relay.challenge_code,
    relay.exchange_token,
    relay.pass,
    enabled,
    disableVoltApi,
    onward,
  ];
  return !isDeepStrictEqual(linkOf(before), linkOf(after));
}

export function wouldCutOff(why: string): VoltError {
  const advice = "fix that, or use --force";
  return failedPrecondition(`the change was rolled back, since it would cut the node off (${why}); ${advice}`);
}
