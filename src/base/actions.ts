import { invalid, quote } from "./errors.js";
import { canonicalTerm } from "./kinds.js";

export const Action = {
  read: "volt:resource-read",
  write: "volt:resource-write",
  create: "volt:resource-create",
  delete: "volt:resource-delete",
  subscribe: "volt:resource-subscribe",
  publish: "volt:resource-publish",
  databaseRead: "volt:database-read",
  databaseWrite: "volt:database-write",
  encrypt: "volt:encrypt",
  decrypt: "volt:decrypt",
  keySign: "volt:key-sign",
  serviceCall: "volt:service-call",
  commandInvoke: "volt:command-invoke",
  apiCall: "volt:api-call",
  sign: "volt:sign",
  authenticate: "volt:authenticate",
} as const;

export type Action = (typeof Action)[keyof typeof Action];

type ImpliedActions = Partial<Record<string, readonly string[]>>;

const reads = [Action.subscribe, Action.databaseRead, Action.encrypt, Action.decrypt, Action.serviceCall];
const writes = [Action.publish, Action.databaseWrite, Action.keySign];

/** What else a permit allows. */
const impliedByPermit: ImpliedActions = {
  [Action.read]: reads,
  [Action.write]: [Action.read, ...reads, ...writes],
  [Action.databaseWrite]: [Action.databaseRead],
};

/** What else a deny stops. Denying writes leaves reading; denying reads stops the writes that would show the data. */
const impliedByDeny: ImpliedActions = {
  [Action.read]: [...reads, Action.write, Action.databaseWrite, Action.keySign],
  [Action.write]: writes,
  [Action.databaseRead]: [Action.databaseWrite],
};

/** The other actions whose answers show the data, and the read that each amounts to. */
export const readsShownBy: Partial<Record<string, Action>> = {
  [Action.write]: Action.read,
  [Action.databaseWrite]: Action.databaseRead,
  [Action.serviceCall]: Action.read,
};

export function ruleCovers(rule: { action: string; decision: string }, action: string): boolean {
  return (
    rule.action === action ||
    ((rule.decision === "deny" ? impliedByDeny : impliedByPermit)[rule.action]?.includes(action) ?? false)
  );
}

/** Takes "volt:resource-read", "tdx:resource-read", "read" or "VOLT_ACCESS_READ"; or a service's own, such as "camera:pan". */
export function parseAction(text: string, field: string): string {
  const term = canonicalTerm(text);
  if (/^(?!volt:)[\w.-]{1,64}:[\w.-]{1,64}$/i.test(term)) return term;
  const word = term
    .replace(/^VOLT_ACCESS_/, "")
    .toLowerCase()
    .replaceAll("_", "-");
  const all = Object.values(Action);
  const action = all.find((name) => [word, `volt:${word}`, `volt:resource-${word}`].includes(name));
  if (!action)
    throw invalid(
      field,
      `is ${quote(text)}, but must be one of ${all.join(", ")}, or a service's own, such as camera:pan`,
    );
  return action;
}
