import { isIP } from "node:net";
import { Action } from "../../../base/actions.js";
import { isObject } from "../../../base/json/values.js";
import { canonicalTerm } from "../../../base/kinds.js";
import type { Caller } from "../../../rpc/route.js";
import type { ResourceRecord } from "../../resources/record.js";
import type { HeldCredential } from "../credentials/held-credential.js";
import type { CedarRequest, EntityName } from "./cedar.js";
import type { Detail } from "./extra.js";

/** All that a custom policy may look at. */
export interface Question extends Detail {
  readonly caller: Caller;
  readonly credentials: readonly HeldCredential[];
  readonly action: string;
  readonly resource: ResourceRecord;
  readonly atMs: number;
  readonly directory: EntityLookup;
}

/** Looks up the entities that a question or a policy names. */
export interface EntityLookup {
  resource(id: string): ResourceRecord | undefined;
  ancestorsOf(resource: ResourceRecord): Iterable<string>;
  groupsOf(did: string): readonly string[];
}

const uid =
  (type: string) =>
  (id: string): { type: string; id: string } => ({ type, id });
const identity = uid("Identity");
const resourceUid = uid("Resource");
const actionUid = uid("Action");
const actionGroups = {
  subscribe: "read",
  "database-read": "read",
  encrypt: "read",
  decrypt: "read",
  "service-call": "read",
  publish: "write",
  "database-write": "write",
  "key-sign": "write",
};
const actionEntities = Object.entries(actionGroups).map(([name, group]) => ({
  uid: actionUid(name),
  attrs: {},
  parents: [actionUid(group)],
}));

export function cedarRequest(question: Question, named: readonly EntityName[]): CedarRequest {
  const { caller, resource, action, credentials, documentId, privilege, method, program } = question;
  const time = new Date(question.atMs);
  const address = caller.address.replace(/%.*/, "");
  const builtIn = (Object.values(Action) as string[]).includes(action);
  return {
    principal: identity(caller.principal),
    action: actionUid(builtIn ? action.replace(/^volt:(resource-)?/, "") : "other"),
    resource: resourceUid(resource.id),
    context: {
      now: { __extn: { fn: "datetime", arg: time.toISOString() } },
      weekday: time.getDay() || 7,
      hour: time.getHours(),
      minute: time.getMinutes(),
      relayed: caller.relayed,
      action,
      credentials: credentials.flatMap(({ issuer, types }) => types.map((type) => ({ issuer, type }))),
      claims: credentials.flatMap(claimsOf),
      ...(isIP(address) && { ip: { __extn: { fn: "ip", arg: address } } }),
      ...(documentId !== undefined && { document: documentId }),
      ...(privilege !== undefined && { privilege }),
      ...(method !== undefined && { method }),
      ...(program !== undefined && { program }),
    },
    entities: [...entitiesFor(question, named), ...actionEntities],
  };
}

/** Every entity that a policy can reach. To Cedar one that is left out has no ancestors, which would be silently wrong. */
function entitiesFor(
  { caller, resource, directory }: Question,
  named: readonly EntityName[],
): CedarRequest["entities"] {
  const idsOf = (wanted: string): string[] => named.filter(({ type }) => type === wanted).map(({ id }) => id);
  const others = idsOf("Resource").filter((id) => id !== resource.id);
  const resources = [resource, ...others.flatMap((id) => directory.resource(id) ?? [])];
  const dids = new Set([caller.principal, ...resources.map(({ owner }) => owner), ...idsOf("Identity")]);
  return [
    ...[...dids].map((did) => ({
      uid: identity(did),
      attrs: { name: directory.resource(did)?.name ?? "" },
      parents: directory.groupsOf(did).map(identity),
    })),
    ...resources.map((each) => ({
      uid: resourceUid(each.id),
      attrs: { name: each.name, kinds: each.kinds.map(canonicalTerm), owner: { __entity: identity(each.owner) } },
      parents: [...directory.ancestorsOf(each)].map(resourceUid),
    })),
  ];
}

/** The subject's plain fields, and the items of its lists. */
function claimsOf({
  issuer,
  content: { credentialSubject: subject },
}: HeldCredential): Record<"issuer" | "name" | "value", string>[] {
  return Object.entries(isObject(subject) ? subject : {}).flatMap(([name, values]) =>
    [values].flat().flatMap((value) => (typeof value === "object" ? [] : { issuer, name, value: String(value) })),
  );
}
