import { Action } from "../../base/actions.js";
import type { Core } from "../../core/core.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { keyOf, lastPart } from "../../core/store/table.js";
import type { Caller } from "../../rpc/route.js";
import { holders } from "./content/records.js";

type Parts = Pick<Core, "store" | "tree" | "policy" | "limits">;

export function isReadableHolder(
  { store, policy }: Parts,
  caller: Caller,
  hash: string,
  record: ResourceRecord | undefined,
): boolean {
  return record?.content?.hash === hash && policy.permits(store, caller, Action.read, record);
}

/** A file with this content that the caller may read. No number of other people's can hide one of its own. */
export async function readableHolder(parts: Parts, caller: Caller, hash: string): Promise<ResourceRecord | undefined> {
  const { store, tree, limits } = parts;
  for (const prefix of [keyOf(hash, ""), keyOf(hash, caller.principal, "")]) {
    let tried = 0;
    for await (const [key] of store.scan(holders, { prefix, limit: limits.maxHoldersTried })) {
      const record = tree.get(store, lastPart(key));
      if (isReadableHolder(parts, caller, hash, record)) return record;
      tried++;
    }
    if (tried < limits.maxHoldersTried) break;
  }
  return undefined;
}
