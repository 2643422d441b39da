// A fleet's groups are the controller's ordinary ones, so that `group add` and the logins can fill them.

import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../../../base/async/collect.js";
import { failedPrecondition, invalid, notFound, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { isAliasOrDid } from "../../../base/references.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { FleetRuleSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { FleetParts } from "../parts.js";
import type { RuleRecord } from "./records.js";

export const everyDevice = "*";
export const ownerName = "owner";

/** Undefined if no group has the name. */
async function findGroup(
  { tree, identities }: FleetParts,
  reader: Reader,
  reference: string,
): Promise<string | undefined> {
  const found = isAliasOrDid(reference)
    ? [identities.find(reader, reference) ?? []].flat()
    : await collect(tree.children(reader, tree.rootId, reference));
  const [group, twin] = found.filter(({ kinds }) => hasKind(kinds, Kind.group));
  if (twin) throw failedPrecondition(`several groups are named ${quote(reference)}; use a DID`);
  if (!group && isAliasOrDid(reference)) throw notFound(`there is no group ${quote(reference)}`);
  return group?.id;
}

/** The groups' DIDs. It makes those that are missing, and adds their names to `made`. */
export async function ensureGroups(
  parts: FleetParts,
  tx: Transaction,
  references: readonly string[],
  made: string[] = [],
): Promise<string[]> {
  const { identities, limits } = parts;
  if (references.length > limits.maxIdentityAliases) throw overLimit("too many groups", limits, "maxIdentityAliases");
  const ids = new Set<string>();
  for (const name of references) {
    if ([everyDevice, ownerName].includes(name)) throw invalid(quote(name), "cannot be a group here");
    const known = await findGroup(parts, tx, checkName("a group", name, limits));
    if (!known && /[\s,]/.test(name))
      throw invalid(quote(name), "must be one group's name; repeat the option for more");
    if (!known) made.push(name);
    ids.add(known ?? (await identities.ensureHome(tx, `did:volt:${randomUUID()}`, name, true)).id);
  }
  return [...ids];
}

/** As `ensureGroups`, where "*" may stand for every device. */
export async function ensureTargets(
  parts: FleetParts,
  tx: Transaction,
  references: readonly string[],
  made: string[],
): Promise<string[]> {
  const named = references.filter((name) => name !== everyDevice);
  return [...(named.length < references.length ? [everyDevice] : []), ...(await ensureGroups(parts, tx, named, made))];
}

export function groupName({ identities, ownerId }: FleetParts, reader: Reader, id: string): string {
  return id === ownerId ? ownerName : (identities.find(reader, id)?.name ?? id);
}

/** The ids by which a rule or an order can name this device. */
export function targetsOf({ identities }: FleetParts, reader: Reader, did: string): string[] {
  return [everyDevice, ...identities.groupsOf(reader, did)];
}

export function ruleMessage(
  parts: FleetParts,
  reader: Reader,
  { groupId, onId, ...rule }: RuleRecord,
): MessageInitShape<typeof FleetRuleSchema> {
  return { ...rule, group: groupName(parts, reader, groupId), on: groupName(parts, reader, onId) };
}
