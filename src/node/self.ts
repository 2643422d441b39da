import { createPrivateKey, type KeyObject } from "node:crypto";
import { hostname } from "node:os";
import { join } from "node:path";
import { Authority } from "../crypto/authority.js";
import { deriveDid } from "../crypto/did.js";
import { generateSigningKey, privateKeyPem } from "../crypto/keys.js";
import { Code, VoltError } from "../errors.js";
import { Kind } from "../kinds.js";
import type { Tree } from "../resources/tree.js";
import { readIfPresent, replaceFile } from "../store/disk.js";
import { jsonTable, type Reader } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

interface SelfRecord {
  readonly id: string;
  readonly name: string;
  readonly ownerId: string;
  readonly caPem: string;
}

/** Who the node is. */
export interface Self extends SelfRecord {
  readonly key: KeyObject;
  readonly authority: Authority;
  /** On the first start, the key that the owner's DID comes from. */
  readonly firstOwnerKey: KeyObject | undefined;
}

const nodeTable = jsonTable<SelfRecord>("node");

/** Reads the node's identity, or makes one. A folder that lost a part of it never gets a new one. */
export async function loadSelf(dataDir: string, reader: Reader, givenName: string | undefined): Promise<Self> {
  const record = reader.get(nodeTable, "self");
  if (!record && (await readIfPresent(join(dataDir, "volt.json"))) !== undefined) {
    throw new VoltError(
      Code.DataLoss,
      `${dataDir} has held a node, but its store is empty; restore it from a backup, or use another folder`,
    );
  }
  const key = await loadKey(join(dataDir, "node.key"), record?.id);
  const id = deriveDid(key);
  const authority = await Authority.open(id, key, record?.caPem);
  const firstOwnerKey = record ? undefined : generateSigningKey();
  const ownerId = record?.ownerId ?? deriveDid(firstOwnerKey as KeyObject);
  return {
    id,
    key,
    authority,
    ownerId,
    firstOwnerKey,
    caPem: authority.certPem,
    name: givenName ?? record?.name ?? hostname(),
  };
}

/** Stores the identity, and the root resource that stands for it. */
export async function saveSelf(tx: Transaction, tree: Tree, { id, name, ownerId, caPem }: Self): Promise<void> {
  const renamed = tx.get(nodeTable, "self")?.name !== name;
  if (!renamed) return;
  tx.put(nodeTable, "self", { id, name, ownerId, caPem });
  const root = tree.get(tx, id);
  if (root) await tree.update(tx, root, { name });
  else await tree.create(tx, { id, name, kinds: [Kind.root, Kind.folder], owner: ownerId, parents: [] });
}

async function loadKey(path: string, knownId: string | undefined): Promise<KeyObject> {
  const pem = await readIfPresent(path);
  if (pem === undefined && !knownId) {
    const key = generateSigningKey();
    await replaceFile(path, privateKeyPem(key), 0o600);
    return key;
  }
  try {
    const key = createPrivateKey(pem ?? "");
    if (key.asymmetricKeyType === "ed25519" && (!knownId || deriveDid(key) === knownId)) return key;
  } catch {}
  throw new VoltError(
    Code.DataLoss,
    `${path} ${pem === undefined ? "is missing" : "is not this node's key"}; restore it from a backup`,
  );
}
