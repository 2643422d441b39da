import { Code, VoltError } from "../base/errors.js";
import type { TablePlacement } from "../core/cluster/journal.js";

/** Every member has these. A change to one that an older member would misread needs a new format in pool/ledger.ts. */
const shared = new Set([
  "node",
  "parameters",
  "relay",
  "sites",
  "resources",
  "aliases",
  "child-counts",
  "resource-index",
  "metadata-usage",
  "identities",
  "identities-by-key",
  "identities-barred",
  "group-members",
  "sessions",
  "sessions-by-key",
  "sessions-by-status",
  "sessions-by-token",
  "sessions-revoked",
  "one-time-codes",
  "one-time-codes-by-expiry",
  "one-time-codes-by-maker",
  "rules",
  "rules-by-id",
  "rules-by-subject",
  "rules-requested",
  "custom-policies",
  "did-updates",
  "did-versions",
  "did-heads",
  "did-documents-seen",
  "did-counters",
  "issued-credentials",
  "revoked-credentials",
  "revocation-log",
  "revocation-counters",
  "users",
  "users-by-identity",
  "issuers",
  "roles",
  "role-names",
  "secret-ids",
  "oidc-subjects",
  "sealed-heads",
  "sealed-values",
  "wire-logs",
  "wire-ageing",
  "wire-trash",
  "wire-streams",
  "wire-consumers",
  "wire-consumer-owners",
  "wire-forwards",
]);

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

/** Each member has its own. */
const own = new Set(["meta", "pool", "audit", "audit-counts", "content-usage", "content-encrypted"]);

/** What a pool refuses, by the start of its tables' names. */
const refused: [RegExp, string][] = [
  [/^(content|partial|append|mirrors)/, "keeps no files"],
  [/^(document|synapse)/, "keeps no documents"],
  [/^uplink/, "attaches to no other relay"],
  [/^distributions/, "distributes no secrets"],
  [/^exposed/, "exposes no ports"],
];

const nameIn = (key: string): string => key.slice(1, key.indexOf("!", 1));

export const division: TablePlacement = {
  isShared: (key) => shared.has(nameIn(key)),
  isVital: (key) => vital.has(nameIn(key)),
  requireKept(key) {
    const name = nameIn(key);
    if (shared.has(name) || own.has(name)) return;
    const what = refused.find(([pattern]) => pattern.test(name))?.[1] ?? `keeps no ${name}`;
    throw new VoltError(Code.FailedPrecondition, `a relay pool ${what}; do that on a node which is attached to it`);
  },
};

/** Changes to these take no access away, and come often. */
export const isBookkeeping = (key: string): boolean => nameIn(key).startsWith("wire-");
