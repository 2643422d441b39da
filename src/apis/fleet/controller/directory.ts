import type { MessageInitShape } from "@bufbuild/protobuf";
import { sha256 } from "../../../base/crypto/keys.js";
import type { MembershipSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { liveKeysOf } from "../live-keys.js";
import type { FleetParts } from "../parts.js";
import { groupName, ownerName, ruleMessage, targetsOf } from "./groups.js";
import { type FleetState, type MemberRecord, type OrderRecord, type RuleRecord, requireFleet } from "./records.js";
import type { Roster } from "./roster.js";
import { controllerContact, fleetRelays, withPasses } from "./routing.js";

type MembershipInit = MessageInitShape<typeof MembershipSchema>;

interface CallerRecord {
  readonly id: string;
  readonly name: string;
  readonly keys: Record<string, number>;
}

/** What all devices in the same groups are told. */
interface SharedPart {
  readonly digest: string;
  readonly content: Pick<MembershipInit, "groups" | "rules" | "callers" | "orders" | "retiredIds">;
}

const digestOf = (value: unknown): string =>
  sha256(JSON.stringify(value, (_, each) => (typeof each === "bigint" ? String(each) : each))).toString("base64url");

/** The fleet at one moment: who may reach which device, how, and what each device must be told. */
export class Directory {
  readonly #shared = new Map<string, SharedPart>();

  private constructor(
    private readonly parts: FleetParts,
    readonly state: FleetState,
    /** For each group that a rule names. */
    private readonly callers: Map<string, CallerRecord[]>,
  ) {}

  static async read(parts: FleetParts, roster: Roster): Promise<Directory> {
    const { store, identities, ownerId } = parts;
    const state = requireFleet(store);
    const callers = new Map<string, CallerRecord[]>();
    for (const groupId of new Set(state.rules.map((rule) => rule.groupId))) {
      const found: CallerRecord[] = [];
      for (const id of groupId === ownerId ? [ownerId] : await identities.membersOf(store, groupId)) {
        const member = id === ownerId ? { name: ownerName, device: undefined } : roster.active(store, id);
        if (!member) continue;
        const keys = await liveKeysOf(parts, id);
        if (Object.keys(keys).length > 0) for (const key of member.device?.ownerKeys ?? []) keys[key] = 0;
        found.push({ id, name: member.name, keys });
      }
      callers.set(groupId, found);
    }
    return new Directory(parts, state, callers);
  }

  /** Whether any rule gives the caller something on the device. */
  reaches(callerId: string, deviceId: string): boolean {
    const { store, identities } = this.parts;
    const groupIds = [callerId, ...identities.groupsOf(store, callerId)];
    return this.#rulesOn(targetsOf(this.parts, store, deviceId)).some(({ groupId }) => groupIds.includes(groupId));
  }

  ordersFor(deviceId: string): OrderRecord[] {
    const targets = targetsOf(this.parts, this.parts.store, deviceId);
    return this.state.orders.filter(({ groupIds }) => groupIds.some((id) => targets.includes(id)));
  }

  /** It changes whenever the device must be sent a new membership. */
  digestFor({ id, name, passId }: MemberRecord): string {
    return sha256([this.#sharedPart(id).digest, name, passId].join("\n")).toString("base64url");
  }

  membershipFor(member: MemberRecord): MembershipInit {
    const terms = { id: member.passId, targetId: this.parts.nodeId, expiresMs: 0 };
    return {
      ...this.#sharedPart(member.id).content,
      deviceId: member.id,
      name: member.name,
      digest: this.digestFor(member),
      controller: controllerContact(this.parts, terms),
      relays: withPasses(this.parts, fleetRelays(this.parts), terms),
    };
  }

  #rulesOn(targets: readonly string[]): RuleRecord[] {
    return this.state.rules.filter(({ onId }) => targets.includes(onId));
  }

  #sharedPart(deviceId: string): SharedPart {
    const { parts } = this;
    const targets = targetsOf(parts, parts.store, deviceId);
    const known = this.#shared.get(targets.join());
    if (known) return known;
    const rules = this.#rulesOn(targets);
    const callers = new Map<string, { id: string; name: string; ruleIds: string[]; keys: Record<string, bigint> }>();
    for (const rule of rules) {
      for (const { id, name, keys } of this.callers.get(rule.groupId) ?? []) {
        const ends = Object.entries(keys).map(([key, endMs]) => [key, BigInt(endMs)]);
        const ruleIds = [...(callers.get(id)?.ruleIds ?? []), rule.id];
        callers.set(id, { id, name, ruleIds, keys: Object.fromEntries(ends) });
      }
    }
    const content = {
      groups: targets.slice(1).map((id) => groupName(parts, parts.store, id)),
      rules: rules.map((rule) => ruleMessage(parts, parts.store, rule)),
      callers: [...callers.values()],
      orders: this.ordersFor(deviceId).map(({ kind, path, version, content }) => ({ kind, path, version, content })),
      retiredIds: this.state.retiredIds,
    };
    const part = { content, digest: digestOf([content, controllerContact(parts), fleetRelays(parts)]) };
    this.#shared.set(targets.join(), part);
    return part;
  }
}
