import { isDeepStrictEqual } from "node:util";
import { Action, readsShownBy, ruleCovers } from "../../../base/actions.js";
import { permissionDenied, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import type { Privilege } from "../../../base/privileges.js";
import type { OpenCalls } from "../../../rpc/open-calls.js";
import type { Call, Caller } from "../../../rpc/route.js";
import type { Parameters } from "../../parameters/parameters.js";
import type { ResourceRecord } from "../../resources/record.js";
import { systemFolderId } from "../../resources/system-folders.js";
import type { Change, Tree } from "../../resources/tree.js";
import type { Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import type { HeldCredential } from "../credentials/held-credential.js";
import type { CredentialVerifier } from "../credentials/verifier.js";
import type { Identities } from "../identity/identities.js";
import type { Sessions } from "../identity/sessions.js";
import type { CedarVerdict } from "./cedar.js";
import type { CredentialLookups } from "./credential-lookup.js";
import type { CustomPolicy } from "./custom-policy.js";
import { type Detail, extraMatches } from "./extra.js";
import { credentialHolders, type Rule, type Rules } from "./rules.js";
import { isInScope } from "./scopes.js";

/** An answer, and what gave it. */
export type Decision = { readonly permitted: boolean } & (
  | { readonly by: "node owner" | "resource owner" | "home" | "anonymous" | "operator" | "scope" | "default" }
  | { readonly by: "rule"; readonly rule: Rule }
  | { readonly by: "policy"; readonly name: string }
  | { readonly by: "source"; readonly reason: string }
);

/** Permits that are not stored as rules, such as a fleet's. A deny or the custom policy overrides them. */
export interface PermitSource {
  /** What permits it, in words. */
  permit(reader: Reader, caller: Caller, action: string, resource: ResourceRecord, detail: Detail): string | undefined;
  /** Whether a permit goes by a path that ends at this resource, or leads through it. */
  isOnPath?(reader: Reader, resource: ResourceRecord): boolean;
  /** Whether the caller is here by this source alone. It then has no home, and owns only where it may still create. */
  confines?(reader: Reader, caller: Caller): boolean;
  /** The name that the caller's messages must carry on this wire. */
  producerName?(reader: Reader, caller: Caller, wireId: string): string | undefined;
}

interface Parts {
  readonly tree: Tree;
  readonly rules: Rules;
  readonly customPolicy: CustomPolicy;
  readonly lookups: CredentialLookups;
  readonly identities: Identities;
  readonly sessions: Sessions;
  readonly verifier: CredentialVerifier;
  readonly parameters: Parameters;
  readonly now: () => number;
  readonly openCalls: OpenCalls;
}

/** Only a rule gives these, so that a broad `permit` does not hand out the node. */
export const ruleOnlyActions: readonly string[] = [
  Action.apiCall,
  Action.commandInvoke,
  Action.sign,
  Action.authenticate,
];

/** Decides who may do what. Nothing is allowed unless something here allows it. */
export class Policy {
  /** A feature adds its own when it opens, and calls `changed` when that takes a permit away. */
  readonly sources: PermitSource[] = [];
  /** The resources that each transaction has changed in a way that may take access away. */
  readonly #changedIds = new WeakMap<Transaction, string[]>();

  constructor(private readonly parts: Parts) {
    parts.tree.onChange((tx, change) => this.#onResourceChange(tx, change));
  }

  decide(reader: Reader, caller: Caller, action: string, resource: ResourceRecord, detail: Detail = {}): Decision {
    const { tree, parameters, identities } = this.parts;
    if (caller.scopes?.some((scopes) => !isInScope(reader, tree, scopes, action, resource)))
      return { permitted: false, by: "scope" };
    if (caller.isOwner || caller.identityId === identities.ownerId) return { permitted: true, by: "node owner" };
    const custom = this.#customVerdict(reader, caller, action, resource, detail);
    if (custom?.effect === "forbid") return { permitted: false, by: "policy", name: custom.name };
    const isOwn = resource.owner === caller.principal;
    const isConfined = this.sources.some((source) => source.confines?.(reader, caller));
    if (isOwn && !isConfined) return { permitted: true, by: "resource owner" };

    const lineage = [resource.id, ...tree.ancestors(reader, resource).keys()];
    let permit: Rule | undefined;
    for (const rule of this.rulesFor(reader, caller, lineage)) {
      if ((rule.resourceId !== resource.id && !rule.recursive) || !ruleCovers(rule, action)) continue;
      if (!extraMatches(rule, action, resource, detail)) continue;
      if (rule.decision === "deny") return { permitted: false, by: "rule", rule };
      permit ??= rule;
    }
    if (permit) return { permitted: true, by: "rule", rule: permit };
    for (const source of this.sources) {
      const reason = source.permit(reader, caller, action, resource, detail);
      if (reason) return { permitted: true, by: "source", reason };
    }
    if (ruleOnlyActions.includes(action)) return { permitted: false, by: "default" };
    if (isOwn && action !== Action.create && this.permits(reader, caller, Action.create, resource))
      return { permitted: true, by: "resource owner" };
    // What is in your home is yours to use, whoever put it there.
    if (lineage.includes(caller.identityId) && (!isConfined || action === Action.read))
      return { permitted: true, by: "home" };
    if (
      action === Action.subscribe &&
      hasKind(resource.kinds, Kind.wire) &&
      parameters.current.trustedOperators.includes(caller.identityId)
    )
      return { permitted: true, by: "operator" };
    const anonymous =
      !caller.identityId && action === Action.create && resource.id === systemFolderId(tree.rootId, "anonymous");
    if (anonymous && parameters.current.enableAnonymousCreate) return { permitted: true, by: "anonymous" };
    return custom ? { permitted: true, by: "policy", name: custom.name } : { permitted: false, by: "default" };
  }

  permits(reader: Reader, caller: Caller, action: string, resource: ResourceRecord, detail?: Detail): boolean {
    return this.decide(reader, caller, action, resource, detail).permitted;
  }

  /** The resource that a request's field names, if the caller may do this to it. */
  require(
    reader: Reader,
    caller: Caller,
    action: Action,
    reference: string,
    field: string,
    detail?: Detail,
  ): ResourceRecord {
    const resource = this.parts.tree.resolve(reader, reference, field);
    const { permitted, by } = this.decide(reader, caller, action, resource, detail);
    if (permitted) return resource;
    const advice =
      by === "policy"
        ? "the node's policy forbids it"
        : by === "scope"
          ? "your token was not made for that"
          : "ask its owner to share it";
    const what = `${quote(reference)}${detail?.documentId ? ` for the document ${quote(detail.documentId)}` : ""}`;
    throw permissionDenied(`${field}: you lack ${action} on ${what}; ${advice}`);
  }

  /** As `require`, and the call ends if the right or the resource goes. */
  hold(reader: Reader, call: Call, action: Action, reference: string, field: string, detail?: Detail): ResourceRecord {
    const resource = this.require(reader, call.caller, action, reference, field, detail);
    call.hold(() => this.require(reader, call.caller, action, resource.id, field, detail));
    return resource;
  }

  hasPrivilege(reader: Reader, caller: Caller, privilege: Privilege): boolean {
    const { tree } = this.parts;
    return this.permits(reader, caller, Action.apiCall, tree.resolve(reader, tree.rootId, "the root"), { privilege });
  }

  requirePrivilege(reader: Reader, caller: Caller, privilege: Privilege): void {
    if (this.hasPrivilege(reader, caller, privilege)) return;
    throw permissionDenied(`this needs the node's owner, or ${Action.apiCall} for ${privilege}`);
  }

  /** Refuses to bring a resource under a permit that goes by path. `place` is its new self, or a new ancestor. */
  requireOffPaths(reader: Reader, caller: Caller, before: ResourceRecord, place: ResourceRecord): void {
    if (caller.isOwner || before.owner === caller.principal) return;
    if (this.sources.some((source) => source.isOnPath?.(reader, place)))
      throw permissionDenied(`a fleet rule would then cover ${quote(before.name)}; ask its owner`);
  }

  /** The name on the caller's messages to a wire: its own choice, unless a source imposes one. */
  producerName(reader: Reader, caller: Caller, wireId: string, chosen: string): string {
    return this.sources.map((source) => source.producerName?.(reader, caller, wireId)).find(Boolean) ?? chosen;
  }

  /** Whether the rules let the holder of these credentials join. */
  admits(reader: Reader, credentials: readonly HeldCredential[]): boolean {
    const good = credentials.filter((credential) => !this.parts.verifier.whyInvalid(reader, credential));
    const found = this.#credentialRules(reader, good, this.parts.tree.rootId).filter(
      ({ action }) => action === Action.authenticate,
    );
    return found.length > 0 && found.every(({ decision }) => decision === "permit");
  }

  /** The decided rules on these resources that are about the caller: by name, by group or by credential. */
  rulesFor(reader: Reader, caller: Caller, resourceIds: readonly string[]): Rule[] {
    const { rules, identities } = this.parts;
    const subjects = [caller.principal, ...identities.groupsOf(reader, caller.identityId)];
    const credentials = this.#credentialsOf(reader, caller);
    // Plain loops, since this is on every call's path.
    const found: Rule[] = [];
    for (const id of resourceIds) {
      for (const subject of subjects) for (const rule of rules.on(reader, id, subject)) found.push(rule);
      for (const rule of this.#credentialRules(reader, credentials, id)) found.push(rule);
    }
    return found.filter(({ decision }) => decision !== "prompt");
  }

  #credentialsOf(reader: Reader, { sessionId }: Caller): HeldCredential[] {
    const { sessions, verifier } = this.parts;
    return (sessions.get(reader, sessionId)?.credentials ?? []).filter(
      (credential) => !verifier.whyInvalid(reader, credential),
    );
  }

  #credentialRules(reader: Reader, credentials: readonly HeldCredential[], resourceId: string): Rule[] {
    if (credentials.length === 0) return [];
    const { rules, lookups, tree } = this.parts;
    return rules
      .on(reader, resourceId, credentialHolders)
      .filter(({ lookup, issuerId }) =>
        credentials.some((credential) => lookups.matches(lookup, credential, [tree.rootId, issuerId])),
      );
  }

  #customVerdict(
    reader: Reader,
    caller: Caller,
    action: string,
    resource: ResourceRecord,
    detail: Detail,
  ): CedarVerdict | undefined {
    const { customPolicy, identities, tree, now } = this.parts;
    if (!customPolicy.isSet) return undefined;
    const question = {
      ...detail,
      caller,
      action,
      resource,
      credentials: this.#credentialsOf(reader, caller),
      atMs: detail.atMs ?? now(),
      directory: {
        resource: (id: string) => tree.get(reader, id),
        ancestorsOf: (record: ResourceRecord) => tree.ancestors(reader, record).keys(),
        groupsOf: (did: string) => identities.groupsOf(reader, did),
      },
    };
    const read = readsShownBy[action];
    const onReading = read && customPolicy.decide({ ...question, action: read });
    return onReading?.effect === "forbid" ? onReading : customPolicy.decide(question);
  }

  #onResourceChange(tx: Transaction, change: Change): Promise<void> | undefined {
    const { before, after } = change;
    if (!before || !mayChangeAccess(change)) return undefined;
    const ids = this.#changedIds.get(tx) ?? [];
    if (ids.push(before.id) === 1) {
      this.#changedIds.set(tx, ids);
      tx.afterCommit(() => this.parts.openCalls.recheckFor(ids));
    }
    return after ? undefined : this.#deleteRulesOf(tx, before);
  }

  /** An id can be used again, and must not bring old shares back. */
  async #deleteRulesOf(tx: Transaction, { id, kinds }: ResourceRecord): Promise<void> {
    const { rules, openCalls } = this.parts;
    for await (const rule of rules.ofResource(tx, id)) rules.delete(tx, rule);
    if (!hasKind(kinds, Kind.identity)) return;
    tx.afterCommit(openCalls.recheck);
    for await (const rule of rules.ofSubject(tx, id)) rules.delete(tx, rule);
  }
}

/** Whether it touches anything that a decision goes by. */
export function mayChangeAccess({ before, after }: Change): boolean {
  const inputs = ({ owner, parents, attributes, name, kinds }: ResourceRecord): unknown[] => [
    owner,
    parents,
    attributes,
    name,
    kinds,
  ];
  return !before || !after || !isDeepStrictEqual(inputs(before), inputs(after));
}

/** A decision in words. */
export function describe(decision: Decision): string {
  if (decision.by === "policy")
    return `the custom policy ${decision.permitted ? "permits" : "forbids"} it: ${decision.name}`;
  if (decision.by === "source") return decision.reason;
  if (decision.by === "rule") return `rule ${decision.rule.id} ${ruleInWords(decision.rule)}`;
  return {
    "node owner": "the node's owner may do anything",
    "resource owner": "a resource's owner may do anything to it",
    home: "it is in their home folder",
    anonymous: "enable_anonymous_create is set",
    operator: "they are in trusted_operators",
    scope: "the session's token was not made for that",
    default: "no rule or policy permits it",
  }[decision.by];
}

export function ruleInWords({ decision, action, extra, subject, lookup, resourceId, recursive }: Rule): string {
  const verb = { permit: "permits", deny: "denies", prompt: "asks for" }[decision];
  const whom = lookup ? `holders of ${quote(lookup)}` : subject;
  return `${verb} ${action}${extra && ` (${quote(extra)})`} for ${whom} on ${quote(resourceId)}${recursive ? " and below" : ""}`;
}
