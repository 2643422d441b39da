import { addUsage } from "../../../core/quotas.js";
import type { Content, ResourceRecord } from "../../../core/resources/record.js";
import { jsonTable, keyOf, sortable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";

export interface VersionRecord {
  readonly id: string;
  /** The file as it was. */
  readonly file: ResourceRecord & { readonly content: Content };
  readonly keptMs: number;
  readonly lifeMs: number;
  readonly isDeleted: boolean;
  readonly actor: string;
  /** Whether a rule below the top denied anyone something on it. That rule may have gone since. */
  readonly wasRestricted: boolean;
}

/** By the top folder's id, the path from there, the time backwards, and the version's id. */
export const versionRecords = jsonTable<VersionRecord>("file-versions");
/** By the time of expiry, and then the version's key. */
export const versionExpiries = jsonTable<0>("file-version-expiries");
/** How many versions each top folder has. */
export const versionCounts = jsonTable<number>("file-version-counts");

/** What a version counts against the quota besides its content, so that tiny files cannot fill the store. */
export const versionOverheadBytes = 256;

export function versionKey(topId: string, path: string, { keptMs, id }: VersionRecord): string {
  return keyOf(topId, path, sortable(Number.MAX_SAFE_INTEGER - keptMs), id);
}

export function placeOf(key: string): { topId: string; path: string } {
  const [topId = "", path = ""] = key.split("\0");
  return { topId, path };
}

const holderPrefix = "version:";

/** What holds a version's content in the file store. */
export function holderOf(key: string): string {
  return holderPrefix + JSON.stringify(key);
}

export function keyOfHolder(holderId: string): string | undefined {
  return holderId.startsWith(`${holderPrefix}"`) && holderId.endsWith('"')
    ? (JSON.parse(holderId.slice(holderPrefix.length)) as string)
    : undefined;
}

/** Adds a version to the indexes and the usage, or with -1 takes it out. */
export function indexVersion(
  tx: Transaction,
  key: string,
  { keptMs, lifeMs, file }: VersionRecord,
  sign: 1 | -1,
): void {
  const expiry = keyOf(sortable(keptMs + lifeMs), key);
  if (sign > 0) tx.put(versionExpiries, expiry, 0);
  else tx.delete(versionExpiries, expiry);
  const { topId } = placeOf(key);
  tx.addToTotal(versionCounts, topId, sign);
  addUsage(tx, file.owner, sign * versionOverheadBytes);
}
