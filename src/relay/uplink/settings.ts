import type { RelayAddress } from "../../client/config.js";
import type { Introduction, Reachable } from "../../rpc/tunnel/reachable.js";
import type { TunnelTarget } from "../../rpc/tunnel/target.js";

/** How a node uses one relay. It is stored as it is. */
export interface UplinkSettings {
  /** Missing for a relay that a flag gave. */
  readonly resourceId?: string | undefined;
  readonly name: string;
  readonly relay: RelayAddress;
  readonly enabled: boolean;
  readonly discoverable: boolean;
  /** Whether its callers may go on to the nodes that this one is a relay for. */
  readonly onward: boolean;
  readonly disableVoltApi: boolean;
  /** Missing in what an earlier release stored. */
  readonly enableHttpProxy?: boolean | undefined;
  readonly syncDidRegistry: boolean;
  readonly syncVcRegistry: boolean;
}

export function defaultSettings(relay: RelayAddress, name = relay.address): UplinkSettings {
  const switches = { disableVoltApi: false, syncDidRegistry: false, syncVcRegistry: false };
  return { name, relay, enabled: true, discoverable: true, onward: true, ...switches };
}

/** The node, as its uplinks see it. */
export interface UplinkTarget extends TunnelTarget {
  /** What it says of itself now. */
  introduce(): Omit<Introduction, "attachmentProof">;
  /** The nodes that it is a relay for. */
  readonly behind: Reachable;
}
