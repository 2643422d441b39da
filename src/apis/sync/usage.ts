// A synapse's documents count against its owner's quota, by the size of their records.

import { addUsage } from "../../core/quotas.js";
import { resources } from "../../core/resources/tree.js";
import type { Migration } from "../../core/store/store.js";
import { jsonTable, type Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { catalog, type DocumentRecord, pieces, updates } from "./records.js";

type Stored = Uint8Array | DocumentRecord;

/** By the synapse's id. */
export const documentUsage = jsonTable<number>("document-usage", { cached: true });
export const documentTables = [catalog, updates, pieces] as Table<Stored>[];

/** About what a record's key takes. */
const overheadBytes = 128;

/** A document's hashes do not count, since a reader can cause them to be stored. */
export function usageOf(value: Stored | undefined): number {
  if (!value) return 0;
  return (
    overheadBytes +
    (value instanceof Uint8Array ? value.length : Buffer.byteLength(JSON.stringify(value.metadata) ?? ""))
  );
}

export function addDocumentUsage(tx: Transaction, synapseId: string, owner: string | undefined, bytes: number): void {
  tx.addToTotal(documentUsage, synapseId, bytes);
  if (owner !== undefined) addUsage(tx, owner, bytes);
}

export const synapseOf = (key: string): string => key.slice(0, key.indexOf("\0"));

/** Format 10 did not count them. */
export const countAllDocuments: Migration = async (tx, old) => {
  for (const table of documentTables)
    for await (const [key, value] of old.scan(table, { prefix: "" }))
      addDocumentUsage(tx, synapseOf(key), old.get(resources, synapseOf(key))?.owner, usageOf(value));
};
