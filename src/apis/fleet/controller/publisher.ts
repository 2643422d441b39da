import { setImmediate as nextTurn } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { pause, untilAborted } from "../../../base/async/abort.js";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type {
  FollowFleetRequestSchema,
  FollowFleetResponseSchema,
} from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { SignedMembership } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { StreamCall } from "../../../rpc/route.js";
import { ownRelays } from "../contacts.js";
import type { FleetParts } from "../parts.js";
import { signMembership } from "../signed-membership.js";
import { Directory } from "./directory.js";
import { type FleetState, findFleet, type Report, requireFleet, updateFleet } from "./records.js";
import type { Roster } from "./roster.js";

export type FollowCall = StreamCall<typeof FollowFleetRequestSchema, typeof FollowFleetResponseSchema>;

/** A device that is connected. */
export interface Follower {
  readonly call: FollowCall;
  /** Of the last membership that it was sent, or showed. */
  digest: string;
  expiresMs: number;
  report: Report;
  heardMs: number;
  /** The latest request for a report that it has answered. */
  probe: number;
}

/** A storm of changes is published in batches, with gaps that leave most of the time to the calls that cause it. */
const maxGapMs = 250;
const signaturesPerTurn = 100;
/** After a crash of the controller, a device's last contact may be shown as this much too early. */
const saveIntervalMs = 10 * 60 * 1000;

/** Sends each connected device a new membership whenever its part of the fleet has changed, or is due for renewal. */
export class MembershipPublisher {
  readonly followers = new Map<string, Follower>();
  readonly task: CoalescingTask;
  #waiting: ((directory: Promise<Directory>) => void)[] = [];

  constructor(
    private readonly parts: FleetParts,
    private readonly roster: Roster,
  ) {
    this.task = new CoalescingTask((signal) => this.#run(signal), parts.log, "the fleet's changes were not published");
  }

  /** Resolves once every change so far has been sent. */
  publish(): Promise<Directory> {
    requireFleet(this.parts.store);
    const published = new Promise<Directory>((resolve) => this.#waiting.push(resolve));
    this.task.start();
    return untilAborted(this.parts.teardown.stopping, published);
  }

  retirementOf(deviceId: string): SignedMembership {
    const { number, runId, retiredIds } = requireFleet(this.parts.store);
    const content = { deviceId, number: BigInt(number), runId, retired: true, retiredIds };
    return signMembership(this.parts.fleetHost.signer, content);
  }

  saveReport(tx: Transaction, id: string, { report, heardMs }: Follower): void {
    const member = this.roster.get(tx, id);
    if (member?.device) this.roster.put(tx, { ...member, lastSeenMs: heardMs, device: { ...member.device, report } });
  }

  async #run(signal: AbortSignal): Promise<void> {
    if (!findFleet(this.parts.store)) return;
    const startMs = performance.now();
    const published = this.#publish();
    for (const resolve of this.#waiting.splice(0)) resolve(published);
    await published;
    if (this.#waiting.length === 0) await pause(Math.min(10 * (performance.now() - startMs), maxGapMs), signal);
  }

  async #publish(): Promise<Directory> {
    const { store, fleetHost, limits, now } = this.parts;
    await this.#catchUp();
    const directory = await Directory.read(this.parts, this.roster);
    const renewBeforeMs = now() + 0.75 * limits.fleetMembershipLifeMs;
    const due = [...this.followers].flatMap(([id, follower]) => {
      const member = this.roster.active(store, id);
      if (!member || follower.call.congested) return [];
      const isCurrent = follower.digest === directory.digestFor(member) && follower.expiresMs > renewBeforeMs;
      return isCurrent ? [] : { member, follower };
    });
    if (due.length === 0 || directory.state.paused) return directory;
    const { number, runId, paused } = await store.write((tx) => {
      // A full disk must not keep a retirement from the devices.
      tx.mayUseReserve = true;
      return this.roster.nextNumber(tx);
    });
    const expiresMs = Math.floor(now() + limits.fleetMembershipLifeMs);
    for (const [index, { member, follower }] of paused ? [] : due.entries()) {
      const content = { ...directory.membershipFor(member), number: BigInt(number), runId, expires: BigInt(expiresMs) };
      follower.call.post({ membership: signMembership(fleetHost.signer, content) });
      follower.digest = content.digest ?? "";
      follower.expiresMs = expiresMs;
      if (index % signaturesPerTurn === signaturesPerTurn - 1) await nextTurn();
    }
    return directory;
  }

  /** Stores what has changed outside the fleet's own calls. If it cannot, what is stored is still published. */
  async #catchUp(): Promise<void> {
    const { store, identities, log } = this.parts;
    const state = requireFleet(store);
    const relays = ownRelays(this.parts, state.relays);
    const newcomers = await this.#newcomers(state);
    const unsaved = [...this.followers].filter(
      ([id, { heardMs }]) => heardMs - (this.roster.get(store, id)?.lastSeenMs ?? 0) > saveIntervalMs,
    );
    if (isDeepStrictEqual(relays, state.relays) && newcomers.length + unsaved.length === 0) return;
    await store
      .write(async (tx) => {
        updateFleet(tx, { relays });
        for (const id of newcomers) await this.roster.addPerson(tx, id, identities.find(tx, id)?.name ?? "");
        for (const [id, follower] of unsaved) this.saveReport(tx, id, follower);
      })
      .catch((error: unknown) => log.warn({ err: error }, "the fleet's new members were not stored"));
  }

  /** Those who have come into one of the fleet's groups by a login, or by `group add`. */
  async #newcomers({ peopleGroupIds, rules }: FleetState): Promise<string[]> {
    const { store, identities, ownerId } = this.parts;
    const found = new Set<string>();
    for (const groupId of new Set([...peopleGroupIds, ...rules.map((rule) => rule.groupId)]))
      for (const id of await identities.membersOf(store, groupId)) found.add(id);
    const isGroup = (id: string): boolean => hasKind(identities.find(store, id)?.kinds ?? [], Kind.group);
    return [...found].filter((id) => id !== ownerId && !this.roster.get(store, id) && !isGroup(id));
  }
}
