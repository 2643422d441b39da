import { failedPrecondition } from "../../../base/errors.js";
import { memberKey } from "../../../base/names.js";
import type { Inspection } from "../../../core/store/inspection.js";
import { jsonTable, type Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { DeviceDetails } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { FleetProgress } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { FleetRelayContact } from "../../../rpc/peer-contact.js";

/** A group's DID, the owner's, or "*" for every device. */
type GroupId = string;

export interface RuleRecord {
  readonly id: string;
  readonly groupId: GroupId;
  readonly onId: GroupId;
  readonly path: string;
  readonly actions: string[];
  readonly privilege: string;
  /** Missing if it is empty. */
  readonly extra?: string;
}

export interface OrderRecord {
  readonly kind: "push" | "collect";
  readonly path: string;
  readonly groupIds: readonly GroupId[];
  readonly version: number;
  readonly content: string;
}

export interface FleetState {
  /** Of the latest memberships. */
  readonly number: number;
  /** The start of this node that gave that number. */
  readonly runId: string;
  readonly rules: readonly RuleRecord[];
  readonly orders: readonly OrderRecord[];
  /** The groups that people were invited to. Whoever is in one of them, or in one that a rule names, is a member. */
  readonly peopleGroupIds: readonly GroupId[];
  /** The controller's own. */
  readonly relays: readonly FleetRelayContact[];
  /** The latest few, oldest first. Every device keeps them, so that a restored controller learns of them again. */
  readonly retiredIds: string[];
  /** Why it gives out nothing. */
  readonly paused: string;
  /** The names of devices that enrolled after the backup that this node was restored from. */
  readonly forgotten: readonly string[];
}

export interface Progress extends Omit<FleetProgress, "$typeName" | "$unknown" | "queued"> {
  readonly queued: number;
}

/** What a device has last said of its membership and its orders. */
export interface Report {
  readonly digest: string;
  readonly progress: readonly Progress[];
}

export interface DeviceRecord extends Omit<DeviceDetails, "$typeName" | "$unknown" | "relays" | "apis"> {
  readonly apis?: string[];
  readonly caPem: string;
  readonly sessionId: string;
  readonly keyId: string;
  readonly relays: FleetRelayContact[];
  readonly report: Report;
}

export interface MemberRecord {
  readonly id: string;
  readonly name: string;
  readonly state: "active" | "retired" | "left";
  readonly labels: Record<string, string>;
  /** Of all its passes. A device that enrols again gets another. */
  readonly passId: string;
  readonly lastSeenMs: number;
  /** The key record of the invitation that a person came with. */
  readonly invitationId?: string | undefined;
  /** Missing for a person. */
  readonly device?: DeviceRecord | undefined;
}

/** A device's key, or an invitation. The secret of an invitation is an ordinary one-time code. */
export interface KeyRecord {
  readonly id: string;
  readonly kind: "device" | "person" | "login";
  /** Of a device's key. */
  readonly hash: string;
  readonly groupIds: readonly GroupId[];
  readonly labels: Record<string, string>;
  readonly uses: number;
  readonly used: number;
  readonly madeMs: number;
  readonly expiresMs: number;
  readonly revoked: boolean;
}

const states = jsonTable<FleetState>("fleet", { cached: true });
/** The highest number of each start. A device that holds a higher one shows that this store has been restored. */
export const runs = jsonTable<number>("fleet-runs", { cached: true });
export const members = jsonTable<MemberRecord>("fleet-members", { cached: true });
/** From the name of each active member to its DID. */
export const memberNames = jsonTable<string>("fleet-names");
export const fleetKeys = jsonTable<KeyRecord>("fleet-keys");
/** From device and path to the last version sent. Written before the secret is. */
export const sentSecrets = jsonTable<string>("fleet-sent-secrets");

export const passIdOfKey = (id: string): string => `key/${id}`;

export const findFleet = (reader: Reader): FleetState | undefined => reader.get(states, "state");

export function requireFleet(reader: Reader): FleetState {
  const state = findFleet(reader);
  if (state) return state;
  throw failedPrecondition("this node is not a fleet's controller; `voltmesh fleet init` makes it one");
}

export function updateFleet(tx: Transaction, changes: Partial<FleetState>): FleetState {
  const empty = { number: 0, runId: "", rules: [], orders: [], peopleGroupIds: [], relays: [], retiredIds: [] };
  const state = { ...empty, paused: "", forgotten: [], ...findFleet(tx), ...changes };
  tx.put(states, "state", state);
  return state;
}

export async function checkMembers(inspection: Inspection): Promise<void> {
  inspection.derives(memberNames);
  for await (const [id, { name, state }] of inspection.records(members))
    if (state === "active") inspection.expected.put(memberNames, memberKey(name), id);
}
