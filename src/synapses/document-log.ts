import * as Y from "yjs";
import { Code, VoltError } from "../errors.js";
import type { Limits } from "../limits.js";
import { isFlagSet } from "../resources/attributes.js";
import { spendOnCopy } from "../resources/copy-budget.js";
import type { Tree } from "../resources/tree.js";
import type { Store } from "../store/store.js";
import { bytesTable, collect, keyOf, lastPart, sortable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

export const noCompactionAttribute = "volt:sync-database-no-snapshot";

/** V2 updates by synapse, document and sequence number. After a compaction the first is a snapshot. */
const updates = bytesTable("document-updates");

/** What loading a record costs besides its bytes, in bytes of snapshot that take as long. */
const recordCostBytes = 256;
const minCompactionBytes = 256 * 1024;

export async function deleteDocuments(tx: Transaction, synapseId: string): Promise<void> {
  for await (const [key] of tx.scan(updates, { prefix: keyOf(synapseId, "") })) tx.delete(updates, key);
}

export async function copyDocuments(tx: Transaction, fromId: string, toId: string, limits: Limits): Promise<void> {
  // A few at a time, so that the limit is met before all of a large synapse is in memory.
  for (let after: string | undefined; ; ) {
    const batch = await collect(tx.scan(updates, { prefix: keyOf(fromId, ""), after, limit: 64 }));
    if (batch.length === 0) return;
    for (const [key, update] of batch) {
      spendOnCopy(tx, limits, 0, update.length + recordCostBytes);
      tx.put(updates, toId + key.slice(fromId.length), update);
      after = key;
    }
  }
}

/** One document on disk. One owner calls it, a call at a time. */
export class DocumentLog {
  #first = 0;
  #next = 0;
  #snapshotBytes = 0;
  #tailBytes = 0;

  constructor(
    private readonly store: Store,
    private readonly tree: Tree,
    private readonly synapseId: string,
    private readonly documentId: string,
    private readonly isCurrent: () => boolean,
  ) {}

  async load(): Promise<Y.Doc> {
    const doc = new Y.Doc();
    this.#first = this.#next = this.#snapshotBytes = this.#tailBytes = 0;
    for await (const [key, update] of this.store.scan(updates, {
      prefix: keyOf(this.synapseId, this.documentId, ""),
    })) {
      const sequence = Number(lastPart(key));
      if (this.#next === 0) [this.#first, this.#snapshotBytes] = [sequence, update.length];
      else this.#tailBytes += update.length + recordCostBytes;
      this.#next = sequence + 1;
      Y.applyUpdateV2(doc, update);
    }
    return doc;
  }

  /** Makes updates durable. `doc` already has them, and replaces the log once that outweighs its snapshot. */
  async append(added: readonly Uint8Array[], doc: Y.Doc): Promise<void> {
    const tailBytes = added.reduce((sum, update) => sum + update.length + recordCostBytes, this.#tailBytes);
    const snapshot = await this.store.write((tx) => {
      const synapse = this.tree.get(tx, this.synapseId);
      if (!synapse || !this.isCurrent()) throw new VoltError(Code.NotFound, "the synapse was deleted");
      const due = tailBytes > Math.max(minCompactionBytes, this.#snapshotBytes);
      if (!due || isFlagSet(synapse.attributes, noCompactionAttribute)) {
        for (const [index, update] of added.entries()) tx.put(updates, this.#key(this.#next + index), update);
        return undefined;
      }
      const whole = Y.encodeStateAsUpdateV2(doc);
      for (let sequence = this.#first; sequence < this.#next; sequence++) tx.delete(updates, this.#key(sequence));
      tx.put(updates, this.#key(this.#next), whole);
      return whole;
    });
    if (snapshot) [this.#first, this.#snapshotBytes] = [this.#next, snapshot.length];
    this.#tailBytes = snapshot ? 0 : tailBytes;
    this.#next += snapshot ? 1 : added.length;
  }

  #key(sequence: number): string {
    return keyOf(this.synapseId, this.documentId, sortable(sequence));
  }
}
