import type { KeyObject } from "node:crypto";
import type { Duplex } from "node:stream";
import { failedPrecondition, type VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { Dispatcher } from "../dispatcher.js";
import type { TunnelledConnection } from "../exchange.js";

/** The node, as its tunnels see it. */
export interface TunnelTarget {
  readonly nodeId: string;
  readonly signingKey: KeyObject;
  readonly dispatcher: Dispatcher;
  readonly limits: Limits;
  readonly now: () => number;
  takesVoltTunnels(): boolean;
  /** Serves a connection as the gRPC port would. */
  acceptTls(socket: Duplex, connection: TunnelledConnection): void;
  /** A connection to a web server, if that relay may have one. */
  dialSite(relayId: string, mayReachAll: boolean, address: string): Promise<Duplex>;
}

/** The uplink that a tunnel came by. */
export interface TunnelOrigin {
  readonly relayId: string;
  /** Whether the relay may reach all of the node's sites, and not only what was published through it. */
  takesHttp(): boolean;
  readonly servicesOnly: boolean;
  /** Whether the node is a relay for its callers. */
  readonly onward: boolean;
  /** Whether a cheaper uplink is live. */
  isStandby(): boolean;
}

export const noVoltTunnels = failedPrecondition(
  "this node takes only TLS tunnels (disable_volt_tunnels); call it with voltmesh's client, or through `voltmesh proxy`",
);

export function authTimeout(limits: Limits): VoltError {
  return overLimit("a tunnel with no live session was open too long", limits, "handshakeMs");
}
