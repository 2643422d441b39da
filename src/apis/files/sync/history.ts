import { randomUUID } from "node:crypto";
import { seal, unseal } from "../../../base/crypto/sealed.js";
import { hasRole } from "../../../base/kinds.js";
import type { Core } from "../../../core/core.js";
import type { Change } from "../../../core/resources/tree.js";
import { jsonTable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";

/** How many changes to files and folders each run of the node has made, by a name of its own. */
const runs = jsonTable<number>("file-history");
/** Under "", the last run that has made one. */
const lastRun = jsonTable<string>("file-history-head", { cached: true });

/**
 * Marks points in the history of the node's files. A node that is restored, from a backup or from a copy of its folder,
 * knows no mark from after that was taken: it has counted less in that run, and goes on in a new one.
 */
export class FileHistory {
  readonly #run = randomUUID();
  readonly #key: Buffer;

  constructor(private readonly parts: Pick<Core, "store" | "tree" | "derivedKeys">) {
    this.#key = parts.derivedKeys.secret("file history");
    parts.tree.onChange((tx, change) => this.#count(tx, change));
  }

  /** It is sealed, since the count would tell a guest how busy the node is. */
  mark(): Buffer {
    const { store } = this.parts;
    const run = store.get(lastRun, "") ?? "";
    return seal(this.#key, JSON.stringify([run, store.get(runs, run) ?? 0]), "");
  }

  knows(mark: Uint8Array): boolean {
    const opened = unseal(this.#key, mark, "");
    const [run, count] = opened ? (JSON.parse(String(opened)) as [string, number]) : [];
    return run !== undefined && (this.parts.store.get(runs, run) ?? 0) >= (count as number);
  }

  #count(tx: Transaction, { before, after }: Change): void {
    const record = after ?? before;
    if (!record || record.mirrored) return;
    const { store, tree } = this.parts;
    const isEntry =
      record.content || hasRole(record.kinds, "folder", "link") || (before && tree.hasChildren(tx, record.id));
    if (!isEntry || store.sharing) return;
    tx.increment(runs, this.#run);
    if (tx.get(lastRun, "") !== this.#run) tx.put(lastRun, "", this.#run);
  }
}
