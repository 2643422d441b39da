// What the store keeps of a synapse. Every key begins with the synapse's id.
import type { Content } from "../../core/resources/record.js";
import type { Migration } from "../../core/store/store.js";
import { bytesTable, jsonTable } from "../../core/store/table.js";
import type { Root } from "./engine/messages.js";

/** On a conflict, the later record replaces the other whole. */
export interface Metadata {
  readonly roots: readonly Root[];
  readonly json: string;
  readonly published: boolean;
  readonly blobHash: string;
  /** A deletion is kept, or another node would bring the metadata back. */
  readonly deleted: boolean;
  readonly timeMs: number;
  readonly nodeId: string;
}

export interface DocumentRecord {
  readonly metadata?: Metadata | undefined;
  readonly hasContent?: boolean;
  /** Kept from when it was last asked for, until the next edit. */
  readonly hash?: string | undefined;
  /** The hash of content that another node has announced. */
  readonly announced?: string | undefined;
}

export interface VersionRecord {
  readonly id: string;
  /** Its key's last part in `versionOrder`. */
  readonly rank: number;
  readonly timeMs: number;
  readonly identity: string;
  readonly label: string;
  readonly hash: string;
  readonly bytes: number;
  /** Whose quota it counts against. */
  readonly payer: string;
}

/** By document. */
export const catalog = jsonTable<DocumentRecord>("documents", { cached: true });
/** V2 updates by document and sequence number. After a compaction the first is a snapshot. An empty one is in `pieces`. */
export const updates = bytesTable("document-updates");
/** By document, sequence number and offset. */
export const pieces = bytesTable("document-pieces");
/** By document and id. */
export const versions = jsonTable<VersionRecord>("document-versions");
export const versionStates = bytesTable("document-version-states");
/** Ids by document and rank. Ranks count down, so that the newest comes first. */
export const versionOrder = jsonTable<string>("document-version-order");
/** By the hash, in base64url. */
export const blobs = jsonTable<{ readonly content: Content; readonly payer: string }>("synapse-blobs");

/** Format 2 had no catalog. */
export const catalogAllDocuments: Migration = async (tx, old) => {
  for await (const [key] of old.scan(updates, { prefix: "" }))
    tx.put(catalog, key.slice(0, key.lastIndexOf("\0")), { hasContent: true });
};
