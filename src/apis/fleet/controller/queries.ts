import type { MessageInitShape } from "@bufbuild/protobuf";
import { pause } from "../../../base/async/abort.js";
import { failedPrecondition, permissionDenied } from "../../../base/errors.js";
import { memberKey } from "../../../base/names.js";
import type {
  ControllerStatusSchema,
  ListFleetMembersResponseSchema,
  LocatedDeviceSchema,
  LocateFleetDevicesRequest,
  LocateFleetDevicesResponseSchema,
} from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { PassTerms } from "../../../relay/pass.js";
import type { Call, Caller } from "../../../rpc/route.js";
import { worksAcrossFleet } from "../live-keys.js";
import type { Controller } from "./controller.js";
import type { Directory } from "./directory.js";
import { groupName, ownerName } from "./groups.js";
import { memberMessage, orderMessage, stateOf } from "./inventory.js";
import { type MemberRecord, memberNames } from "./records.js";
import { requireNotPaused } from "./restores.js";
import { controllerName } from "./roster.js";
import { controllerContact, deviceContact } from "./routing.js";

const deviceWaitMs = 3000;
const pollMs = 20;
const seenIntervalMs = 60_000;

/** Resolves when the condition holds, or when the devices have had long enough. */
async function whenDevicesHave(isDone: () => boolean, signal: AbortSignal): Promise<void> {
  const untilMs = performance.now() + deviceWaitMs;
  while (!isDone() && performance.now() < untilMs) await pause(pollMs, signal);
}

/** Answers questions about the fleet, as far as the caller may know. */
export class FleetQueries {
  #probe = 0;

  constructor(private readonly controller: Controller) {}

  async members(caller: Caller): Promise<MessageInitShape<typeof ListFleetMembersResponseSchema>> {
    const directory = await this.controller.publisher.publish();
    const visible = await this.#visibleTo(caller, directory);
    return { members: visible.map((member) => memberMessage(this.controller, directory, member)) };
  }

  async status(refresh: boolean, signal: AbortSignal): Promise<MessageInitShape<typeof ControllerStatusSchema>> {
    const { controller } = this;
    const { parts, roster, publisher, pushes, withdrawals } = controller;
    await pushes.scan();
    if (refresh) {
      await publisher.publish();
      const probe = ++this.#probe;
      const asked = [...publisher.followers.values()].filter(({ call }) => !call.congested);
      for (const { call } of asked) call.post({ probe });
      await whenDevicesHave(() => asked.every((each) => each.probe >= probe || each.call.signal.aborted), signal);
    }
    const directory = await publisher.publish();
    const { paused, orders, forgotten } = directory.state;
    const isSilent = (id: string): boolean =>
      refresh && (publisher.followers.get(id)?.probe ?? this.#probe) < this.#probe;
    const devices = (await roster.all(parts.store))
      .filter(({ device, state }) => device && state === "active")
      .map((member) => memberMessage(controller, directory, member))
      .map((each) =>
        isSilent(each.id ?? "") ? { ...each, behind: [...(each.behind ?? []), "a report: it has not answered"] } : each,
      );
    const warnings = await withdrawals.warnings();
    if (forgotten.length > 0)
      warnings.push(`these enrolled after the backup, and each needs a new key: ${forgotten.join(", ")}`);
    return { paused, devices, warnings, orders: orders.map((order) => orderMessage(controller, order)) };
  }

  async locate(
    { name, api }: LocateFleetDevicesRequest,
    { caller, signal }: Call,
  ): Promise<MessageInitShape<typeof LocateFleetDevicesResponseSchema>> {
    const { parts, roster, publisher } = this.controller;
    const { store, sessions, nodeId, ownerId, limits, now } = parts;
    const directory = await publisher.publish();
    const self = this.#requireMember(caller);
    const session = sessions.get(store, caller.sessionId);
    if (!session || !worksAcrossFleet(session))
      throw permissionDenied("a token, or a session that is limited to some networks, works only on the controller");
    if (self && !self.device && now() - self.lastSeenMs > seenIntervalMs) await this.#noteSeen(self.id);
    const expiresMs = Math.floor(now() + limits.fleetMembershipLifeMs);
    // No retirement would withdraw the pass of an operator who is no member.
    const pass = { id: self?.passId ?? caller.identityId, expiresMs: self || caller.isOwner ? 0 : expiresMs };
    const answer = { identityId: caller.identityId, expires: BigInt(expiresMs) };
    const locate = (member: MemberRecord): MessageInitShape<typeof LocatedDeviceSchema> =>
      this.#located(member, caller, pass, directory);
    const own = controllerContact(parts, { ...pass, targetId: nodeId });
    const isMembersName = store.get(memberNames, memberKey(name)) !== undefined;
    if (name === controllerName || name === nodeId || (memberKey(name) === memberKey(own.name) && !isMembersName))
      return { ...answer, devices: [{ contact: own, ownerId, online: true }] };
    // It may have forgotten a retirement, so callers do better with what they remember.
    requireNotPaused(store);
    if (!name) {
      const visible = await this.#visibleTo(caller, directory);
      const devices = visible.filter(
        ({ device, state }) => device && state === "active" && (!api || device.apis?.includes(api)),
      );
      return { ...answer, devices: devices.map(locate) };
    }

    const member = await roster.find(store, name);
    const seen = member.lastSeenMs ? `; it was last seen at ${new Date(member.lastSeenMs).toISOString()}` : "";
    if (!member.device) throw failedPrecondition(`${member.name} is a person, not a device`);
    if (member.state !== "active")
      throw failedPrecondition(
        `${member.name} ${member.state === "left" ? "has left the fleet" : "has been retired"}${seen}`,
      );
    // So that a rule or a login of a moment ago works at once.
    const hasCaughtUp = (): boolean => {
      const follower = publisher.followers.get(member.id);
      return !follower || follower.report.digest === follower.digest;
    };
    await whenDevicesHave(hasCaughtUp, signal);
    return { ...answer, devices: [locate(roster.get(store, member.id) ?? member)] };
  }

  #located(
    member: MemberRecord,
    caller: Caller,
    pass: Omit<PassTerms, "targetId">,
    directory: Directory,
  ): MessageInitShape<typeof LocatedDeviceSchema> {
    const { parts, publisher } = this.controller;
    const { id, name, device } = member;
    const follower = publisher.followers.get(id);
    const groups = parts.identities.groupsOf(parts.store, id).map((each) => groupName(parts, parts.store, each));
    const state = {
      groups,
      online: follower !== undefined,
      lastSeen: BigInt(Math.floor(follower?.heardMs ?? member.lastSeenMs)),
    };
    const refused = (refusal: string): MessageInitShape<typeof LocatedDeviceSchema> => ({
      ...state,
      contact: { id, name },
      refusal,
    });
    if (stateOf(parts, member) === "revoked") return refused(`${name} has been revoked on the controller`);
    if (id !== caller.identityId && !directory.reaches(caller.identityId, id)) {
      const [group = "'*'"] = groups;
      const command = `voltmesh fleet allow ${caller.isOwner ? ownerName : "GROUP"} --on ${group}`;
      return refused(`no fleet rule lets you reach ${name}; \`${command}\` on the controller makes one`);
    }
    const contact = device && deviceContact(parts, member, device, { ...pass, targetId: id });
    if (!device?.ownerId || !(contact?.address || contact?.relays.length))
      return refused(`${name} has not said where it is yet`);
    return { ...state, contact, ownerId: device.ownerId, apis: device.apis, labels: member.labels };
  }

  #seesAll(caller: Caller): boolean {
    const { store, policy } = this.controller.parts;
    return (
      policy.hasPrivilege(store, caller, "volt:manage-fleet") || policy.hasPrivilege(store, caller, "volt:get-status")
    );
  }

  /** Undefined for the owner, and for an operator who is no member. */
  #requireMember(caller: Caller): MemberRecord | undefined {
    const member = this.controller.roster.active(this.controller.parts.store, caller.identityId);
    if (member || (caller.identityId && this.#seesAll(caller))) return member;
    throw permissionDenied("you are not a member of this node's fleet; its owner can run `voltmesh fleet invite`");
  }

  async #visibleTo(caller: Caller, directory: Directory): Promise<MemberRecord[]> {
    const all = await this.controller.roster.all(this.controller.parts.store);
    if (this.#seesAll(caller)) return all;
    this.#requireMember(caller);
    return all.filter(
      ({ id, device }) => id === caller.identityId || (device && directory.reaches(caller.identityId, id)),
    );
  }

  /** A full disk must not keep people from their devices. */
  async #noteSeen(id: string): Promise<void> {
    const { parts, roster } = this.controller;
    await parts.store
      .write((tx) => roster.put(tx, { ...(roster.get(tx, id) as MemberRecord), lastSeenMs: parts.now() }))
      .catch(() => {});
  }
}
