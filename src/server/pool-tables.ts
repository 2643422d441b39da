import { failedPrecondition } from "../base/errors.js";
import type { TablePlacement } from "../core/cluster/journal.js";
import type { PoolTables } from "../core/feature.js";
import { features } from "./features.js";

/** The tables of the core, the relay and the server. */
const ownTables: PoolTables = {
  shared: [
    "node parameters relay withdrawn-passes",
    "resources aliases child-counts resource-index metadata-usage",
    "identities identities-by-key identities-barred group-members",
    "sessions sessions-by-key sessions-by-status sessions-by-token sessions-revoked",
    "one-time-codes one-time-codes-by-expiry one-time-codes-by-maker",
    "rules rules-by-id rules-by-subject rules-requested custom-policies",
    "did-updates did-versions did-heads did-documents-seen did-counters",
    "issued-credentials revoked-credentials revocation-log revocation-counters",
  ].flatMap((names) => names.split(" ")),
  local: ["meta", "pool", "audit", "audit-counts", "content-usage", "public-links", "unfinished-deletions"],
  refused: { prefixes: ["uplink"], reason: "attaches to no other relay" },
};

const declared = [ownTables, ...features.flatMap(({ tables }) => tables ?? [])];
const shared = new Set(declared.flatMap((tables) => tables.shared ?? []));
const local = new Set(declared.flatMap((tables) => tables.local ?? []));

/** Revocations, the owner's settings and policies, and what a member writes in order to start. */
const vital = new Set([
  "sessions-revoked",
  "identities-barred",
  "revoked-credentials",
  "parameters",
  "custom-policies",
  "node",
  "relay",
]);

const nameIn = (key: string): string => key.slice(1, key.indexOf("!", 1));

export const tablePlacement: TablePlacement = {
  isShared: (key) => shared.has(nameIn(key)),
  isEssential: (key) => vital.has(nameIn(key)),
  requireKept(key) {
    const name = nameIn(key);
    if (shared.has(name) || local.has(name)) return;
    const refusal = declared.find(({ refused }) => refused?.prefixes.some((prefix) => name.startsWith(prefix)));
    const what = refusal?.refused?.reason ?? `keeps no ${name}`;
    throw failedPrecondition(`a relay pool ${what}; do that on a node which is attached to it`);
  },
};

/** Changes to these take no access away, and come often. */
export const isBookkeeping = (key: string): boolean => nameIn(key).startsWith("wire-");
