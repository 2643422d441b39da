import { type Limits, overLimit } from "../../base/limits.js";
import type { Migration } from "../store/store.js";
import { jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";
import { type ChangeHook, storedBytesOf, Tree } from "./tree.js";

/** What each identity's resources take, without their content. */
export const metadataUsage = jsonTable<number>("metadata-usage", { cached: true });

/** About what a resource's index entries take. */
const overheadBytes = 1024;

/** Adds a resource to its owner's total, or with -1 takes it off. */
export function countMetadata(tx: Transaction, record: ResourceRecord, sign = 1): void {
  tx.addToTotal(metadataUsage, record.owner, sign * (storedBytesOf(record) + overheadBytes));
}

/** Refuses a guest's resources more room than `maxMetadataBytesPerIdentity`. The node's owner has no limit. */
export function metadataQuota(ownerId: string, limits: Limits): ChangeHook {
  return (tx, { before, after }) => {
    const had = (after && tx.get(metadataUsage, after.owner)) ?? 0;
    if (before) countMetadata(tx, before, -1);
    if (!after) return;
    countMetadata(tx, after);
    const has = tx.get(metadataUsage, after.owner) ?? 0;
    // Any change can lengthen a record's numbers, and must still be possible on the way to deleting it.
    if (after.owner !== ownerId && has > limits.maxMetadataBytesPerIdentity && has > had + 8)
      throw overLimit("its owner has too many resources", limits, "maxMetadataBytesPerIdentity", "delete some");
  };
}

/** Format 3 had no such totals. */
export const countAllMetadata: Migration = async (tx, old) => {
  for await (const record of Tree.all(old)) countMetadata(tx, record);
};
