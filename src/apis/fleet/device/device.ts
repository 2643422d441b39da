import { isDeepStrictEqual } from "node:util";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { withTimeout } from "../../../base/async/abort.js";
import { SerialQueue } from "../../../base/async/serial-queue.js";
import { failedPrecondition, invalid, messageOf, permissionDenied } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import { Supervisor } from "../../../core/jobs/supervisor.js";
import type { MembershipStatusSchema } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { FleetDeviceAPI } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { FleetOrder, FleetRelay, SignedMembership } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { defaultSettings } from "../../../relay/uplink/settings.js";
import type { FleetNodeContact } from "../../../rpc/peer-contact.js";
import type { Caller } from "../../../rpc/route.js";
import type { FleetParts } from "../parts.js";
import { ControllerLink } from "./link.js";
import { OwnMembership } from "./membership.js";
import { DeviceOrders } from "./orders.js";
import { fleetPermits } from "./permits.js";
import { FleetVisitors } from "./visitors.js";

const quitWaitMs = 5000;

/** This node as a device of a fleet. It does nothing until the node has been given a key. */
export class Device {
  readonly own: OwnMembership;
  readonly visitors: FleetVisitors;
  readonly #orders: DeviceOrders;
  readonly #jobs: Supervisor<ControllerLink>;
  /** Joining and leaving, one at a time. */
  readonly #changes = new SerialQueue();
  #link: ControllerLink | undefined;
  /** The ids of the relays that it is attached to only for the fleet. */
  #relayIds: string[] = [];

  constructor(private readonly parts: FleetParts) {
    const { teardown, policy, fleetHost } = parts;
    const report = (): void => this.#link?.report();
    this.own = new OwnMembership(parts);
    this.visitors = new FleetVisitors(parts, this.own);
    teardown.add({ close: () => this.#link?.close() });
    this.#orders = new DeviceOrders(
      parts,
      this.own,
      () => (this.#link?.isConnected ? this.#link.session() : undefined),
      report,
    );
    this.#jobs = teardown.add(new Supervisor(parts, () => (this.#link ? [this.#link.job] : [])));
    policy.sources.push(fleetPermits(parts, this.own));
    fleetHost.uplinks.onChange(report);
    parts.tree.onChange((tx) => tx.afterCommit(report), [Kind.grpcService]);
    parts.sessions.onChange((tx, before, after) => {
      if ((before ?? after)?.identityId === parts.ownerId) tx.afterCommit(report);
    });
  }

  /** Undefined unless the node belongs to a fleet, or is joining one. */
  get link(): ControllerLink | undefined {
    return this.#link;
  }

  async start(): Promise<void> {
    const { fleetHost, limits, teardown } = this.parts;
    const timer = setInterval(() => this.#link && this.#orders.recheck(), limits.recheckMs).unref();
    teardown.add({ close: () => clearInterval(timer) });
    this.#follow();
    // A crash may have come before an ended order was undone.
    this.#orders.task.start();
    if (fleetHost.startKey !== undefined) await this.join(fleetHost.startKey, "", true);
  }

  /** For a member of the same fleet it changes nothing, so that a key can be given at each start. */
  join(key: string, name: string, atStart = false): Promise<void> {
    const { store, tree, fleetHost, nodeId, log } = this.parts;
    const { controllerId } = fleetHost.readKey(key);
    if (controllerId === nodeId)
      throw invalid("the fleet key", "was made by this node, which is the fleet's controller");
    return this.#changes.run(async () => {
      const { enrolment, latest } = this.own;
      if (latest?.retired && enrolment?.controllerId === controllerId) {
        const text = "this device has been retired from that fleet; a replacement needs a new data folder";
        if (atStart) return log.warn(text);
        throw permissionDenied(text);
      }
      if (enrolment?.sessionId && !latest?.retired) {
        if (enrolment.controllerId !== controllerId)
          throw failedPrecondition("this node belongs to another fleet; `voltmesh fleet leave` ends that");
        this.#follow(true);
        if (this.#link) this.#link.spareKey = key;
        return;
      }
      await store.write(async (tx) => {
        this.own.save(tx, { controllerId, key });
        if (name) await tree.update(tx, tree.resolve(tx, nodeId, "the root"), { name });
      });
      this.#follow(true);
    });
  }

  /** Returns why the controller could not be told, if it could not. */
  leave(caller: Caller): Promise<string> {
    const { store, audit, teardown } = this.parts;
    return this.#changes.run(async () => {
      const { enrolment, latest } = this.own;
      if (!enrolment) throw failedPrecondition("this node belongs to no fleet");
      const session = enrolment.sessionId ? this.#link?.session() : undefined;
      this.#jobs.stop("link");
      const quit = session
        ?.service(FleetDeviceAPI)
        .quitFleet({}, { signal: withTimeout(teardown.stopping, quitWaitMs) });
      const error = await quit?.then(() => "", messageOf);
      await store
        .write(async (tx) => {
          this.own.save(tx, undefined);
          await this.visitors.apply(tx, latest, undefined);
          audit.record(tx, "grant", caller, `left the fleet of ${enrolment.controllerId}`);
        })
        .finally(() => this.#follow(true));
      await this.#orders.restart();
      return error ?? "";
    });
  }

  async status(): Promise<MessageInitShape<typeof MembershipStatusSchema> | undefined> {
    const { enrolment, latest, hasExpired } = this.own;
    if (!enrolment) return undefined;
    const { controllerId, refusal, sessionId } = enrolment;
    const { isConnected: connected, lastError, needsAttention } = this.#link ?? {};
    const progress = await this.#orders.progress();
    const isDone = ({ content }: FleetOrder, index: number): boolean =>
      progress[index]?.content === content && !progress[index]?.error && !progress[index]?.queued;
    const unenrolled = refusal && !sessionId ? "refused" : "joining";
    return {
      state: latest ? (latest.retired ? "retired" : hasExpired ? "expired" : "member") : unenrolled,
      controllerId,
      name: latest?.name,
      groups: latest?.groups,
      number: latest?.number,
      expires: latest?.expires,
      rules: latest?.rules,
      connected,
      lastError: refusal ?? lastError,
      needsAttention: needsAttention || refusal !== undefined,
      progress,
      current: latest?.orders.every(isDone) ?? false,
    };
  }

  async #accept(signed: SignedMembership, controller: FleetNodeContact): Promise<void> {
    const { store, log } = this.parts;
    const before = this.own.latest;
    await store.write((tx) => this.visitors.apply(tx, before, this.own.accept(tx, signed, controller)));
    const { retired, orders } = this.own.latest ?? {};
    if (retired) log.warn("this device has been retired from its fleet");
    this.#follow();
    if (!isDeepStrictEqual(orders, before?.orders)) this.#orders.task.start();
  }

  /** Brings the link and the relays into line with what is stored. With `anew`, it tries the controller at once. */
  #follow(anew = false): void {
    const { peers } = this.parts;
    const { enrolment, latest } = this.own;
    const isActive = enrolment !== undefined && !latest?.retired && Boolean(enrolment.key || enrolment.sessionId);
    if (this.#link && (!isActive || (anew && !(this.#link.isConnected && this.#jobs.get("link"))))) {
      this.#jobs.stop("link");
      this.#link.close();
      peers.routeThrough(this.#link.job.nodeId, undefined);
      this.#link = undefined;
    }
    if (isActive && !this.#link) {
      const link: ControllerLink = new ControllerLink(
        this.parts,
        {
          own: this.own,
          accept: (signed, controller) => this.#accept(signed, controller),
          progress: () => this.#orders.progress(),
          onConnected: this.#orders.task.start,
          onRefused: () => this.#follow(),
        },
        enrolment.controllerId,
      );
      this.#link = link;
      peers.routeThrough(enrolment.controllerId, () => link.session());
      this.#jobs.start("link", link);
    }
    this.#attach(latest?.relays ?? []);
  }

  /** A relay that the owner has chosen too is left as the owner set it. */
  #attach(relays: readonly FleetRelay[]): void {
    const { uplinks } = this.parts.fleetHost;
    const isOurs = (id: string): boolean => this.#relayIds.includes(id) && !uplinks.get(id)?.settings.resourceId;
    const wanted = relays.filter(({ id }) => id !== this.parts.nodeId && (!uplinks.get(id) || isOurs(id)));
    for (const id of this.#relayIds) if (isOurs(id) && !wanted.some((relay) => relay.id === id)) uplinks.remove(id);
    this.#relayIds = wanted.map(({ id }) => id);
    for (const { id, address, addresses, caPem, pass } of wanted) {
      const settings = defaultSettings({ id, address, addresses, ca_pem: caPem, pass });
      // The relay's other users need not see the fleet, and its members need no way on from here.
      uplinks.set({ ...settings, discoverable: false, onward: false });
    }
  }
}
