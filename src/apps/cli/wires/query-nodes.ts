import { existsSync } from "node:fs";
import { Code, hasCode, messageOf } from "../../../base/errors.js";
import { maxTimerMs } from "../../../base/limits.js";
import { wildcardMatcher } from "../../../base/names.js";
import type { RelayContact, VoltContact } from "../../../client/config.js";
import type { Directory } from "../../../client/fleet/directory.js";
import type { FleetQueryOptions } from "../../../client/fleet-query.js";
import { type ConfigFile, directoryOptions } from "../session.js";
import { readRelayContacts } from "../via.js";

/** Reports a node or a relay that gave no answer, or a name that matches no node. */
export type Fail = (who: Pick<VoltContact, "id" | "display_name">, error: unknown) => Promise<void>;

export interface NodeFlags {
  readonly node?: string[] | undefined;
  readonly via?: string[];
  readonly timeout: number;
}

/** The nodes that a query asks: the devices of the caller's fleet, and those that its relays list. */
export async function nodesFor(
  file: ConfigFile,
  { node: wanted, via, timeout }: NodeFlags,
  fail: Fail,
): Promise<
  { nodes: VoltContact[]; labelsOf(id: string): Record<string, string> | undefined } & Pick<
    FleetQueryOptions,
    "configFor"
  >
> {
  const [{ fleetOf }, { readContact, relayContactsOf, throughRelays }, { configForDevice }] = await Promise.all([
    import("../../../client/fleet.js"),
    import("../../../client/config.js"),
    import("../../../client/fleet/node-config.js"),
  ]);
  const { config } = file;
  const relays = via && (await readRelayContacts(via));
  const isFile = (given: string): boolean => given.endsWith(".json") && existsSync(given);
  const isOwn = (given: string): boolean => given === "." || given === config.volt.id;
  const needsList = !wanted?.every((given) => isFile(given) || isOwn(given));
  const signal = (): AbortSignal => AbortSignal.timeout(Math.min(timeout, maxTimerMs));
  const directory = needsList && !via ? await directoryOf(file, signal()) : undefined;
  const devices = new Map(directory?.devices.map((device) => [device.contact?.id ?? "", device]));

  const failedRelays: [RelayContact, unknown][] = [];
  const onFailure = (...failure: [RelayContact, unknown]): number => failedRelays.push(failure);
  // A pass to a relay does not let its holder list the nodes there.
  const hasPass = !via && relayContactsOf(config.volt).some(({ pass }) => pass);
  const onRelays = needsList && !hasPass ? await fleetOf(config, { relays, signal: signal(), onFailure }) : [];
  for (const [{ address }, error] of failedRelays)
    await fail({ id: "", display_name: `the relay at ${address}` }, error);
  const listed = [
    ...[...devices].map(([id, { contact }]) => ({ id, display_name: contact?.name, ca_pem: "" })),
    // The controller's own wires would repeat what it has collected.
    ...onRelays.filter(({ id }) => !devices.has(id) && (devices.size === 0 || id !== config.volt.id)),
  ];
  const configFor: FleetQueryOptions["configFor"] = ({ id }, stop) => {
    const device = devices.get(id);
    return directory && device && configForDevice(config, directory, device, { signal: stop });
  };
  const labelsOf = (id: string): Record<string, string> | undefined => devices.get(id)?.labels;
  if (!wanted) return { nodes: listed, configFor, labelsOf };

  const chosen = new Map<string, VoltContact>();
  for (const given of wanted) {
    const matches = wildcardMatcher(given);
    const contact = isFile(given) ? (await readContact(given)).volt : isOwn(given) ? config.volt : undefined;
    const found = contact
      ? [relays && !isOwn(given) ? throughRelays(contact, relays) : contact]
      : [...listed, ...onRelays.filter(({ id }) => id === config.volt.id)].filter(
          ({ id, display_name = "" }) => id === given || matches(display_name),
        );
    const missing = directory ? "the fleet has no such device that you may reach" : "the relay lists no such node";
    if (found.length === 0) await fail({ id: "", display_name: given }, missing);
    for (const node of found) chosen.set(node.id, node);
  }
  return { nodes: [...chosen.values()], configFor, labelsOf };
}

/** Undefined if the caller is in no fleet. A member whose controller cannot be asked must not get part of an answer. */
async function directoryOf(file: ConfigFile, signal: AbortSignal): Promise<Directory | undefined> {
  const { locateDevices } = await import("../../../client/fleet/directory.js");
  const options = await directoryOptions(file);
  try {
    return await locateDevices(file.config, "", { ...options, signal });
  } catch (error) {
    const isInNoFleet = [Code.Unimplemented, Code.FailedPrecondition, Code.PermissionDenied].some((code) =>
      hasCode(error, code),
    );
    const isKnownMember = existsSync(options.cacheFile ?? "") || file.config.volt.relay?.pass !== undefined;
    // Otherwise the node itself may be away, and its relays can still be asked.
    if (isInNoFleet || (!isKnownMember && !messageOf(error).includes("cannot ask its controller"))) return undefined;
    throw error;
  }
}
