import type { Teardown } from "../base/async/teardown.js";
import type { DerivedKeys } from "../base/crypto/derived-keys.js";
import type { KindTraits } from "../base/kinds.js";
import type { Limits } from "../base/limits.js";
import type { Route } from "../rpc/route.js";
import type { NodeAddresses } from "./auth/identity/join-routes.js";
import type { Pool } from "./cluster/pool.js";
import type { Core } from "./core.js";
import type { Peers } from "./jobs/peers.js";
import type { TreeCheck } from "./resources/check.js";
import type { Content } from "./resources/record.js";
import type { Inspection } from "./store/inspection.js";
import type { Transaction } from "./store/transaction.js";

/** All that a feature can ask for. A feature that provides more adds it to this interface, in its own folder. */
export interface Collaborators extends Core {
  readonly addresses: NodeAddresses;
  readonly peers: Peers;
  /** Undefined unless the node is a member of a pool. */
  readonly pool: Pool | undefined;
  /** What a feature adds here is closed when the node stops. */
  readonly teardown: Teardown;
}

/** What nearly every feature needs. */
export const commonNeeds = ["store", "tree", "policy", "editor", "audit", "limits", "log", "now", "teardown"] as const;

/** The collaborators that a list names. */
export type Needs<Names extends readonly (keyof Collaborators)[]> = Pick<Collaborators, Names[number]>;

/** What a pool does with a feature's tables, by their names. It refuses a write to any that is not named. */
export interface PoolTables {
  /** Every member has these. A change that an older member would misread needs a new format in cluster/ledger.ts. */
  readonly shared?: readonly string[];
  /** Each member has its own. */
  readonly local?: readonly string[];
  /** A write to a table that begins with one of the prefixes is told that "a relay pool" and the reason. */
  readonly refused?: { readonly prefixes: readonly string[]; readonly reason: string };
}

/** What `voltmesh check` gives a feature. The node may be running, and the inspection then has a snapshot. */
export interface CheckContext {
  readonly dataDir: string;
  readonly inspection: Inspection;
  readonly tree: TreeCheck;
  readonly keys: DerivedKeys;
  readonly limits: Limits;
  /** Says that a record refers to content in the file store. */
  holdContent(tx: Transaction, holderId: string, payer: string, content: Content): void;
}

export interface OpenFeature {
  readonly routes: readonly Route[];
  /** For the features after it in the list, and for the server. */
  readonly provides?: Partial<Collaborators>;
  /** Runs once the node takes calls. Work that dials out begins here. */
  start?(): Promise<void>;
}

/** One of the node's APIs, with all that the server must know of it. A backup has its tables without being told. */
export interface Feature<Name extends keyof Collaborators = keyof Collaborators> {
  readonly needs: readonly Name[];
  /** Those that base/kinds.ts, which clients share, does not have. */
  readonly kinds?: readonly KindTraits[];
  readonly tables?: PoolTables;
  open(parts: Pick<Collaborators, Name>): OpenFeature | Promise<OpenFeature>;
  check?(context: CheckContext): Promise<void>;
}

/** Gives `open` the types of just the collaborators that `needs` names. */
export function defineFeature<Name extends keyof Collaborators>(feature: Feature<Name>): Feature<Name> {
  return feature;
}
