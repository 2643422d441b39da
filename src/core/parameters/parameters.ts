import { defaultParameters, type ParameterValues } from "../../base/parameter-values.js";
import type { Store } from "../store/store.js";
import { jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

type SaveHook = (tx: Transaction, changes: Partial<ParameterValues>) => void;

type Saved = Partial<ParameterValues> & {
  /** In a pool, how often each was saved. Saving a value again must still overrule another member's flag. */
  readonly saves?: Readonly<Record<string, number>>;
};

/** Only what was changed, so that a later default reaches the rest. */
const stored = jsonTable<Saved>("parameters");

/** The settings in force: the defaults, then what was saved, then this start's flags, then what is saved from now on. */
export class Parameters {
  readonly #hooks: SaveHook[] = [];
  #current: ParameterValues;

  constructor(
    private readonly store: Store,
    flags: Partial<ParameterValues>,
    /** Runs after each change. */
    private readonly changed: () => void,
  ) {
    const { saves: _, ...saved } = store.get(stored, "saved") ?? {};
    this.#current = { ...defaultParameters, ...saved, ...flags };
    store.follow(stored, (tx, before = {}, after = {}) => {
      const changes = Object.entries(after).filter(([name]) => after.saves?.[name] !== before.saves?.[name]);
      tx.afterCommit(() => this.#apply(Object.fromEntries(changes)));
    });
  }

  get current(): ParameterValues {
    return this.#current;
  }

  /** The hook runs inside the transaction of each save. */
  onSave(hook: SaveHook): void {
    this.#hooks.push(hook);
  }

  save(tx: Transaction, changes: Partial<ParameterValues>): void {
    const before = tx.get(stored, "saved");
    const counts = Object.keys(changes).map((name) => [name, (before?.saves?.[name] ?? 0) + 1]);
    const saves = this.store.sharing && { ...before?.saves, ...Object.fromEntries(counts) };
    tx.put(stored, "saved", { ...before, ...changes, saves });
    tx.afterCommit(() => this.#apply(changes));
    for (const hook of this.#hooks) hook(tx, changes);
  }

  #apply(changes: Partial<ParameterValues>): void {
    this.#current = { ...this.#current, ...changes };
    this.changed();
  }
}
