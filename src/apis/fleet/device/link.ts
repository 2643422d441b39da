import { isDeepStrictEqual } from "node:util";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { untilAborted, within } from "../../../base/async/abort.js";
import { Notifier } from "../../../base/async/notifier.js";
import { Code, failedPrecondition, hasCode, unavailable, type VoltError } from "../../../base/errors.js";
import { version } from "../../../base/version.js";
import type { Job } from "../../../core/jobs/authorization.js";
import type { PeerSession } from "../../../core/jobs/peers.js";
import { answerInTime, type JobRunner } from "../../../core/jobs/supervisor.js";
import { type DeviceDetailsSchema, FleetDeviceAPI } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { FleetProgressSchema, SignedMembership } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { FleetNodeContact, FleetRelayContact } from "../../../rpc/peer-contact.js";
import { ownRelays, plainContact } from "../contacts.js";
import { liveKeysOf } from "../live-keys.js";
import type { FleetParts } from "../parts.js";
import type { OwnMembership } from "./membership.js";
import type { Enrolment } from "./records.js";

/** What the link needs of the device. */
export interface LinkOwner {
  readonly own: OwnMembership;
  /** Verifies a membership, stores it and acts on it. */
  accept(signed: SignedMembership, controller: FleetNodeContact): Promise<void>;
  progress(): Promise<MessageInitShape<typeof FleetProgressSchema>[]>;
  onConnected(): void;
  /** The controller has refused the key, which is no longer stored. */
  onRefused(): void;
}

/** A relay can claim anything, so only the controller's own refusal is final. */
const isControllersRefusal = (error: unknown): error is VoltError =>
  hasCode(error, Code.PermissionDenied) && error.message.startsWith("the fleet key ");

/** Enrols this device, and keeps it connected to its controller. */
export class ControllerLink implements JobRunner {
  readonly job: Job;
  lastError = "";
  /** The last error is a refusal, not an absence. */
  needsAttention = false;
  isConnected = false;
  /** A key that a member was started with. It is not stored, and is used only if the controller has moved or forgotten it. */
  spareKey: string | undefined;
  #client: (PeerSession & { close(): void; readonly madeFor: string }) | undefined;
  #reports: Notifier | undefined;
  #mustEnrol = false;
  #failures = 0;

  constructor(
    private readonly parts: FleetParts,
    private readonly owner: LinkOwner,
    controllerId: string,
  ) {
    this.job = { kind: "fleet membership", resourceId: parts.nodeId, nodeId: controllerId };
  }

  /** The device's session on the controller. It reconnects by itself. */
  session(): PeerSession {
    // Jobs of other features end after the link, and nothing would close a client made for them.
    this.parts.teardown.stopping.throwIfAborted();
    const { controller, sessionId } = this.owner.own.enrolment ?? {};
    if (!controller || !sessionId)
      throw unavailable(`this device has not reached its controller yet: ${this.lastError}`);
    const madeFor = JSON.stringify([controller, sessionId]);
    if (this.#client?.madeFor === madeFor) return this.#client;
    this.close();
    this.#client = Object.assign(this.parts.fleetHost.dial(controller, sessionId), { madeFor });
    return this.#client;
  }

  /** Sends a report soon. A bound function, so that a commit with many changes can run it once. */
  readonly report = (): void => this.#reports?.notify();

  close(): void {
    this.#client?.close();
    this.#client = undefined;
  }

  requireRights(): void {}

  afterAttempt(lastedMs: number): number {
    const workedMs = this.isConnected ? lastedMs : 0;
    this.#failures = this.isConnected ? 0 : this.#failures + 1;
    this.isConnected = false;
    return workedMs;
  }

  onNewError(cause: string): void {
    this.parts.log.warn({ cause }, "not connected to the fleet's controller; will keep trying");
  }

  async attempt(attempt: AbortController): Promise<void> {
    const { key, sessionId } = this.owner.own.enrolment ?? {};
    const triesSpareKey = this.spareKey !== undefined && this.#failures % 2 === 1;
    try {
      if (key || !sessionId || this.#mustEnrol || triesSpareKey)
        await answerInTime(
          this.parts.limits,
          attempt,
          this.#enrol(key ?? (triesSpareKey ? this.spareKey : undefined), attempt.signal),
        );
      if (!attempt.signal.aborted) await this.#follow(attempt);
    } catch (error) {
      this.#mustEnrol ||= hasCode(error, Code.Unauthenticated);
      this.needsAttention = [
        Code.PermissionDenied,
        Code.AlreadyExists,
        Code.FailedPrecondition,
        Code.InvalidArgument,
        Code.Unimplemented,
      ].some((code) => hasCode(error, code));
      throw error;
    }
  }

  async #enrol(key: string | undefined, signal: AbortSignal): Promise<void> {
    const { store, tree, nodeId, authority, fleetHost, log } = this.parts;
    const { own } = this.owner;
    const { controller, code = "" } = key
      ? await untilAborted(signal, fleetHost.readKey(key).open())
      : { controller: own.enrolment?.controller };
    if (!controller) throw failedPrecondition("this device needs a fleet key");
    const name = own.latest?.name || tree.get(store, nodeId)?.name;
    const client = fleetHost.dial(controller);
    const update = (changes: Partial<Enrolment>): Promise<void> =>
      store.write((tx) => {
        signal.throwIfAborted();
        const before = own.stored(tx);
        if (before) own.save(tx, { ...before, key: undefined, refusal: undefined, ...changes });
      });
    try {
      const request = { code, name, caPem: authority.certPem, membership: own.signed };
      const answer = await client.service(FleetDeviceAPI).enrolDevice(request, { signal });
      if (answer.retirement) return await this.owner.accept(answer.retirement, controller);
      if (answer.controller?.id !== controller.id)
        throw failedPrecondition("the controller's answer names another node");
      await update({ sessionId: answer.sessionId, controller: plainContact(answer.controller) });
      this.#mustEnrol = false;
      log.info({ controller: controller.id }, "enrolled in the fleet");
    } catch (error) {
      if (isControllersRefusal(error)) {
        if (key === this.spareKey) this.spareKey = undefined;
        if (own.enrolment?.key) {
          await update({ refusal: error.message });
          log.warn({ cause: error.message }, "the fleet's controller has refused this device");
          this.owner.onRefused();
        }
      }
      throw error;
    } finally {
      client.close();
    }
  }

  async #follow(attempt: AbortController): Promise<void> {
    const { limits, log } = this.parts;
    const { own } = this.owner;
    const { signal } = attempt;
    const { controller } = own.enrolment ?? {};
    const stream = await answerInTime(limits, attempt, this.session().service(FleetDeviceAPI).followFleet({ signal }));
    let probe = 0;
    let sent: MessageInitShape<typeof DeviceDetailsSchema> | undefined;
    const report = async (membership?: SignedMembership): Promise<void> => {
      // Read first, so that the report is no older than the request for it.
      const answered = { probe, digest: own.latest?.digest };
      const details = await this.#details(sent?.relays as FleetRelayContact[] | undefined);
      const isNew = !isDeepStrictEqual(details, sent);
      sent = details;
      stream.post({
        ...answered,
        membership,
        details: isNew ? details : undefined,
        progress: await this.owner.progress(),
      });
      await stream.ready();
    };
    const reports = new Notifier(signal);
    const keepReporting = async (): Promise<never> => {
      for (;;) {
        await within(limits.pingIntervalMs, reports.notify, reports.next());
        await report();
      }
    };

    this.#reports = reports;
    await report(own.signed);
    let response = await answerInTime(limits, attempt, stream.read());
    // A failed write shows when the stream is read, with the controller's reason.
    keepReporting().catch(() => setTimeout(() => attempt.abort(), limits.pingIntervalMs).unref());
    this.isConnected = true;
    this.needsAttention = false;
    this.lastError = "";
    log.info({ controller: controller?.id }, "connected to the fleet's controller");
    this.owner.onConnected();
    for (; response && controller; response = await stream.read()) {
      if (response.membership) await this.owner.accept(response.membership, controller);
      probe = Math.max(probe, response.probe);
      reports.notify();
    }
    throw unavailable("the controller ended the call");
  }

  async #details(knownRelays: FleetRelayContact[] = []): Promise<MessageInitShape<typeof DeviceDetailsSchema>> {
    const { addresses, ownerId, dispatcher } = this.parts;
    const ownerKeys = Object.keys(await liveKeysOf(this.parts, ownerId));
    const relays = ownRelays(this.parts, knownRelays);
    return { version, address: addresses.address(), relays, ownerId, ownerKeys, apis: dispatcher.exposed?.apis ?? [] };
  }
}
