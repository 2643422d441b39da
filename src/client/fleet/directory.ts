import { readFile } from "node:fs/promises";
import { fromJsonString, toJsonString } from "@bufbuild/protobuf";
import { Code, hasCode, messageOf, unavailable } from "../../base/errors.js";
import { replaceFile } from "../../base/fs/disk.js";
import { memberKey } from "../../base/names.js";
import {
  FleetAPI,
  type LocatedDevice,
  type LocateFleetDevicesResponse,
  LocateFleetDevicesResponseSchema,
} from "../../gen/voltmesh/v1/fleet_api_pb.js";
import { type CallOptions, type OpenCall, serviceClient } from "../../rpc/service-client.js";
import type { ClientConfig } from "../config.js";
import { sessionTransportFor } from "../session-transport.js";

export interface DirectoryOptions extends CallOptions {
  /** A file in which to remember where the devices are, so that they can be reached while the controller is away. */
  readonly cacheFile?: string | undefined;
  /** Called when the client has logged in again, so that the configuration can be saved. */
  readonly onLogin?: ((config: ClientConfig) => void | Promise<void>) | undefined;
}

interface LocateOptions extends DirectoryOptions {
  /** Only the devices that offer this gRPC service. */
  readonly api?: string;
  /** A connection to the configuration's node that is open already. */
  readonly open?: OpenCall;
}

export type Directory = LocateFleetDevicesResponse & { readonly isFromCache?: boolean };

/** How long the controller gets, if the cache could answer instead. */
const controllerWaitMs = 4000;
/** The cache is filled anew once the controller's answers last this much longer than it does. */
const maxCacheAgeMs = 10 * 60 * 1000;

export const cacheFileBeside = (configPath: string): string => `${configPath.replace(/\.json$/, "")}.fleet.json`;

/** Asks the fleet's controller where a device is, or with no name where all are. If it is away, the cache answers. */
export async function locateDevices(config: ClientConfig, name: string, options: LocateOptions): Promise<Directory> {
  const { cacheFile, onLogin, api: offered = "", open } = options;
  const cached = await readCache(cacheFile, config);
  const isWanted = (device: LocatedDevice): boolean =>
    name ? isNamed(device, name) : !offered || device.apis.includes(offered);
  const remembered = cached?.devices.filter(isWanted) ?? [];
  const timeout = remembered.length > 0 ? AbortSignal.timeout(controllerWaitMs) : undefined;
  const signal = AbortSignal.any([options.signal ?? [], timeout ?? []].flat());
  const transport = open ? { open, close: ignore } : sessionTransportFor(config, onLogin);
  const api = serviceClient(FleetAPI, transport.open);
  try {
    const answer = await api.locateFleetDevices({ name, api: offered }, { signal });
    const isCached = idsOf(remembered) === idsOf(answer.devices);
    if (!name && !offered) await writeCache(cacheFile, config, answer);
    else if (cacheFile && (!cached || !isCached || answer.expires - cached.expires > maxCacheAgeMs))
      await api.locateFleetDevices({}, { signal }).then((all) => writeCache(cacheFile, config, all), ignore);
    return answer;
  } catch (error) {
    const isAway = hasCode(error, Code.Unavailable) || (timeout?.aborted && !options.signal?.aborted);
    if (cached && remembered.length > 0) {
      if (isAway) return { ...cached, devices: remembered, isFromCache: true };
      // So that a retired device is not called in the controller's next absence.
      const devices = cached.devices.filter((device) => !remembered.includes(device));
      if (!options.signal?.aborted) await writeCache(cacheFile, config, { ...cached, devices });
    }
    throw isAway ? unavailable(`the fleet's controller cannot be asked: ${messageOf(error)}`) : error;
  } finally {
    transport.close();
  }
}

const ignore = (): void => {};
const idsOf = (devices: readonly LocatedDevice[]): string => devices.map(({ contact }) => contact?.id).join();

export function isInGroup({ groups }: LocatedDevice, group: string): boolean {
  return groups.some((each) => memberKey(each) === memberKey(group));
}

function isNamed({ contact }: LocatedDevice, name: string): boolean {
  return contact?.id === name || memberKey(contact?.name ?? "") === memberKey(name);
}

/** A configuration may be replaced by one for another fleet or identity. */
const cacheOwner = ({ volt, credential }: ClientConfig): string => `${volt.id} ${credential?.identity_did}`;

async function readCache(path: string | undefined, config: ClientConfig): Promise<Directory | undefined> {
  if (!path) return undefined;
  try {
    const text = await readFile(path, "utf8");
    const cached = fromJsonString(LocateFleetDevicesResponseSchema, text, { ignoreUnknownFields: true });
    return JSON.parse(text).of === cacheOwner(config) && cached.expires > Date.now() ? cached : undefined;
  } catch {
    return undefined;
  }
}

/** A folder that cannot be written costs only the cache. */
async function writeCache(path: string | undefined, config: ClientConfig, directory: Directory): Promise<void> {
  if (!path) return;
  const content = { ...JSON.parse(toJsonString(LocateFleetDevicesResponseSchema, directory)), of: cacheOwner(config) };
  await replaceFile(path, JSON.stringify(content), 0o600).catch(ignore);
}
