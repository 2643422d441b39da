import { failedPrecondition, permissionDenied, unavailable } from "../../base/errors.js";
import { FleetAPI, type LocatedDevice } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import { FleetDeviceAPI } from "../../gen/voltmesh/v1/fleet_device_api_pb.js";
import type { FleetRelay } from "../../gen/voltmesh/v1/fleet_pb.js";
import { type CallOptions, serviceClient } from "../../rpc/service-client.js";
import { keyIn, keyInCertificate, pemOf, publicKeyOf } from "./keys.js";
import { type ClientConfig, type RelayContact, type TransportOptions, transportFor } from "./transport.js";

/**
 * The configuration for a device of the caller's fleet, by its name or DID. Its calls go to the address that the
 * controller's do, so a page needs no other. Paths in it are written as the device's owner writes them.
 */
export async function configForNode(
  config: ClientConfig,
  node: string,
  options: CallOptions & TransportOptions = {},
): Promise<ClientConfig> {
  const controller = transportFor(config, options);
  const { devices, identityId } = await serviceClient(FleetAPI, controller.open)
    .locateFleetDevices({ name: node || "controller" }, options)
    .finally(controller.close);
  const { contact, ownerId, online, refusal } = devices[0] as LocatedDevice;
  if (contact?.id === config.volt.id) return config;
  if (refusal || !contact) throw permissionDenied(refusal);
  if (!online) throw unavailable(`${contact.name} is offline`);
  const key = config.credential?.key;
  const request = { identityId, publicKey: pemOf("public", publicKeyOf(keyIn("private", key, "credential.key"))) };
  let failure: unknown = failedPrecondition(`${contact.name} is on no relay that this page can reach`);
  for (const relay of contact.relays.flatMap((each) => wayThrough(each, config) ?? [])) {
    const volt = { id: contact.id, display_name: contact.name, public_key: keyInCertificate(contact.caPem), relay };
    const transport = transportFor({ volt, credential: { key } }, options);
    try {
      const { sessionId } = await serviceClient(FleetDeviceAPI, transport.open).openFleetSession(request, options);
      return { volt, home_id: ownerId, credential: { key, session_id: sessionId, identity_did: identityId } };
    } catch (error) {
      failure = error;
    } finally {
      transport.close();
    }
  }
  throw failure;
}

function wayThrough({ id, pass }: FleetRelay, { volt, credential }: ClientConfig): RelayContact | undefined {
  if (volt.relay) return volt.relay.id === id ? { ...volt.relay, pass } : undefined;
  const controller = { id: volt.id, http_address: volt.http_address, session_id: credential?.session_id };
  return id === volt.id ? controller : pass ? { ...controller, onward_pass: pass } : undefined;
}
