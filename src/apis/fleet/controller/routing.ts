// How members reach the controller and each other.

import { type PassTerms, signPass } from "../../../relay/pass.js";
import type { FleetNodeContact, FleetRelayContact } from "../../../rpc/peer-contact.js";
import type { FleetParts } from "../parts.js";
import { type DeviceRecord, type MemberRecord, requireFleet } from "./records.js";

/** Each relay with its own pass on these terms. */
export function withPasses(
  { fleetHost }: FleetParts,
  relays: readonly FleetRelayContact[],
  terms: PassTerms | undefined,
): FleetRelayContact[] {
  return relays.map((relay) => ({ ...relay, pass: terms ? signPass(fleetHost.signer, relay.id, terms) : "" }));
}

export function controllerContact(parts: FleetParts, terms?: PassTerms): FleetNodeContact {
  const { store, tree, nodeId, authority, addresses } = parts;
  return {
    id: nodeId,
    name: tree.get(store, nodeId)?.name ?? "",
    caPem: authority.certPem,
    address: addresses.address(),
    relays: withPasses(parts, requireFleet(store).relays, terms),
  };
}

/** Those that devices attach to: the controller's own relays, and the controller if it is one. */
export function fleetRelays(parts: FleetParts): FleetRelayContact[] {
  const { id, caPem, address, relays } = controllerContact(parts);
  return parts.parameters.current.hasRelay ? [{ id, address, addresses: [], caPem, pass: "" }, ...relays] : relays;
}

/** A device's own relays come last, and have no pass: the caller must be able to use them anyway. */
export function deviceContact(
  parts: FleetParts,
  { id, name }: MemberRecord,
  device: DeviceRecord,
  terms: PassTerms,
): FleetNodeContact {
  const shared = withPasses(parts, fleetRelays(parts), terms);
  const own = device.relays.filter((relay) => !shared.some((each) => each.id === relay.id));
  const relays = [...shared, ...own].filter((relay) => relay.id !== id);
  return { id, name, caPem: device.caPem, address: device.address, relays };
}
