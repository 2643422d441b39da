import { canonicalTerm, DatabaseAttribute, isDatabase } from "../../base/kinds.js";
import { isSwitchedOn } from "../../core/resources/attributes.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Caller } from "../../rpc/route.js";
import type { Given } from "./needs.js";

export type Use = "read" | "write";

export function isAudited({ kinds, attributes }: ResourceRecord, use: Use): boolean {
  const flag = use === "read" ? DatabaseAttribute.readAudit : DatabaseAttribute.writeAudit;
  return isDatabase(kinds) && attributes.some((each) => canonicalTerm(each.name) === flag && isSwitchedOn(each));
}

/** Records a use of a database that asks for it. If that fails, so does the use. */
export async function auditUse(
  { store, tree, audit }: Given,
  caller: Caller,
  databaseId: string,
  use: Use,
  describe: () => string,
): Promise<void> {
  const database = tree.get(store, databaseId);
  if (!database || !isAudited(database, use)) return;
  const actor = { ...caller, isOwnResource: database.owner === caller.principal };
  const detail = `${use === "read" ? "read" : "wrote"} ${databaseId}: ${describe()}`;
  await store.write((tx) => audit.record(tx, "database", actor, detail));
}
