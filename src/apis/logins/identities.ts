// The identities that logins make, and the groups that give them their rights.

import { randomUUID } from "node:crypto";
import { notFound, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import type { Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { checkCount, type LoginParts } from "./parts.js";

/** The identity has no key, so it can authenticate only by logging in. */
export async function newIdentity({ identities }: LoginParts, tx: Transaction, name: string): Promise<string> {
  return (await identities.ensureHome(tx, `did:volt:${randomUUID()}`, name)).id;
}

export function groupIds({ identities, limits }: LoginParts, reader: Reader, references: readonly string[]): string[] {
  return checkCount("groups", references, limits).map((reference) => {
    const group = identities.find(reader, reference);
    if (group && hasKind(group.kinds, Kind.group)) return group.id;
    throw notFound(`there is no group ${quote(reference)}`);
  });
}
