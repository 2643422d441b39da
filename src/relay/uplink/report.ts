import type { MessageInitShape } from "@bufbuild/protobuf";
import { withTimeout } from "../../base/async/abort.js";
import { addressesOf } from "../../client/config.js";
import { type Examination, examineRelay } from "../../client/examine.js";
import { RelayAPI } from "../../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import type { VoltEndpoint } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type UplinkSchema, UplinkState } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import { sayTrialHello } from "./attachment.js";
import type { SyncPosition } from "./registry-sync.js";
import type { UplinkTarget } from "./settings.js";
import { relayUserOf, type Uplink } from "./uplink.js";

const peersTimeoutMs = 5000;

export function uplinkMessage(uplink: Uplink, position: SyncPosition): MessageInitShape<typeof UplinkSchema> {
  const { settings, attachment, relay: client, traffic, lastError } = uplink;
  const { relay, resourceId, name, enabled, discoverable, disableVoltApi, syncDidRegistry, syncVcRegistry } = settings;
  return {
    connection: {
      id: resourceId,
      name,
      enabled,
      disableVoltApi,
      syncDidRegistry,
      syncVcRegistry,
      address: client?.address ?? relay.address,
      enableHttpProxy: settings.enableHttpProxy,
      caPem: relay.ca_pem,
      connected: attachment !== undefined,
      targetId: relay.id,
      didRegistrySyncId: BigInt(position.pulledId),
      vcRegistrySyncTimestamp: BigInt(position.revocationMs),
      sessionId: client?.sessionId,
    },
    state: stateOf(uplink),
    cost: uplink.cost,
    addresses: addressesOf(relay),
    discoverable,
    onward: settings.onward,
    roundTripMs: attachment?.roundTripMs,
    sentBytes: BigInt(traffic.sentBytes),
    receivedBytes: BigInt(traffic.receivedBytes),
    tunnels: attachment?.tunnels.size,
    since: BigInt(uplink.sinceMs),
    lastError: lastError?.cause,
    lastErrorTime: BigInt(lastError?.timeMs ?? 0),
  };
}

function stateOf({ settings, attachment, standby, health }: Uplink): UplinkState {
  if (!attachment) return settings.enabled ? UplinkState.DOWN : UplinkState.DISABLED;
  return !standby ? UplinkState.IN_USE : health.up ? UplinkState.STANDBY : UplinkState.PROBATION;
}

/** The nodes that the relay lists. None if it will not say: the node does not enrol just to ask. */
export async function peersOn({ relay }: Uplink, signal: AbortSignal): Promise<VoltEndpoint[]> {
  if (!relay?.sessionId) return [];
  const asking = relay.service(RelayAPI).getVoltEndpoint({}, { signal: withTimeout(signal, peersTimeoutMs) });
  return asking.then(
    ({ endpoint }) => endpoint,
    () => [],
  );
}

export function examineUplink(
  { settings, attachment }: Uplink,
  target: UplinkTarget,
  signal: AbortSignal,
): Promise<Examination[]> {
  return examineRelay(
    settings.name,
    settings.relay,
    relayUserOf(target),
    (relay) => sayTrialHello(relay, target, settings, attachment !== undefined),
    signal,
  );
}
