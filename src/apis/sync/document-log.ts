import { collect } from "../../base/async/collect.js";
import { notFound, unavailable } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { Core } from "../../core/core.js";
import { isFlagSet } from "../../core/resources/attributes.js";
import { spendOnCopy } from "../../core/resources/copy-budget.js";
import { keyOf, lastPart, scanInBatches, sortable, type Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { catalog, type DocumentRecord, pieces, updates } from "./records.js";
import { addDocumentUsage, documentTables, usageOf } from "./usage.js";

export const noCompactionAttribute = "volt:sync-database-no-snapshot";

/** What loading a record costs besides its bytes, in bytes of snapshot that take as long. */
const recordCostBytes = 256;
const minCompactionBytes = 256 * 1024;
/** A larger update is written in pieces, a commit each, since every other writer waits for a commit. */
const pieceBytes = 1024 * 1024;

export async function deleteDocuments(tx: Transaction, synapseId: string): Promise<void> {
  for (const table of documentTables)
    for await (const [key] of tx.scan(table, { prefix: keyOf(synapseId, "") })) tx.delete(table, key);
}

export async function copyDocuments(tx: Transaction, fromId: string, toId: string, limits: Limits): Promise<void> {
  for (const table of documentTables) {
    for await (const [key, value] of scanInBatches(tx, table, keyOf(fromId, ""))) {
      spendOnCopy(tx, limits, 0, table.encode(value).length + recordCostBytes);
      tx.put(table, toId + key.slice(fromId.length), value);
    }
  }
}

/** One document on disk. One owner calls it, a call at a time. */
export class DocumentLog {
  #first = 0;
  #next = 0;
  #snapshotBytes = 0;
  #tailBytes = 0;
  /** The keys of its pieces. */
  #pieces: string[] = [];
  /** The pieces of an update that a crash or a full disk left unfinished. */
  #orphans: string[] = [];
  readonly #key: string;

  constructor(
    private readonly parts: Pick<Core, "store" | "tree" | "quotas" | "limits">,
    readonly synapseId: string,
    readonly documentId: string,
    private readonly isCurrent: () => boolean,
  ) {
    this.#key = keyOf(synapseId, documentId);
  }

  get record(): DocumentRecord {
    return this.parts.store.get(catalog, this.#key) ?? {};
  }

  /** What loading it would cost. It is known once it has been loaded. */
  get bytes(): number {
    return this.#snapshotBytes + this.#tailBytes;
  }

  /** Whether the updates after the snapshot have outgrown it, so that a new snapshot should replace both. */
  get isDueForCompaction(): boolean {
    if (this.#tailBytes <= Math.max(minCompactionBytes, this.#snapshotBytes)) return false;
    const { store, tree } = this.parts;
    return !isFlagSet(tree.get(store, this.synapseId)?.attributes ?? [], noCompactionAttribute);
  }

  async load(): Promise<Uint8Array[]> {
    const records = await collect(this.parts.store.scan(updates, { prefix: keyOf(this.#key, "") }));
    const sequenceAt = (index: number): number => Number(lastPart(records.at(index)?.[0] ?? "-1"));
    this.#first = Math.max(0, sequenceAt(0));
    this.#next = sequenceAt(-1) + 1;
    this.#snapshotBytes = this.#tailBytes = 0;
    const parts = await collect(this.parts.store.scan(pieces, { prefix: keyOf(this.#key, "") }));
    const isOrphan = (key: string): boolean => key > this.#keyAt(this.#next);
    const keys = parts.map(([key]) => key);
    this.#pieces = keys.filter((key) => !isOrphan(key));
    this.#orphans = keys.filter(isOrphan);
    const joined = (key: string): Uint8Array =>
      Buffer.concat(parts.filter(([each]) => each.startsWith(key)).map(([, piece]) => piece));
    const all = records.map(([key, update]) => (update.length > 0 ? update : joined(key)));
    this.#count(all);
    return all;
  }

  async append(added: readonly Uint8Array[]): Promise<void> {
    const { limits } = this.parts;
    if (added.reduce((sum, { length }) => sum + length, this.bytes) > limits.maxDocumentBytes)
      throw overLimit("the document would be too large", limits, "maxDocumentBytes", "go on in a new one");
    await this.#put(added, true, (tx) => {
      const { metadata, hasContent, hash } = tx.get(catalog, this.#key) ?? {};
      if (hash || !hasContent) this.#change(tx, catalog, this.#key, { metadata, hasContent: true });
    });
    this.#count(added);
  }

  /** `snapshot` must hold all that the log does. */
  async compact(snapshot: Uint8Array): Promise<void> {
    const old = this.#pieces;
    await this.#put([snapshot], false, (tx) => {
      for (let sequence = this.#first; sequence < this.#next; sequence++)
        this.#change(tx, updates, this.#keyAt(sequence), undefined);
      for (const key of old) this.#change(tx, pieces, key, undefined);
    });
    this.#first = this.#next - 1;
    this.#snapshotBytes = snapshot.length;
    this.#tailBytes = 0;
    this.#pieces = this.#pieces.slice(old.length);
  }

  amend(changes: DocumentRecord): Promise<void> {
    return this.write((tx) => {
      const before = tx.get(catalog, this.#key);
      this.#requireQuota(tx, usageOf({ ...before, ...changes }) - usageOf(before));
      this.#change(tx, catalog, this.#key, { ...before, ...changes });
    });
  }

  /** A write that is refused if the synapse has gone, even if its id has been taken again. */
  write<T>(change: (tx: Transaction) => T | Promise<T>): Promise<T> {
    return this.parts.store.write((tx) => {
      if (!this.parts.tree.get(tx, this.synapseId) || !this.isCurrent()) throw notFound("the synapse was deleted");
      return change(tx);
    });
  }

  #requireQuota(tx: Transaction, moreBytes: number): void {
    const { tree, quotas } = this.parts;
    const { owner } = tree.resolve(tx, this.synapseId, "the synapse");
    if (!quotas.allows(tx, owner, moreBytes)) throw quotas.refusal(owner);
  }

  /** Puts or deletes a record, and counts the difference. */
  #change<V extends Uint8Array | DocumentRecord>(
    tx: Transaction,
    table: Table<V>,
    key: string,
    value: V | undefined,
  ): void {
    const bytes = usageOf(value) - usageOf(tx.get(table, key));
    if (bytes !== 0) addDocumentUsage(tx, this.synapseId, this.parts.tree.get(tx, this.synapseId)?.owner, bytes);
    if (value) tx.put(table, key, value);
    else tx.delete(table, key);
  }

  /** Adds records, which count only with the last commit. `finish` runs in that one. A compaction needs no quota. */
  async #put(added: readonly Uint8Array[], needsQuota: boolean, finish: (tx: Transaction) => void): Promise<void> {
    const write = (change: (tx: Transaction) => void): Promise<void> =>
      this.write((tx) => {
        // A commit whose sync failed can be on disk all the same, and may have been a snapshot.
        if (tx.get(updates, this.#keyAt(this.#next)))
          throw unavailable("the document is being loaded anew after a failed write; try again");
        change(tx);
      });
    if (this.#orphans.length > 0) {
      await write((tx) => {
        for (const key of this.#orphans) this.#change(tx, pieces, key, undefined);
      });
      this.#orphans = [];
    }
    let unwrittenBytes = needsQuota ? added.reduce((sum, update) => sum + usageOf(update), 0) : 0;
    for (const [index, update] of added.entries()) {
      for (let offset = 0; update.length > pieceBytes && offset < update.length; offset += pieceBytes) {
        const key = keyOf(this.#keyAt(this.#next + index), sortable(offset));
        this.#orphans.push(key);
        const piece = update.subarray(offset, offset + pieceBytes);
        await write((tx) => {
          this.#requireQuota(tx, unwrittenBytes);
          this.#change(tx, pieces, key, piece);
        });
        unwrittenBytes -= piece.length;
      }
    }
    await write((tx) => {
      this.#requireQuota(tx, unwrittenBytes);
      for (const [index, update] of added.entries())
        this.#change(
          tx,
          updates,
          this.#keyAt(this.#next + index),
          update.length > pieceBytes ? new Uint8Array() : update,
        );
      finish(tx);
    });
    this.#next += added.length;
    if (this.#orphans.length > 0) {
      this.#pieces = [...this.#pieces, ...this.#orphans];
      this.#orphans = [];
    }
  }

  /** The first record counts as the snapshot, so a document that arrives whole is not written twice. */
  #count(added: readonly Uint8Array[]): void {
    for (const { length } of added) {
      if (this.#snapshotBytes === 0) this.#snapshotBytes = length;
      else this.#tailBytes += length + recordCostBytes;
    }
  }

  #keyAt(sequence: number): string {
    return keyOf(this.#key, sortable(sequence));
  }
}
