import { randomUUID } from "node:crypto";
import { collect } from "../../../base/async/collect.js";
import { Code, notFound, quote, VoltError } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { checkName, comparable, memberKey } from "../../../base/names.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { keepNames, renameIdentity } from "../identity-names.js";
import type { FleetParts } from "../parts.js";
import { ownerName } from "./groups.js";
import {
  type FleetState,
  type MemberRecord,
  memberNames,
  members,
  passIdOfKey,
  requireFleet,
  runs,
  updateFleet,
} from "./records.js";

export const controllerName = "controller";
const maxNameChars = 63;
const maxRetiredIds = 256;

/** A name that is safe in a shell, a label and a terminal. */
function cleanName(text: string): string {
  const name = comparable(text).replace(/[^\p{L}\p{M}\p{N}._@+-]+/gu, "-");
  return [...name.replace(/^[^\p{L}\p{N}]+|-+$/gu, "")].slice(0, maxNameChars).join("") || "unnamed";
}

export function checkLabels(labels: Record<string, string>, limits: Limits): Record<string, string> {
  const entries = Object.entries(labels).filter(([, value]) => value !== "");
  if (entries.length > limits.maxFleetRules) throw overLimit("there are too many labels", limits, "maxFleetRules");
  for (const text of entries.flat()) checkName("a label", text, limits);
  return Object.fromEntries(entries);
}

/** The fleet's members, and their names. */
export class Roster {
  /** Names this start of the node. */
  readonly #runId = randomUUID();

  constructor(
    private readonly parts: FleetParts,
    /** Runs after each commit that retires a member. */
    private readonly onRetired: (id: string) => void,
  ) {
    keepNames(parts, (reader, did) => this.active(reader, did)?.name);
  }

  get(reader: Reader, id: string): MemberRecord | undefined {
    return reader.get(members, id);
  }

  active(reader: Reader, id: string): MemberRecord | undefined {
    const member = this.get(reader, id);
    return member?.state === "active" ? member : undefined;
  }

  async all(reader: Reader): Promise<MemberRecord[]> {
    const all = (await collect(reader.scan(members, { prefix: "" }))).map(([, member]) => member);
    const byName = new Intl.Collator("en", { numeric: true }).compare;
    return all.sort((a, b) => byName(a.name, b.name) || a.lastSeenMs - b.lastSeenMs);
  }

  /** By DID or name. A name that is free stands for the last member that had it. */
  async find(reader: Reader, reference: string): Promise<MemberRecord> {
    const key = memberKey(reference);
    const member =
      this.get(reader, reader.get(memberNames, key) ?? reference) ??
      (await this.all(reader)).findLast(({ name }) => memberKey(name) === key);
    if (member) return member;
    throw notFound(`the fleet has no member named ${quote(reference)}; \`voltmesh fleet ls\` lists them`);
  }

  put(tx: Transaction, member: MemberRecord): MemberRecord {
    const before = this.active(tx, member.id);
    if (before) tx.delete(memberNames, memberKey(before.name));
    if (member.state === "active") tx.put(memberNames, memberKey(member.name), member.id);
    tx.put(members, member.id, member);
    return member;
  }

  /** The name as the fleet would store it. It throws if another member has that. */
  claimName(reader: Reader, wanted: string, did = ""): string {
    const name = cleanName(wanted);
    if (this.#isFree(reader, name, did)) return name;
    const advice = "choose another with --name, or free it with `voltmesh fleet retire`";
    throw new VoltError(Code.AlreadyExists, `the name ${quote(name)} is taken in the fleet; ${advice}`);
  }

  /** Nobody is there to choose another name, so one that is taken gets a number. */
  async addPerson(tx: Transaction, id: string, wanted: string, invitationId?: string): Promise<void> {
    if (this.get(tx, id) || id === this.parts.ownerId) return;
    let name = cleanName(wanted);
    for (let number = 2; !this.#isFree(tx, name, id); number++) name = `${cleanName(wanted)}-${number}`;
    this.put(tx, { id, name, state: "active", labels: {}, passId: id, lastSeenMs: 0, invitationId });
    await renameIdentity(this.parts, tx, id, name);
  }

  /** The number for the next memberships. It is on disk before any is signed with it. */
  nextNumber(tx: Transaction): FleetState {
    const state = updateFleet(tx, { number: requireFleet(tx).number + 1, runId: this.#runId });
    tx.put(runs, state.runId, state.number);
    return state;
  }

  async retire(tx: Transaction, member: MemberRecord): Promise<void> {
    const { identities, fleetHost, nodeId, now } = this.parts;
    tx.mayUseReserve = true;
    tx.afterCommit(() => this.onRetired(member.id));
    updateFleet(tx, { retiredIds: [...this.nextNumber(tx).retiredIds, member.id].slice(-maxRetiredIds) });
    await this.#end(tx, member, "retired");
    // That covers each pass that a device has ever had, also one that a restored controller has forgotten.
    fleetHost.passes.withdraw(tx, nodeId, member.id);
    if (member.invitationId) fleetHost.passes.withdraw(tx, nodeId, passIdOfKey(member.invitationId));
    await identities.revoke(tx, member.id, now());
  }

  /** Unlike a retired device, one that leaves may enrol again. */
  async leave(tx: Transaction, member: MemberRecord): Promise<void> {
    const { identities, sessions, fleetHost, nodeId } = this.parts;
    await this.#end(tx, member, "left");
    fleetHost.passes.withdraw(tx, nodeId, member.passId);
    // Or it could come back as a guest, with a key that it had approved for itself.
    await identities.withdrawApprovals(tx, member.id, "all");
    await identities.setGroups(tx, member.id, []);
    for (const session of await sessions.of(tx, member.id)) if (session.status === "live") sessions.delete(tx, session);
  }

  async #end(tx: Transaction, member: MemberRecord, state: "retired" | "left"): Promise<void> {
    this.put(tx, { ...member, state });
    await renameIdentity(this.parts, tx, member.id, `${member.name} (${state})`);
  }

  #isFree(reader: Reader, name: string, did: string): boolean {
    const key = memberKey(name);
    return key !== controllerName && key !== ownerName && (reader.get(memberNames, key) ?? did) === did;
  }
}
