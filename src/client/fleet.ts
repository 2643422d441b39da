import { isDerivedDid } from "../base/crypto/did.js";
import { failedPrecondition } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import { RelayAPI } from "../gen/tdx/volt_api/relay/v1/relay_api_pb.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { VoltEndpoint } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CallOptions } from "../rpc/service-client.js";
import { VoltClient } from "./client.js";
import {
  type ClientConfig,
  privateKeyOf,
  type RelayContact,
  relayAddressOf,
  relayContactsOf,
  throughRelays,
  type VoltContact,
} from "./config.js";
import { RelayClient } from "./relay-client.js";

export interface FleetOptions extends CallOptions {
  /** Default: the configuration's relays, or else its node, if that is one. */
  readonly relays?: readonly RelayContact[] | undefined;
  /** Called for a relay that gave no list. If none gives one, the first error is thrown instead. */
  readonly onFailure?: ((relay: RelayContact, error: unknown) => void) | undefined;
}

/**
 * The nodes that some relays list, each with the relays that reach it. With no relay, just the configuration's node.
 * A relay can leave a node out or misname it, but cannot impersonate one: each must prove the key of its DID.
 */
export async function fleetOf(config: ClientConfig, options: FleetOptions = {}): Promise<VoltContact[]> {
  const { volt } = config;
  const own = volt.relay ? relayContactsOf(volt) : undefined;
  const relays = options.relays ??
    own ?? [{ id: volt.id, address: volt.address ?? "", addresses: volt.addresses, ca_pem: volt.ca_pem }];
  const lists = await Promise.allSettled(relays.map((relay) => listedBy(relay, config, options)));
  const [first] = lists;
  if (first?.status === "fulfilled" && !first.value && !options.relays && !own) return [volt];

  const found = new Map<string, { readonly endpoint: VoltEndpoint; readonly through: RelayContact[] }>();
  const failures: [RelayContact, unknown][] = [];
  for (const [index, list] of lists.entries()) {
    const relay = relays[index] as RelayContact;
    if (list.status === "rejected") failures.push([relay, list.reason]);
    else if (!list.value) failures.push([relay, failedPrecondition(`${relay.address} is not a relay`)]);
    for (const endpoint of (list.status === "fulfilled" && list.value) || [])
      found.set(endpoint.id, { endpoint, through: [...(found.get(endpoint.id)?.through ?? []), relay] });
  }
  if (failures.length === relays.length) throw failures[0]?.[1];
  for (const [relay, error] of failures) options.onFailure?.(relay, error);
  return [...found.values()].map(({ endpoint: { id, displayName, caPem }, through }) =>
    throughRelays({ id, display_name: displayName, address: "", ca_pem: isDerivedDid(id) ? caPem : "" }, through),
  );
}

/** Undefined if it is no relay. */
async function listedBy(
  relay: RelayContact,
  config: ClientConfig,
  { signal }: CallOptions,
): Promise<VoltEndpoint[] | undefined> {
  const user = { key: privateKeyOf(config), name: config.client_name ?? "", limits: defaultLimits, now: Date.now };
  const relayAddress = relayAddressOf(relay);
  const client = relayAddress.id === config.volt.id ? new VoltClient(config) : new RelayClient(relayAddress, user);
  const list = async (): Promise<VoltEndpoint[]> =>
    (await client.service(RelayAPI).getVoltEndpoint({}, { signal })).endpoint;
  try {
    const { time, hasRelay } = await client.service(VoltAPI).checkCompatibility({}, { signal });
    if (time && !hasRelay) return undefined;
    return await (client instanceof RelayClient ? client.withEnrolment(list) : list());
  } finally {
    client.close();
  }
}
