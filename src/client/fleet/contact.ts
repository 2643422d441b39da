import { Code, hasCode } from "../../base/errors.js";
import { FleetAPI } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import type { FleetNodeContact } from "../../rpc/peer-contact.js";
import { type CallOptions, serviceClient } from "../../rpc/service-client.js";
import { type ClientConfig, relayContactsOf, throughRelays, type VoltContact } from "../config.js";
import { transportFor } from "../transport.js";

/** A fleet's contact in the form of `volt.json`. */
export function voltContactOf({ id, name, caPem, address, relays }: FleetNodeContact): VoltContact {
  const contacts = relays.map((relay) => ({
    id: relay.id,
    address: relay.address,
    addresses: relay.addresses.length > 0 ? [...relay.addresses] : undefined,
    ca_pem: relay.caPem,
    pass: relay.pass || undefined,
  }));
  const volt = { id, display_name: name, ca_pem: caPem, address };
  return contacts.length > 0 ? { ...throughRelays(volt, contacts), direct_first: true } : volt;
}

/** The passes in an invitation expire with it. This gives a member that has just joined or logged in its own. */
export async function withOwnPasses(config: ClientConfig, options: CallOptions): Promise<ClientConfig> {
  if (!relayContactsOf(config.volt).some(({ pass }) => pass)) return config;
  const transport = transportFor(config);
  try {
    const { devices } = await serviceClient(FleetAPI, transport.open).locateFleetDevices(
      { name: "controller" },
      options,
    );
    return devices[0]?.contact?.id === config.volt.id ? { ...config, volt: voltContactOf(devices[0].contact) } : config;
  } catch (error) {
    // A narrowed token, or someone who is in none of the fleet's groups, keeps the passes that it came with.
    if (hasCode(error, Code.PermissionDenied) || hasCode(error, Code.FailedPrecondition)) return config;
    throw error;
  } finally {
    transport.close();
  }
}
