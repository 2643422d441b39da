import { withTimeout } from "../../../base/async/abort.js";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { Code, hasCode, messageOf } from "../../../base/errors.js";
import { MeshAPI } from "../../../gen/voltmesh/v1/mesh_api_pb.js";
import type { Uplink } from "../../../relay/uplink/uplink.js";
import { isOwnRelay } from "../contacts.js";
import type { FleetParts } from "../parts.js";
import { findFleet } from "./records.js";

const idsPerCall = 1000;
const answerMs = 4000;

/** Keeps each of the controller's relays told which passes have been withdrawn. */
export class PassWithdrawals {
  readonly task: CoalescingTask;
  /** How many each attachment has been told of. A new one is told all again, in case the relay has been restored. */
  readonly #told = new WeakMap<object, number>();
  readonly #errors = new Map<string, string>();

  constructor(private readonly parts: FleetParts) {
    this.task = new CoalescingTask((signal) => this.#tellAll(signal), parts.log, "the fleet's relays were not updated");
  }

  /** Tells the relays now, and says which of them may not admit and refuse the right members. */
  async warnings(): Promise<string[]> {
    this.task.start();
    await this.task.settled();
    return this.parts.fleetHost.uplinks.all.flatMap(({ settings, relay }) => {
      const error = relay ? this.#errors.get(settings.relay.id) : "the controller is not attached to it";
      return error && isOwnRelay(settings) ? `the relay at ${settings.relay.address} is not up to date: ${error}` : [];
    });
  }

  async #tellAll(closing: AbortSignal): Promise<void> {
    const { store, fleetHost, nodeId } = this.parts;
    if (!findFleet(store)) return;
    const count = fleetHost.passes.withdrawnCount(store, nodeId);
    const telling = fleetHost.uplinks.all.map(async ({ settings, relay }) => {
      if (!relay || settings.relay.pass || this.#told.get(relay) === count) return;
      try {
        await this.#tell(relay, withTimeout(closing, answerMs));
        this.#told.set(relay, count);
        this.#errors.delete(settings.relay.id);
      } catch (error) {
        const isOld = hasCode(error, Code.Unimplemented);
        this.#errors.set(settings.relay.id, isOld ? "it is too old to admit a fleet; upgrade it" : messageOf(error));
      }
    });
    await Promise.all(telling);
  }

  async #tell(relay: NonNullable<Uplink["relay"]>, signal: AbortSignal): Promise<void> {
    const { store, fleetHost, nodeId } = this.parts;
    // An open relay needs no passes, and asking it for a session would leave a request there.
    if (!relay.sessionId && (await relay.api.checkCompatibility({}, { signal })).relayOpen) return;
    const all = await collect(fleetHost.passes.withdrawnBy(store, nodeId));
    do {
      const ids = all.splice(0, idsPerCall);
      await relay.withEnrolment(() => relay.service(MeshAPI).withdrawPasses({ ids }, { signal }));
    } while (all.length > 0);
  }
}
