import { isDeepStrictEqual } from "node:util";
import { splitAddress } from "../../../base/address.js";
import { deriveDid, didOfFingerprint, isVoltDid } from "../../../base/crypto/did.js";
import { Code, invalid, unavailable, VoltError } from "../../../base/errors.js";
import {
  type DeviceDetails,
  FleetDeviceAPI,
  type FollowFleetRequest,
} from "../../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { FleetRelay } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { keyIn } from "../../../relay/hub/routing-table.js";
import { messagesOf } from "../../../rpc/exchange.js";
import { bidiStream, type Caller, type Route } from "../../../rpc/route.js";
import { plainRelay } from "../contacts.js";
import type { Controller } from "./controller.js";
import { pruneOwnersSessions, requireDevice } from "./enrolment-routes.js";
import type { FollowCall, Follower } from "./publisher.js";
import { type DeviceRecord, type Report, requireFleet } from "./records.js";

const replaced = new VoltError(
  Code.Aborted,
  "another connection follows the fleet with this device's key; is a copy of it running?",
);
const silent = unavailable("the device has stopped reporting");
const maxTextChars = 300;

/** The call that each device keeps open. All that a device says here is untrusted, and bounded. */
export function followRoute(controller: Controller): Route {
  const { parts, roster, publisher, restores } = controller;
  const { store, limits, now } = parts;

  function reportIn({ digest, progress }: FollowFleetRequest): Report {
    const { orders } = requireFleet(store);
    const reported = orders.flatMap(
      ({ kind, path }) => progress.find((each) => each.kind === kind && each.path === path) ?? [],
    );
    return {
      digest: digest.slice(0, maxTextChars),
      progress: reported.map(({ kind, path, version, content, queued, error, note }) => ({
        kind,
        path,
        version,
        content: content.slice(0, maxTextChars),
        queued: Math.min(Number(queued), Number.MAX_SAFE_INTEGER),
        error: error.slice(0, maxTextChars),
        note: note.slice(0, maxTextChars),
      })),
    };
  }

  function detailsIn({
    version,
    address,
    relays,
    ownerId,
    ownerKeys,
    apis,
  }: DeviceDetails): Partial<DeviceRecord> & Pick<DeviceRecord, "ownerKeys"> {
    const isAddress = (text: string): boolean => text.length < maxTextChars && splitAddress(text)?.port !== undefined;
    const isUsable = ({ id, caPem, ...relay }: FleetRelay): boolean => {
      const key = caPem.length < 4096 ? keyIn(caPem) : undefined;
      return key !== undefined && deriveDid(key) === id && [relay.address, ...relay.addresses].every(isAddress);
    };
    if (!isVoltDid(ownerId)) throw invalid("details.owner_id", "must be a DID");
    return {
      version: version.slice(0, 64),
      address: isAddress(address) ? address : "",
      relays: relays
        .slice(0, limits.maxUplinks)
        .map((relay) => ({ ...relay, addresses: relay.addresses.slice(0, limits.maxUplinks), pass: "" }))
        .filter(isUsable)
        .map(plainRelay),
      ownerId,
      ownerKeys: ownerKeys.slice(0, limits.maxIdentityAliases).filter(didOfFingerprint),
      apis: apis.slice(0, limits.maxServiceApis).filter((api) => api.length < maxTextChars && /^[\w.]+$/.test(api)),
    };
  }

  async function saveDetails(caller: Caller, given: DeviceDetails): Promise<void> {
    const details = detailsIn(given);
    const stored = requireDevice(roster, store, caller).device;
    if (isDeepStrictEqual(stored, { ...stored, ...details })) return;
    await store.write(async (tx) => {
      const member = requireDevice(roster, tx, caller);
      roster.put(tx, { ...member, device: member.device && { ...member.device, ...details } });
      await pruneOwnersSessions(parts, tx, member.id, details.ownerKeys);
      tx.afterCommit(controller.review);
    });
  }

  async function follow(call: FollowCall, watchdog: NodeJS.Timeout): Promise<void> {
    const { id } = requireDevice(roster, store, call.caller);
    const first = await call.read();
    if (!first?.details) throw invalid("details", "is required in the first request");
    const shown = first.membership && (await restores.examine(first.membership, id));
    await saveDetails(call.caller, first.details);
    const held = { digest: shown?.digest ?? "", expiresMs: Number(shown?.expires ?? 0) };
    const follower: Follower = { ...held, call, report: reportIn(first), heardMs: now(), probe: 0 };
    publisher.followers.get(id)?.call.abort(replaced);
    publisher.followers.set(id, follower);
    call.post({});
    controller.review();
    try {
      for await (const request of messagesOf(call)) {
        watchdog.refresh();
        controller.pushes.pacer.onReport(id);
        if (request.details) await saveDetails(call.caller, request.details);
        Object.assign(follower, { report: reportIn(request), heardMs: now(), probe: request.probe });
      }
    } finally {
      if (publisher.followers.get(id) === follower) {
        // On a full disk, the last contact is only shown as earlier than it was.
        await store.write((tx) => publisher.saveReport(tx, id, follower)).catch(() => {});
        if (publisher.followers.get(id) === follower) publisher.followers.delete(id);
      }
    }
  }

  return bidiStream(FleetDeviceAPI.method.followFleet, { access: "session" }, (call) => {
    const watchdog = setTimeout(() => call.abort(silent), limits.pingTimeoutMs);
    return follow(call, watchdog).finally(() => clearTimeout(watchdog));
  });
}
