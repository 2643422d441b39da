import { deriveDid, isVoltDid } from "../../../base/crypto/did.js";
import { permissionDenied, quote, unavailable } from "../../../base/errors.js";
import { isDenied, keyAlias } from "../../../core/auth/identity/aliases.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Membership, Membership_Caller } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { keepNames, renameIdentity } from "../identity-names.js";
import type { FleetParts } from "../parts.js";
import type { FleetApplicant, SessionOpener } from "../session-route.js";
import type { OwnMembership } from "./membership.js";
import { fleetIdentities, visitorSessionName } from "./records.js";

/** The identities and sessions that the fleet's people and devices have on this device. */
export class FleetVisitors {
  constructor(
    private readonly parts: FleetParts,
    private readonly own: OwnMembership,
  ) {
    // Or a visitor could appear in the audit log under a colleague's name.
    keepNames(parts, (reader, did) => reader.get(fleetIdentities, did));
  }

  readonly open: SessionOpener = async (applicant) => {
    const { store, sessions, identities, admissions } = this.parts;
    const { did, key, fingerprint, address } = applicant;
    const present = sessions.find(store, { identityId: did, fingerprint, sessionName: visitorSessionName });
    if (this.#endOf(store, applicant) === undefined) return undefined;
    if (present && sessions.isLive(store, present)) return present;
    return store.write(async (tx) => {
      const endMs = this.#endOf(tx, applicant);
      const name = this.own.caller(tx, did)?.name;
      if (endMs === undefined || name === undefined) return undefined;
      // An earlier writer in this commit has pruned the sessions by a membership that is not in memory yet.
      if (this.own.stored(tx)?.signed?.signature !== this.own.enrolment?.signed?.signature)
        throw unavailable("this device's rules are changing; try again");
      const alias = identities.aliasOfKey(tx, did, fingerprint);
      if (identities.isBarred(tx, did) || isDenied(alias) || (await sessions.isKeyRevoked(tx, fingerprint)))
        throw permissionDenied("this device's owner has revoked you");
      const isOwnKey = deriveDid(key) === did;
      // The controller's word must not open the home and the shares of someone who joined this node by themselves.
      if (did === this.parts.ownerId || !(tx.get(fleetIdentities, did) || alias || isOwnKey))
        throw permissionDenied("this device knows your identity by another key");
      if (isOwnKey && !alias && tx.get(fleetIdentities, did) && identities.aliasesOf(tx, did).length === 0)
        await identities.setAliases(tx, did, [keyAlias(key, did)]);
      const application = { did, key, clientName: name, sessionName: visitorSessionName, address };
      return admissions.admit(tx, application, "a fleet rule names them", endMs);
    });
  };

  /** Brings the identities and sessions into line with a new membership, or with none. */
  async apply(tx: Transaction, before: Membership | undefined, after: Membership | undefined): Promise<void> {
    const { sessions, identities, audit, ownerId, nodeId, now } = this.parts;
    // Made before their first visit, so that the owner can deny, revoke and ask about them by name.
    for (const { id, name } of after?.callers ?? []) {
      if (!isVoltDid(id) || id === nodeId || (!tx.get(fleetIdentities, id) && identities.knows(tx, id))) continue;
      if (!this.parts.tree.get(tx, id) || tx.get(fleetIdentities, id)) await this.#name(tx, id, name);
    }
    for (const session of await sessions.list(tx, "live")) {
      if (session.sessionName !== visitorSessionName) continue;
      const expiresMs = endIn(
        after,
        after?.callers.find(({ id }) => id === session.identityId),
        session.fingerprint,
      );
      if (expiresMs === undefined) sessions.delete(tx, session);
      else sessions.put(tx, { ...session, expiresMs });
    }
    for (const id of after?.retiredIds ?? []) {
      const home = identities.find(tx, id);
      if (!home || id === ownerId || before?.retiredIds.includes(id)) continue;
      await identities.revoke(tx, id, now());
      if (tx.get(fleetIdentities, id)) await this.#name(tx, id, `${home.name} (retired)`);
      const controller = { principal: this.own.enrolment?.controllerId ?? "", sessionId: "", address: "" };
      audit.record(tx, "grant", controller, `retired ${quote(home.name)} (${id}) from the fleet`);
    }
  }

  async #name(tx: Transaction, id: string, name: string): Promise<void> {
    if (tx.get(fleetIdentities, id) !== name) tx.put(fleetIdentities, id, name);
    await this.parts.identities.ensureHome(tx, id, name);
    await renameIdentity(this.parts, tx, id, name);
  }

  #endOf(reader: Reader, { did, fingerprint }: FleetApplicant): number | undefined {
    const endMs = endIn(this.own.latest, this.own.caller(reader, did), fingerprint);
    return endMs !== undefined && endMs > this.parts.store.clock.latest() ? endMs : undefined;
  }
}

/** When a session on this key must end. Undefined if the key is not listed. */
function endIn(
  membership: Membership | undefined,
  caller: Membership_Caller | undefined,
  fingerprint: string,
): number | undefined {
  if (!membership || !caller || !Object.hasOwn(caller.keys, fingerprint)) return undefined;
  return Math.min(Number(membership.expires), Number(caller.keys[fingerprint]) || Number.POSITIVE_INFINITY);
}
