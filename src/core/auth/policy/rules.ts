import { quote } from "../../../base/errors.js";
import type { TreeCheck } from "../../resources/check.js";
import type { Inspection } from "../../store/inspection.js";
import { jsonTable, keyOf, type Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";

/** An Access rule as it is stored. */
export interface Rule {
  readonly id: string;
  readonly resourceId: string;
  /** A principal, a group, or `credentialHolders`. */
  readonly subject: string;
  /** For `credentialHolders`, which ones. Otherwise empty. */
  readonly lookup: string;
  readonly action: string;
  readonly extra: string;
  /** "prompt" is a request that waits, and decides nothing. */
  readonly decision: "permit" | "deny" | "prompt";
  readonly recursive: boolean;
  /** Who decided it. */
  readonly issuerId: string;
  readonly requestedMs: number;
  readonly decidedMs: number;
  readonly requestCount: number;
}

/** The subject of the rules that go by `credential_lookup`. */
export const credentialHolders = "credentials";

type Target = Pick<Rule, "resourceId" | "subject" | "lookup" | "action" | "extra">;

/** By resource and subject, so that a check is one look-up for each ancestor, however many shares it has. */
const rules = jsonTable<readonly Rule[]>("rules", { cached: true });
/** From a rule's id to its key in `rules`. */
const rulesById = jsonTable<string>("rules-by-id");
/** From subject and resource to the key in `rules`. */
const rulesBySubject = jsonTable<string>("rules-by-subject");
/** From subject and id to the id, for the requests that wait. */
const requests = jsonTable<string>("rules-requested");

/** Its place in a listing. */
export function positionOf({ resourceId, subject, id }: Rule): string {
  return keyOf(resourceId, subject, id);
}

/** The stored rules. */
export class Rules {
  /** `changed` runs after each commit that touches a decided rule. */
  constructor(private readonly changed: () => void) {}

  on(reader: Reader, resourceId: string, subject: string): readonly Rule[] {
    return reader.get(rules, keyOf(resourceId, subject)) ?? [];
  }

  get(reader: Reader, id: string): Rule | undefined {
    const key = reader.get(rulesById, id);
    return key === undefined ? undefined : reader.get(rules, key)?.find((rule) => rule.id === id);
  }

  /** The rules on one resource, or all. */
  async *ofResource(reader: Reader, resourceId: string | undefined): AsyncIterable<Rule> {
    for await (const found of this.from(reader, resourceId, undefined)) yield* found;
  }

  /** The same, a subject at a time, from the subject that a position is in or just before it. */
  async *from(
    reader: Reader,
    resourceId: string | undefined,
    position: string | undefined,
  ): AsyncIterable<readonly Rule[]> {
    const prefix = resourceId === undefined ? "" : keyOf(resourceId, "");
    const after = position?.slice(0, position.lastIndexOf("\0") - 1);
    for await (const [, found] of reader.scan(rules, { prefix, after })) yield found;
  }

  async *ofSubject(reader: Reader, subject: string): AsyncIterable<Rule> {
    for await (const [, key] of reader.scan(rulesBySubject, { prefix: keyOf(subject, "") }))
      yield* reader.get(rules, key) ?? [];
  }

  /** The requests that wait: one subject's, or all. */
  async *requested(reader: Reader, subject?: string): AsyncIterable<Rule> {
    for await (const [, id] of reader.scan(requests, { prefix: subject === undefined ? "" : keyOf(subject, "") })) {
      const rule = this.get(reader, id);
      if (rule) yield rule;
    }
  }

  /** Stores a rule, in place of any with its id or its target. */
  put(tx: Transaction, rule: Rule): void {
    for (const old of [this.get(tx, rule.id), this.findByTarget(tx, rule)]) if (old) this.delete(tx, old);
    this.#write(tx, rule, [...this.on(tx, rule.resourceId, rule.subject), rule]);
    index(tx, rule);
  }

  findByTarget(reader: Reader, { resourceId, subject, lookup, action, extra }: Target): Rule | undefined {
    return this.on(reader, resourceId, subject).find(
      (old) => old.action === action && old.extra === extra && old.lookup === lookup,
    );
  }

  delete(tx: Transaction, rule: Rule): void {
    this.#write(
      tx,
      rule,
      this.on(tx, rule.resourceId, rule.subject).filter(({ id }) => id !== rule.id),
    );
    tx.delete(rulesById, rule.id);
    if (rule.decision === "prompt") tx.delete(requests, keyOf(rule.subject, rule.id));
  }

  #write(tx: Transaction, { resourceId, subject, decision }: Rule, list: readonly Rule[]): void {
    const key = keyOf(resourceId, subject);
    if (list.length > 0) tx.put(rules, key, list);
    else {
      tx.delete(rules, key);
      tx.delete(rulesBySubject, keyOf(subject, resourceId));
    }
    if (decision !== "prompt") tx.afterCommit(this.changed);
  }
}

export async function checkRules(inspection: Inspection, tree: TreeCheck): Promise<void> {
  inspection.derives(rulesById, rulesBySubject, requests);
  for await (const [key, list] of inspection.records(rules)) {
    for (const rule of list) index(inspection.expected, rule);
    const resourceId = list[0]?.resourceId ?? "";
    // They would hold for whatever next took that id.
    if (!tree.get(resourceId))
      inspection.fault(`there are rules for ${quote(resourceId)}, which is gone`, (tx) => tx.delete(rules, key));
  }
}

function index(tx: Transaction, { id, resourceId, subject, decision }: Rule): void {
  tx.put(rulesById, id, keyOf(resourceId, subject));
  tx.put(rulesBySubject, keyOf(subject, resourceId), keyOf(resourceId, subject));
  if (decision === "prompt") tx.put(requests, keyOf(subject, id), id);
}
