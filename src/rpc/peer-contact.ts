/** Another node, and the codes with which this one joins it. */
export interface PeerContact {
  readonly voltJson: string;
  readonly exchangeToken: string;
  readonly challengeCode: string;
}

/** A relay as a fleet stores it, in the shape of a `FleetRelay`. */
export interface FleetRelayContact {
  readonly id: string;
  readonly address: string;
  readonly addresses: string[];
  readonly caPem: string;
  readonly pass: string;
}

/** A node as a fleet stores it, in the shape of a `FleetContact`. */
export interface FleetNodeContact {
  readonly id: string;
  readonly name: string;
  readonly caPem: string;
  readonly address: string;
  readonly relays: FleetRelayContact[];
}
