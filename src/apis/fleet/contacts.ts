import type { UplinkSettings } from "../../relay/uplink/settings.js";
import { offersNodeApi } from "../../relay/uplink/uplinks.js";
import type { FleetNodeContact, FleetRelayContact } from "../../rpc/peer-contact.js";
import type { FleetParts } from "./parts.js";

/** With only its stored fields, always in the same order, so that two can be compared as JSON. */
export function plainRelay({ id, address, addresses, caPem, pass }: FleetRelayContact): FleetRelayContact {
  return { id, address, addresses, caPem, pass };
}

export function plainContact({ id, name, caPem, address, relays }: FleetNodeContact): FleetNodeContact {
  return { id, name, caPem, address, relays: relays.map(plainRelay) };
}

/** Whether the node's owner chose this relay to serve the node's API. One with a pass came from a fleet. */
export function isOwnRelay(settings: UplinkSettings): boolean {
  return offersNodeApi(settings) && !settings.relay.pass;
}

/**
 * The relays that the node's owner chose, without their codes. One that was given by an invitation has no certificate
 * until the node has attached, so `known` supplies that.
 */
export function ownRelays({ fleetHost }: FleetParts, known: readonly FleetRelayContact[]): FleetRelayContact[] {
  return fleetHost.uplinks.all.flatMap(({ settings, relay: client }) => {
    const { id, address, addresses = [], ca_pem } = settings.relay;
    const caPem = ca_pem ?? client?.caPem ?? known.find((relay) => relay.id === id)?.caPem;
    return caPem && isOwnRelay(settings) ? { id, address, addresses, caPem, pass: "" } : [];
  });
}
