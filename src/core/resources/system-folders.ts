import { Kind } from "../../base/kinds.js";
import type { Transaction } from "../store/transaction.js";
import type { ResourceRecord } from "./record.js";
import type { Tree } from "./tree.js";

/** Folders under the root that the node makes: for sessions with no DID, its relays, synapse connections, and what a repair finds. */
const names = ["anonymous", "relays", "connection", "lost+found"] as const;
type Name = (typeof names)[number];

/** No caller can choose an id that begins with "did:". */
export function systemFolderId(rootId: string, name: Name): string {
  return `${rootId}:${name}`;
}

export function isSystemFolder(rootId: string, id: string): boolean {
  return names.some((name) => id === systemFolderId(rootId, name));
}

/** Makes the folder if it is not there. It belongs to the node's owner. */
export async function ensureSystemFolder(tx: Transaction, tree: Tree, name: Name): Promise<ResourceRecord> {
  const id = systemFolderId(tree.rootId, name);
  const { owner } = tree.resolve(tx, tree.rootId, "the root");
  const kinds = [Kind.systemFolder, Kind.folder];
  return tree.get(tx, id) ?? tree.create(tx, { id, name, kinds, owner, parents: [tree.rootId] });
}
