// What the store knows about file content, and how that follows the tree.
import { addUsage } from "../../../core/quotas.js";
import type { Content, ResourceRecord } from "../../../core/resources/record.js";
import { Tree } from "../../../core/resources/tree.js";
import type { Migration } from "../../../core/store/store.js";
import { jsonTable, keyOf } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Tail } from "./stored-file.js";

/** How many resources have their content in each file. */
export const referenceCounts = jsonTable<number>("content-references");
/** Files that may be unreferenced. The sweep looks only at these, never at the whole folder. */
export const sweepCandidates = jsonTable<0>("content-suspects");
/** By hash, owner and resource id. Content that is being appended to is under the empty hash. */
export const holders = jsonTable<Content>("content-holders");
/** The committed length of each append file. Only an encrypted file has a tail. */
export const appendFiles = jsonTable<{ readonly size: number; readonly tail?: Tail | undefined }>("append-files");
/** Has "all" while every file is encrypted. */
export const encryptedMark = jsonTable<true>("content-encrypted", { cached: true });

export function fileNameOf({ file, hash }: Content): string {
  return file ?? hash;
}

/** What the stored bytes must hash to, if that is known. */
export function expectedHashOf({ hash, runningHash }: Content): string | undefined {
  return hash || runningHash;
}

type Holder = Pick<ResourceRecord, "id" | "owner" | "content">;

/** A resource's change, or an attachment's. */
export interface HolderChange {
  readonly before: Holder | undefined;
  readonly after: Holder | undefined;
}

/** Keeps `holders` and `usage` in step with a change. */
export function indexContent(tx: Transaction, { before, after }: HolderChange): void {
  if (before?.content === after?.content && before?.owner === after?.owner) return;
  const holderKey = ({ id, owner }: Holder, { hash }: Content): string => keyOf(hash, owner, id);
  if (before?.content) {
    tx.delete(holders, holderKey(before, before.content));
    addUsage(tx, before.owner, -before.content.size);
  }
  if (after?.content) {
    tx.put(holders, holderKey(after, after.content), after.content);
    addUsage(tx, after.owner, after.content.size);
  }
}

/** Format 1 had neither of those tables. */
export const indexAllContent: Migration = async (tx, old) => {
  for await (const record of Tree.all(old)) indexContent(tx, { before: undefined, after: record });
};
