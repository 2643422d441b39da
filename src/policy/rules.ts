import { jsonTable, keyOf, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { Action } from "./actions.js";

/** An Access rule as it is stored. */
export interface Rule {
  readonly id: string;
  readonly resourceId: string;
  /** A principal. */
  readonly subject: string;
  readonly action: Action;
  readonly extra: string;
  readonly permit: boolean;
  readonly recursive: boolean;
  readonly requestedMs: number;
  readonly decidedMs: number;
}

/** By resource and subject, so that a check is one look-up for each ancestor, however many shares it has. */
const rules = jsonTable<readonly Rule[]>("rules", { cached: true });
/** From a rule's id to its key in `rules`. */
const rulesById = jsonTable<string>("rules-by-id");
/** From subject and resource to the key in `rules`. */
const rulesBySubject = jsonTable<string>("rules-by-subject");

/** The stored rules. */
export class Rules {
  /** `changed` runs after each commit that touches a rule. */
  constructor(private readonly changed: () => void) {}

  on(reader: Reader, resourceId: string, subject: string): readonly Rule[] {
    return reader.get(rules, keyOf(resourceId, subject)) ?? [];
  }

  get(reader: Reader, id: string): Rule | undefined {
    const key = reader.get(rulesById, id);
    return key === undefined ? undefined : reader.get(rules, key)?.find((rule) => rule.id === id);
  }

  async *ofResource(reader: Reader, resourceId: string): AsyncIterable<Rule> {
    for await (const [, found] of reader.scan(rules, { prefix: keyOf(resourceId, "") })) yield* found;
  }

  async *ofSubject(reader: Reader, subject: string): AsyncIterable<Rule> {
    for await (const [, key] of reader.scan(rulesBySubject, { prefix: keyOf(subject, "") })) {
      yield* reader.get(rules, key) ?? [];
    }
  }

  /** Stores a rule, in place of any with its id, or with its resource, subject, action and extra. */
  put(tx: Transaction, rule: Rule): void {
    for (const old of [this.get(tx, rule.id), this.twinOf(tx, rule)]) if (old) this.delete(tx, old);
    this.#write(tx, rule, [...this.on(tx, rule.resourceId, rule.subject), rule]);
    tx.put(rulesById, rule.id, keyOf(rule.resourceId, rule.subject));
  }

  twinOf(reader: Reader, rule: Pick<Rule, "resourceId" | "subject" | "action" | "extra">): Rule | undefined {
    return this.on(reader, rule.resourceId, rule.subject).find(
      (old) => old.action === rule.action && old.extra === rule.extra,
    );
  }

  delete(tx: Transaction, rule: Rule): void {
    this.#write(
      tx,
      rule,
      this.on(tx, rule.resourceId, rule.subject).filter(({ id }) => id !== rule.id),
    );
    tx.delete(rulesById, rule.id);
  }

  #write(tx: Transaction, { resourceId, subject }: Rule, list: readonly Rule[]): void {
    const key = keyOf(resourceId, subject);
    if (list.length > 0) {
      tx.put(rules, key, list);
      tx.put(rulesBySubject, keyOf(subject, resourceId), key);
    } else {
      tx.delete(rules, key);
      tx.delete(rulesBySubject, keyOf(subject, resourceId));
    }
    tx.afterCommit(this.changed);
  }
}
