import { failedPrecondition, notFound, quote, unlessForbidden } from "../../base/errors.js";
import { isAliasOrDid } from "../../base/references.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";

export const whoHelp = "a DID, an @alias, or the name of an identity or a group that you can see";

const uuid = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

/** Sessions and rules have such ids. */
export function isId(text: string): boolean {
  return uuid.test(text);
}

/** Resolves WHO for the API. Guests choose their own names, so a name works only while it is unique. */
export async function referenceTo(client: VoltClient, who: string): Promise<string> {
  if (isAliasOrDid(who) || isId(who)) return who;
  const { identity } = await client.service(VoltAPI).getIdentities({ name: who });
  const dids = identity.flatMap(({ resource }) => (resource?.name.normalize() === who.normalize() ? resource.id : []));
  if (dids.length > 1)
    throw failedPrecondition(`several identities are named ${quote(who)}; use a DID: ${dids.join(", ")}`);
  if (!dids[0])
    throw notFound(
      `you can see no identity named ${quote(who)}; once they have been approved, use the DID that \`voltmesh auth\` printed for them. \`voltmesh group create\` makes a group`,
    );
  return dids[0];
}

/** As `referenceTo`, where the API takes only a DID. */
export async function didOf(client: VoltClient, who: string): Promise<string> {
  const reference = await referenceTo(client, who);
  if (!reference.startsWith("@")) return reference;
  const { identity } = await client.service(VoltAPI).getIdentity({ lookup: { case: "identityDid", value: reference } });
  return identity?.resource?.id ?? "";
}

/** Gives a DID as "name (DID)", if the caller can see such an identity. */
export async function nameLookup(client: VoltClient): Promise<(did: string) => string> {
  const { identity = [] } = (await client.service(VoltAPI).getIdentities({}).catch(unlessForbidden)) ?? {};
  const names = new Map(identity.map(({ resource }) => [resource?.id, resource?.name]));
  return (did) => (names.get(did) ? `${names.get(did)} (${did})` : did);
}
