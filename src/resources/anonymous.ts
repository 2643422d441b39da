import { Kind } from "../kinds.js";
import type { Transaction } from "../store/transaction.js";
import type { Tree } from "./tree.js";

/** Where sessions with no DID create things. No caller can choose an id that begins with "did:". */
export function anonymousFolderId(rootId: string): string {
  return `${rootId}:anonymous`;
}

/** Makes the folder if it is not there. It belongs to the node's owner. */
export async function ensureAnonymousFolder(tx: Transaction, tree: Tree): Promise<string> {
  const id = anonymousFolderId(tree.rootId);
  const { owner } = tree.resolve(tx, tree.rootId, "the root");
  if (!tree.get(tx, id))
    await tree.create(tx, {
      id,
      name: "anonymous",
      kinds: [Kind.systemFolder, Kind.folder],
      owner,
      parents: [tree.rootId],
    });
  return id;
}
