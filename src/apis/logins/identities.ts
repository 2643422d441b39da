// The identities that logins make, and the groups that give them their rights.

import { randomUUID } from "node:crypto";
import { notFound, quote } from "../../base/errors.js";
import { AliasType, hasKind, Kind } from "../../base/kinds.js";
import { isGroup, plainAlias } from "../../core/auth/identity/aliases.js";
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

export function groupsOf({ identities }: LoginParts, reader: Reader, did: string): string[] {
  return identities.aliasesOf(reader, did).flatMap((alias) => (isGroup(alias) ? alias.text : []));
}

/** Of the `managed` groups, the identity is then in exactly the `wanted`. A group that has been deleted is left out. */
export async function setGroups(
  parts: LoginParts,
  tx: Transaction,
  did: string,
  wanted: readonly string[],
  managed: readonly string[] = groupsOf(parts, tx, did),
): Promise<void> {
  const { identities, tree } = parts;
  const before = identities.aliasesOf(tx, did);
  const present = groupsOf(parts, tx, did);
  const kept = before.filter(
    (alias) => !isGroup(alias) || wanted.includes(alias.text) || !managed.includes(alias.text),
  );
  const added = [...new Set(wanted)].filter((id) => !present.includes(id) && identities.find(tx, id));
  if (kept.length === before.length && added.length === 0) return;
  await identities.setAliases(tx, did, [...kept, ...added.map((id) => plainAlias(AliasType.group, id, tree.rootId))]);
}
