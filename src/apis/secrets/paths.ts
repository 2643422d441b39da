import { create } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, invalid, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { descendants } from "../../core/resources/descendants.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { lastPart, type Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../rpc/route.js";
import type { SecretParts } from "./parts.js";
import type { Head, SealedKind, Vault } from "./vault.js";

/** The resource at a path. If it is missing it is made, of this kind, and so are the folders on the way. */
export async function findOrCreate(
  { tree, policy, editor }: SecretParts,
  tx: Transaction,
  caller: Caller,
  { resourceId, path }: Record<"resourceId" | "path", string>,
  kind: SealedKind,
): Promise<{ record: ResourceRecord; isNew: boolean }> {
  const names = path.split("/").filter(Boolean);
  if (names.some((name) => name === "." || name === "..")) throw invalid("path", 'must have no "." and no ".."');
  let record = tree.resolve(tx, resourceId || caller.identityId, "resource_id");
  let isNew = false;
  for (const [index, name] of names.entries()) {
    const mayLook = record.id === tree.rootId || policy.permits(tx, caller, Action.read, record);
    if (!mayLook) policy.require(tx, caller, Action.create, record.id, "path");
    // A folder on disk holds files, and a mirror drops whatever else is put in it.
    if (!hasKind(record.kinds, Kind.folder) || record.disk || record.mirrored)
      throw failedPrecondition(`${quote(record.name)} is not a folder of the node's own store`);
    const [child, twin] = await collect(tree.children(tx, record.id, name));
    if (twin) throw failedPrecondition(`several resources there are named ${quote(name)}; use an id`);
    const resource = create(ResourceSchema, { name, kind: [index === names.length - 1 ? kind : Kind.folder] });
    const request = { resource, create: true, createInParentId: record.id, purgeAttributes: false };
    record = child ?? (await editor.save(tx, caller, request));
    isNew = !child;
  }
  return { record, isNew };
}

export interface FoundSecret {
  readonly record: ResourceRecord;
  readonly head: Head;
  /** From below the top down to the secret. */
  readonly names: readonly string[];
}

/** The secrets in and below a resource that the caller may read, through folders that it may read. */
export async function* secretsIn(
  { tree, policy }: SecretParts,
  vault: Vault,
  reader: Reader,
  caller: Caller,
  top: ResourceRecord,
): AsyncIterable<FoundSecret> {
  const own = vault.find(reader, top.id, Kind.secret);
  if (own) return yield { record: top, head: own, names: [] };
  for await (const { record, position } of descendants(reader, tree, {
    rootId: top.id,
    maxDepth: Number.POSITIVE_INFINITY,
  })) {
    const head = hasKind(record.kinds, Kind.secret) && vault.find(reader, record.id, Kind.secret);
    const line = head ? position.map((key) => tree.get(reader, lastPart(key))) : [];
    if (head && line.every((each) => each && policy.permits(reader, caller, Action.read, each)))
      yield { record, head, names: line.map((each) => each?.name ?? "") };
  }
}
