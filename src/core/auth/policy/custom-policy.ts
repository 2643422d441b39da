import type { Logger } from "pino";
import { Action } from "../../../base/actions.js";
import { collect } from "../../../base/async/collect.js";
import { invalid, quote } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { comparable } from "../../../base/names.js";
import { exactPrefix, resourceIndex } from "../../resources/resource-index.js";
import { resources } from "../../resources/tree.js";
import type { Store } from "../../store/store.js";
import { jsonTable, type Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import { CedarPolicies, type CedarVerdict, type EntityName } from "./cedar.js";
import { cedarRequest, type Question } from "./cedar-request.js";

/** The official API has two custom policies, a first and a last. In Cedar order does not matter. */
const slots = ["00000000-0000-0000-0000-000000000000", "00000000-0000-0000-0000-000000000001"] as const;

const documentActions: readonly string[] = [Action.databaseRead, Action.databaseWrite];

const texts = jsonTable<string>("custom-policies", { cached: true });

/** The owner's Cedar policies. The engine is loaded only once there is one. */
export class CustomPolicy {
  #compiled: CedarPolicies | undefined;

  constructor(
    private readonly store: Store,
    private readonly limits: Limits,
    private readonly log: Logger,
    /** Runs after each commit that changes a policy. */
    private readonly changed: () => void,
  ) {
    store.follow(texts, (tx) => tx.afterCommit(this.#invalidate));
  }

  readonly #invalidate = (): void => {
    this.#compiled = undefined;
    this.changed();
  };

  get isSet(): boolean {
    return slots.some((slot) => this.store.get(texts, slot) !== undefined);
  }

  /** By id. */
  all(reader: Reader): Record<string, string> {
    return Object.fromEntries(slots.map((slot) => [slot, reader.get(texts, slot)]).filter(([, text]) => text));
  }

  text(id: string): string {
    return this.store.get(texts, slotOf(id)) ?? "";
  }

  /** Whether a policy may depend on what lies under this resource. */
  mentions(reader: Reader, resourceId: string): boolean {
    return Object.values(this.all(reader)).some((text) => text.includes(JSON.stringify(resourceId)));
  }

  /** Checks a policy, which takes too long for a transaction, and returns the step that stores it. */
  async prepare(id: string, text: string): Promise<(tx: Transaction) => void> {
    const slot = slotOf(id);
    if (Buffer.byteLength(text) > this.limits.maxPolicyBytes)
      throw overLimit("custom_policy is too large", this.limits, "maxPolicyBytes");
    const compiled = text.trim() ? CedarPolicies.compile([{ label: "", text }]) : undefined;
    compiled?.requireUseful();
    for (const entity of compiled?.named ?? []) {
      if (!(await this.#isMisnamed(entity))) continue;
      const advice = "write its id or DID, since a name, a path or an alias matches nothing";
      throw invalid("custom_policy", `names ${entity.type}::${quote(entity.id)}; ${advice}`);
    }
    return (tx) => {
      if (text.trim()) tx.put(texts, slot, text);
      else tx.delete(texts, slot);
      tx.afterCommit(this.#invalidate);
    };
  }

  /** A resource's id can be any text, and may be given later. So one that is missing counts only if it is like a name in use. */
  async #isMisnamed({ type, id }: EntityName): Promise<boolean> {
    if (type === "Identity") return !/^(did:|[0-9a-f-]{36}$)/.test(id);
    if (type !== "Resource" || this.store.get(resources, id)) return false;
    const prefix = exactPrefix("name", comparable(id.split("/").at(-1) ?? ""));
    return id.startsWith("@") || (await collect(this.store.scan(resourceIndex, { prefix, limit: 1 }))).length > 0;
  }

  /** If the engine fails, that forbids. */
  decide(question: Question): CedarVerdict | undefined {
    try {
      this.#compiled ??= CedarPolicies.compile(
        Object.entries(this.all(this.store)).map(([slot, text]) => ({
          label: slot === slots[0] ? "" : "the second policy, ",
          text,
        })),
      );
      const request = cedarRequest(question, this.#compiled.named);
      const verdict = this.#compiled.decide(request);
      // A question about all of a synapse's documents, as for a copy, is about the forbidden ones too.
      const isAboutAll = question.documentId === undefined && documentActions.includes(question.action);
      return isAboutAll && verdict?.effect !== "forbid"
        ? (this.#compiled.forbidOfAnyDocument(request) ?? verdict)
        : verdict;
    } catch (error) {
      // A trap or an overflow corrupts the engine's memory. A refused request does not.
      if ((error as Error).name !== "Error") this.#compiled = undefined;
      this.log.warn({ err: error }, "the custom policy could not be evaluated");
      return { effect: "forbid", name: "the engine, which failed" };
    }
  }
}

function slotOf(id: string): string {
  const slot = slots.find((known) => known === (id || slots[0]));
  if (!slot) throw invalid("id", `must be empty, ${slots.join(" or ")}`);
  return slot;
}
