import type { KeyObject } from "node:crypto";
import { hostname } from "node:os";
import { join } from "node:path";
import { Authority } from "../base/crypto/authority.js";
import { deriveDid } from "../base/crypto/did.js";
import { generateSigningKey } from "../base/crypto/keys.js";
import { Code, failedPrecondition, VoltError } from "../base/errors.js";
import { readIfPresent } from "../base/fs/disk.js";
import { Kind } from "../base/kinds.js";
import { positions } from "../core/cluster/position.js";
import type { Tree } from "../core/resources/tree.js";
import { jsonTable, type Reader } from "../core/store/table.js";
import type { Transaction } from "../core/store/transaction.js";
import { KeyFile } from "./key-file.js";
import type { PoolKey } from "./pool-key.js";
import type { NodeSettings } from "./settings.js";

interface SelfRecord {
  readonly id: string;
  readonly ownerId: string;
  readonly caPem: string;
}

/** Who the node is. Its name is its root resource's. */
export interface NodeIdentity extends SelfRecord {
  readonly keyFile: KeyFile;
  readonly authority: Authority;
  /** On the first start, the key that the owner's DID comes from. */
  readonly firstOwnerKey: KeyObject | undefined;
}

export const nodeTable = jsonTable<SelfRecord>("node");

/** Reads the node's identity, or makes one. A folder that lost a part of it never gets a new one. */
export async function loadSelf({ dataDir, passphrase }: NodeSettings, reader: Reader): Promise<NodeIdentity> {
  const record = reader.get(nodeTable, "self");
  requireNoMember(reader, dataDir, "start it with --pool and --pool-key");
  if (!record && (await readIfPresent(join(dataDir, "volt.json"))) !== undefined) {
    throw new VoltError(
      Code.DataLoss,
      `${dataDir} has held a node, but its store is empty; restore it from a backup, or use another folder`,
    );
  }
  const keyFile = await KeyFile.open(join(dataDir, "node.key"), record?.id, passphrase);
  const id = deriveDid(keyFile.key);
  const authority = await Authority.open(id, keyFile.key, record?.caPem);
  const firstOwnerKey = record ? undefined : generateSigningKey();
  const ownerId = record?.ownerId ?? deriveDid(firstOwnerKey as KeyObject);
  return { id, keyFile, authority, ownerId, firstOwnerKey, caPem: authority.certPem };
}

/** A member has its pool's identity. */
export async function selfOfPool({ id, key, caPem, ownerKey }: PoolKey, reader: Reader): Promise<NodeIdentity> {
  const firstOwnerKey = reader.get(nodeTable, "self") ? undefined : ownerKey;
  const keyFile = KeyFile.ofPool(key);
  const authority = await Authority.open(id, key, caPem);
  return { id, keyFile, authority, ownerId: deriveDid(ownerKey), firstOwnerKey, caPem };
}

export function requireNoMember(reader: Reader, dataDir: string, advice: string): void {
  if (reader.get(positions, "")) throw failedPrecondition(`${dataDir} belongs to a member of a pool; ${advice}`);
}

/** Stores the identity, and the root resource that stands for it. */
export async function saveSelf(
  tx: Transaction,
  tree: Tree,
  { id, ownerId, caPem }: NodeIdentity,
  name: string | undefined,
): Promise<void> {
  const root = tree.get(tx, id);
  if (!root) {
    tx.put(nodeTable, "self", { id, ownerId, caPem });
    await tree.create(tx, {
      id,
      name: name ?? hostname(),
      kinds: [Kind.root, Kind.folder],
      owner: ownerId,
      parents: [],
    });
  } else if (name !== undefined && name !== root.name) await tree.update(tx, root, { name });
}
