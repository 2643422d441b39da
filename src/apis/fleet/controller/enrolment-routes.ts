import { randomBytes, X509Certificate } from "node:crypto";
import { hashOfBearer } from "../../../base/crypto/bearer.js";
import { deriveDid } from "../../../base/crypto/did.js";
import { fingerprintOf } from "../../../base/crypto/keys.js";
import { failedPrecondition, invalid, permissionDenied, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import type { SessionRecord } from "../../../core/auth/identity/sessions.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { type EnrolDeviceRequest, FleetDeviceAPI } from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import { keyIn } from "../../../relay/hub/routing-table.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import { renameIdentity } from "../identity-names.js";
import type { FleetParts } from "../parts.js";
import type { FleetApplicant, SessionOpener } from "../session-route.js";
import type { Controller } from "./controller.js";
import { whySpent } from "./key-routes.js";
import { fleetKeys, type KeyRecord, type MemberRecord, requireFleet, updateFleet } from "./records.js";
import { requireNotPaused } from "./restores.js";
import type { Roster } from "./roster.js";
import { controllerContact } from "./routing.js";

const ownerSessionName = "a device's owner";

/** How a device comes into the fleet, and goes. */
export function enrolmentRoutes(controller: Controller): Route[] {
  const { parts, roster, publisher, restores } = controller;
  const { store, identities, sessions, admissions, authenticator, audit, nodeId, limits, now } = parts;
  /** Counted once, since a scan for each device would make enrolling a fleet quadratic. */
  let counted: { devices: number } | undefined;

  function spendKey(tx: Transaction, code: string): KeyRecord {
    const key = tx.get(fleetKeys, code.split(".")[0] ?? "");
    const why = key?.hash === hashOfBearer(code) ? whySpent(parts, key) : "is unknown, or has expired";
    if (!key || why) throw permissionDenied(`the fleet key ${why}; \`voltmesh fleet key\` makes another`);
    tx.put(fleetKeys, key.id, { ...key, used: key.used + 1 });
    return key;
  }

  async function requireRoom(tx: Transaction): Promise<void> {
    if (!counted || counted.devices >= limits.maxFleetDevices)
      counted = { devices: (await roster.all(tx)).filter(({ device, state }) => device && state === "active").length };
    if (counted.devices >= limits.maxFleetDevices)
      throw overLimit("the fleet has too many devices", limits, "maxFleetDevices");
    counted.devices++;
  }

  async function enrol(tx: Transaction, request: EnrolDeviceRequest, applicant: FleetApplicant): Promise<MemberRecord> {
    const { did, key, fingerprint, address } = applicant;
    const before = roster.get(tx, did);
    if (before?.state === "retired") return before;
    if (identities.isBarred(tx, did) || (await sessions.isKeyRevoked(tx, fingerprint)))
      throw failedPrecondition("this device has been revoked on the controller, whose owner can approve it again");
    const known = before?.state === "active" ? before.device : undefined;
    const session = known && sessions.get(tx, known.sessionId);
    // It has lost the answer, or its way to the controller, and that must not use the key again.
    const isRepeat = request.membership !== undefined || request.code.startsWith(`${known?.keyId}.`);
    if (before && session && sessions.isLive(tx, session) && isRepeat) return before;
    requireNotPaused(tx);
    if (!request.code) throw permissionDenied("the controller does not know this device; it needs a new fleet key");

    const name = roster.claimName(tx, checkName("name", request.name, limits), did);
    const { id: keyId, groupIds, labels } = spendKey(tx, request.code);
    await requireRoom(tx);
    await identities.pin(tx, did, key);
    // Before it has a session, when that need not check every open call again.
    await identities.setGroups(tx, did, groupIds, known ? undefined : []);
    const application = { did, key, clientName: name, sessionName: "", address };
    const { id: sessionId } = await admissions.admit(tx, application, `it has the fleet key ${keyId}`);
    const { forgotten } = requireFleet(tx);
    if (forgotten.includes(name)) updateFleet(tx, { forgotten: forgotten.filter((each) => each !== name) });
    const details = { version: "", address: "", relays: [], ownerId: "", ownerKeys: [] };
    const caPem = String(new X509Certificate(request.caPem));
    const device = { ...details, caPem, sessionId, keyId, report: { digest: "", progress: [] } };
    const passId = before && known ? before.passId : `${did}/${randomBytes(4).toString("hex")}`;
    const member = roster.put(tx, { id: did, name, state: "active", labels, passId, lastSeenMs: now(), device });
    await renameIdentity(parts, tx, did, name);
    return member;
  }

  return [
    unary(FleetDeviceAPI.method.enrolDevice, { access: "anyone" }, async (request, { credentials }) => {
      const shown = request.caPem.length < 4096 ? keyIn(request.caPem) : undefined;
      if (!shown) throw invalid("ca_pem", "must be the device's certificate, in PEM");
      const key = authenticator.provenKey(credentials, [shown]);
      const did = deriveDid(key);
      requireFleet(store);
      if (did === nodeId) throw invalid("the device", "must be another node than the controller");
      if (request.membership) await restores.examine(request.membership, did);
      const applicant = { did, key, fingerprint: fingerprintOf(key), address: credentials.address };
      const { state, device, passId } = await store.write((tx) => enrol(tx, request, applicant));
      if (state === "retired") return { retirement: publisher.retirementOf(did) };
      const contact = controllerContact(parts, { id: passId, targetId: nodeId, expiresMs: 0 });
      return { sessionId: device?.sessionId, controller: contact };
    }),

    unary(FleetDeviceAPI.method.quitFleet, { access: "session" }, (_, { caller }) =>
      store.write(async (tx) => {
        const member = requireDevice(roster, tx, caller);
        audit.record(tx, "join", caller, `${quote(member.name)} left the fleet`);
        await roster.leave(tx, member);
        return {};
      }),
    ),
  ];
}

export function requireDevice(roster: Roster, reader: Reader, { identityId }: Caller): MemberRecord {
  requireFleet(reader);
  const member = roster.active(reader, identityId);
  if (member?.device) return member;
  throw permissionDenied("you are not a device of this fleet");
}

/** Gives a device's owner a session on the controller, as that device. */
export function ownersSessionOpener({ parts, roster }: Controller): SessionOpener {
  const { store, sessions, admissions } = parts;
  function parentFor(reader: Reader, { did, fingerprint }: FleetApplicant): SessionRecord | undefined {
    const device = roster.active(reader, did)?.device;
    const parent = device?.ownerKeys.includes(fingerprint) ? sessions.get(reader, device.sessionId) : undefined;
    return parent && sessions.isLive(reader, parent) ? parent : undefined;
  }
  return async (applicant) =>
    parentFor(store, applicant) &&
    store.write((tx) => {
      const parent = parentFor(tx, applicant);
      const names = { clientName: parent?.clientName ?? "", sessionName: ownerSessionName };
      return parent && admissions.delegate(tx, parent, { ...applicant, ...names });
    });
}

/** Ends those sessions whose keys are no longer the owner's. */
export async function pruneOwnersSessions(
  { sessions }: FleetParts,
  tx: Transaction,
  did: string,
  keys: readonly string[],
): Promise<void> {
  for (const session of await sessions.of(tx, did)) {
    const isStale = session.sessionName === ownerSessionName && !keys.includes(session.fingerprint);
    if (isStale && session.status === "live") sessions.delete(tx, session);
  }
}
