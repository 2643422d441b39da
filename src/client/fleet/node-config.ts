import { publicKeyPem } from "../../base/crypto/keys.js";
import {
  Code,
  failedPrecondition,
  hasCode,
  invalid,
  messageOf,
  permissionDenied,
  unavailable,
} from "../../base/errors.js";
import type { LocatedDevice } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import { FleetDeviceAPI } from "../../gen/voltmesh/v1/fleet_device_api_pb.js";
import { type CallOptions, serviceClient } from "../../rpc/service-client.js";
import { type ClientConfig, parseConfig, privateKeyOf } from "../config.js";
import { transportFor } from "../transport.js";
import { voltContactOf } from "./contact.js";
import { type Directory, type DirectoryOptions, locateDevices } from "./directory.js";

/** A device that the controller has lost may still answer directly, but is not waited for long. */
const offlineWaitMs = 3000;

/**
 * The configuration for a device of the caller's fleet, by its name or DID. It has the caller's own key, and a session
 * on that device. Paths in it are written as the device's owner writes them.
 */
export async function configForNode(
  given: ClientConfig,
  node: string,
  options: DirectoryOptions = {},
): Promise<ClientConfig> {
  if (!node) throw invalid("the node's name", "must not be empty");
  const config = parseConfig(given);
  const directory = await locateDevices(config, node, options);
  return configForDevice(config, directory, directory.devices[0] as LocatedDevice, options);
}

/** Opens a session on a device that the controller has located. */
export async function configForDevice(
  config: ClientConfig,
  { identityId, isFromCache }: Directory,
  { contact, ownerId, online, lastSeen, refusal }: LocatedDevice,
  options: CallOptions,
): Promise<ClientConfig> {
  if (contact?.id === config.volt.id) return { ...config, home_id: ownerId };
  if (refusal || !contact) throw permissionDenied(refusal);
  if (config.credential?.token)
    throw failedPrecondition("a token works only on the node that made it, not in its fleet");
  const { client_name, p } = config;
  const key = config.credential?.key;
  const target = parseConfig({ client_name, p, home_id: ownerId, credential: { key }, volt: voltContactOf(contact) });
  const isOffline = !online && !isFromCache;
  const timeout = isOffline ? AbortSignal.timeout(offlineWaitMs) : undefined;
  const signal = AbortSignal.any([options.signal ?? [], timeout ?? []].flat());
  const transport = transportFor(target);
  try {
    const request = { identityId, publicKey: publicKeyPem(privateKeyOf(target)) };
    const { sessionId, cert } = await serviceClient(FleetDeviceAPI, transport.open).openFleetSession(request, {
      signal,
    });
    return { ...target, credential: { key, cert, ca: contact.caPem, session_id: sessionId, identity_did: identityId } };
  } catch (error) {
    if (!hasCode(error, Code.Unavailable) && !timeout?.aborted) throw error;
    const seen = lastSeen ? `it was last seen at ${new Date(Number(lastSeen)).toISOString()}` : "it has not been seen";
    if (isOffline) throw unavailable(`${contact.name} is offline; ${seen}`);
    throw unavailable(`${contact.name} does not answer, and ${seen}: ${messageOf(error)}`);
  } finally {
    transport.close();
  }
}
