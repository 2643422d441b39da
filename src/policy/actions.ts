import { invalid, quote } from "../errors.js";
import { canonicalTerm } from "../kinds.js";

export const Action = {
  read: "volt:resource-read",
  write: "volt:resource-write",
  create: "volt:resource-create",
  delete: "volt:resource-delete",
  subscribe: "volt:resource-subscribe",
  publish: "volt:resource-publish",
  databaseRead: "volt:database-read",
  databaseWrite: "volt:database-write",
  apiCall: "volt:api-call",
  sign: "volt:sign",
} as const;

export type Action = (typeof Action)[keyof typeof Action];

type Reach = Partial<Record<Action, readonly Action[]>>;

/** What else a permit allows. */
const permitReach: Reach = {
  [Action.read]: [Action.subscribe, Action.databaseRead],
  [Action.write]: [Action.read, Action.subscribe, Action.databaseRead, Action.publish, Action.databaseWrite],
  [Action.databaseWrite]: [Action.databaseRead],
};

/** What else a deny stops. Denying writes leaves reading; denying reads stops the writes that would show the data. */
const denyReach: Reach = {
  [Action.read]: [Action.subscribe, Action.databaseRead, Action.write, Action.databaseWrite],
  [Action.write]: [Action.publish, Action.databaseWrite],
  [Action.databaseRead]: [Action.databaseWrite],
};

export function ruleCovers(rule: { action: Action; permit: boolean }, action: Action): boolean {
  return rule.action === action || ((rule.permit ? permitReach : denyReach)[rule.action]?.includes(action) ?? false);
}

/** Takes "volt:resource-read", "tdx:resource-read", "read" or "VOLT_ACCESS_READ". */
export function parseAction(text: string, field: string): Action {
  const word = canonicalTerm(text)
    .replace(/^VOLT_ACCESS_/, "")
    .toLowerCase()
    .replaceAll("_", "-");
  const all = Object.values(Action);
  const action = all.find((name) => [word, `volt:${word}`, `volt:resource-${word}`].includes(name));
  if (!action) throw invalid(field, `is ${quote(text)}, but must be one of ${all.join(", ")}`);
  return action;
}
