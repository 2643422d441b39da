import type { DerivedKeys } from "../../../base/crypto/derived-keys.js";
import { sealedTable } from "../../../core/store/sealed-table.js";
import { jsonTable, type Table } from "../../../core/store/table.js";
import type { FleetNodeContact } from "../../../rpc/peer-contact.js";

/** A node's place in a fleet. */
export interface Enrolment {
  readonly controllerId: string;
  /** Kept only until the controller has taken it, or has refused it. */
  readonly key?: string | undefined;
  /** Why the controller refused that. */
  readonly refusal?: string | undefined;
  readonly sessionId?: string | undefined;
  readonly controller?: FleetNodeContact | undefined;
  /** The latest membership, with its bytes in base64. */
  readonly signed?: { readonly membership: string; readonly signature: string } | undefined;
  readonly receivedMs?: number | undefined;
}

/** What a push has put on this device, so that it deletes only that. */
export interface PushRecord {
  readonly kind: "push";
  readonly path: string;
  readonly version: number;
  readonly content: string;
  /** Below `path`, each folder before what it holds. */
  readonly entries: readonly string[];
  /** From the owner's home. */
  readonly secrets: readonly string[];
}

/** The forward that carries out a collection. */
export interface CollectRecord {
  readonly kind: "collect";
  readonly path: string;
  readonly wireId: string;
  readonly forwardId: string;
  readonly targetId: string;
}

export function enrolmentTable(keys: DerivedKeys): Table<Enrolment> {
  return sealedTable("fleet-enrolment", keys.secret("fleet enrolment"));
}

/** Keyed by kind and path. */
export const appliedOrders = jsonTable<PushRecord | CollectRecord>("fleet-applied");
/** From the DID of each identity that a fleet has made on this node to its name. */
export const fleetIdentities = jsonTable<string>("fleet-identities", { cached: true });

/** Of the sessions that rest on the fleet's word alone. */
export const visitorSessionName = "fleet membership";
