// Who can do what with a resource, and setting that for one person.

import { Action } from "../../../../base/actions.js";
import {
  type Access,
  AdminAPI,
  PolicyDecision,
  type Resource,
  VoltAPI,
  type VoltClient,
} from "../../../../client/browser/index.js";
import { verbOf } from "../../wording.js";

export const levels = {
  read: { text: "can read", actions: [Action.read] },
  write: { text: "can change", actions: [Action.write, Action.create] },
  delete: { text: "can change and delete", actions: [Action.write, Action.create, Action.delete] },
} as const;

export type Level = keyof typeof levels;

/** A person, a group, or the holders of a credential. */
export interface Holder {
  readonly id: string;
  readonly name: string;
  /** Its rules on the resource itself. */
  readonly own: readonly Access[];
  /** "other" if they are not those of a level, and "none" if it has none. */
  readonly level: Level | "other" | "none";
  /** What its level does not say: other rules, and those on the folders above. */
  readonly notes: readonly string[];
}

export interface Sharing {
  readonly owners: readonly { readonly id: string; readonly text: string }[];
  readonly holders: readonly Holder[];
  /** The resource, and the folders above it. */
  readonly line: readonly Resource[];
  readonly people: readonly Resource[];
}

const subjectOf = ({ subject }: Access): string => subject.value ?? "";

function levelOf(rules: readonly Access[]): Holder["level"] {
  const isPlain = rules.every(
    ({ decision, recursive, extra }) => decision === PolicyDecision.PERMIT && recursive && !extra,
  );
  const actions = new Set(rules.map(({ access }) => access));
  if (actions.has(Action.write)) actions.delete(Action.read);
  const fits = (level: Level): boolean =>
    levels[level].actions.length === actions.size && levels[level].actions.every((action) => actions.has(action));
  return rules.length === 0 ? "none" : ((isPlain ? (Object.keys(levels) as Level[]).find(fits) : undefined) ?? "other");
}

function inWords(rules: readonly Access[]): string {
  const level = levelOf(rules);
  if (level !== "other" && level !== "none") return levels[level].text;
  const words = ({ decision, access, recursive }: Access): string =>
    `${decision === PolicyDecision.DENY ? "cannot" : "can"} ${verbOf(access)} it${recursive ? "" : ", not what it holds"}`;
  return rules.map(words).join("; ");
}

export async function loadSharing(client: VoltClient, resourceId: string, signal: AbortSignal): Promise<Sharing> {
  const api = client.service(VoltAPI);
  const [{ ancestor: line }, { identity }] = await Promise.all([
    api.getResourceAncestors({ resourceId, includeResourceId: true }, { signal }),
    api.getIdentities({}, { signal }),
  ]);
  const people = identity.flatMap(({ resource }) => resource ?? []);
  const lists = await Promise.all(line.map(({ id }) => api.getAccess({ resourceId: id }, { signal })));
  // A privilege is a rule on the root, and says nothing of this resource.
  const applies = (rule: Access): boolean =>
    rule.decision !== PolicyDecision.PROMPT &&
    rule.access !== Action.apiCall &&
    (rule.recursive || rule.resourceId === resourceId);
  const rules = lists.flatMap(({ access }) => access.filter(applies));
  const nameOf = (id: string): string => people.find((each) => each.id === id)?.name ?? id;
  const holders = [...new Set(rules.map(subjectOf))].map((id): Holder => {
    const all = rules.filter((rule) => subjectOf(rule) === id);
    const [own = [], ...above] = line.map((place) => all.filter((rule) => rule.resourceId === place.id));
    const level = levelOf(own);
    const inherited = above.flatMap((some, at) =>
      some.length > 0 ? `${inWords(some)}, through “${line[at + 1]?.name}”` : [],
    );
    return {
      id,
      name: all[0]?.identityName || nameOf(id),
      own,
      level,
      notes: [...(level === "other" ? [inWords(own)] : []), ...inherited],
    };
  });
  const owners = [...new Set(line.map(({ owner }) => owner))]
    .filter((id) => id !== client.nodeId)
    .map((id) => {
      const place = line.find(({ owner }) => owner === id) as Resource;
      return { id, text: `${nameOf(id)} owns ${place.id === resourceId ? "it" : `“${place.name}”`}` };
    });
  return { owners, holders, line, people };
}

/** Replaces someone's rules on the resource. It throws if a group or a folder above makes their rights other than that. */
export async function setLevel(
  client: VoltClient,
  resourceId: string,
  who: string,
  level: Level | "none",
): Promise<void> {
  const api = client.service(VoltAPI);
  const wanted: readonly string[] = level === "none" ? [] : levels[level].actions;
  const { access: present } = await api.getAccess({ resourceId });
  const stale = present.filter((rule) => subjectOf(rule) === who && (rule.extra || !wanted.includes(rule.access)));
  const rule = {
    resourceId,
    subject: { case: "identityDid", value: who } as const,
    decision: PolicyDecision.PERMIT,
    recursive: true,
  };
  // The new rules come first, since a moment with none would end the person's open downloads and subscriptions.
  if (wanted.length > 0) await api.saveAccess({ accessList: wanted.map((access) => ({ ...rule, access })) });
  // Denials go last, so that a failure midway gives no right that was neither there nor asked for.
  const rank = ({ decision }: Access): number => Number(decision === PolicyDecision.DENY);
  for (const { id } of stale.sort((a, b) => rank(a) - rank(b))) await api.deleteAccess({ id });

  const beyond = { none: Action.read, read: Action.write, write: Action.delete, delete: undefined }[level];
  if (!beyond || !who.startsWith("did:")) return;
  const { permitted } = await client.service(AdminAPI).explainAccess({ subject: who, resourceId, access: beyond });
  if (permitted)
    throw new Error(
      `That is saved, but they can still ${verbOf(beyond)} it, through a group, a folder above or a policy.`,
    );
}
