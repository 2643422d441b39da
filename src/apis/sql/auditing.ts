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

interface Auditor {
  /** If the entry cannot be stored, the use fails. */
  note(use: Use): Promise<void>;
  /** For `catch`. An error's text can show data, so a statement that fails counts as a read. */
  failure(error: unknown): Promise<never>;
}

/** Records one statement, if its database asks for that. */
export function auditorOf(
  { store, tree, audit }: Given,
  caller: Caller,
  databaseId: string,
  describe: () => string,
): Auditor {
  async function note(use: Use, verb = use === "read" ? "read" : "wrote"): Promise<void> {
    const database = tree.get(store, databaseId);
    if (!database || !isAudited(database, use)) return;
    const actor = { ...caller, isOwnResource: database.owner === caller.principal };
    await store.write((tx) => audit.record(tx, "database", actor, `${verb} ${databaseId}: ${describe()}`));
  }
  return { note, failure: (error) => note("read", "failed on").then(() => Promise.reject(error)) };
}
