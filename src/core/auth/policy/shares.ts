import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action, parseAction } from "../../../base/actions.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import type { Privilege } from "../../../base/privileges.js";
import { type Access, type AccessSchema, PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { Audit } from "../../audit/audit.js";
import type { ResourceRecord } from "../../resources/record.js";
import type { Tree } from "../../resources/tree.js";
import type { Reader } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import type { Identities } from "../identity/identities.js";
import type { Sessions } from "../identity/sessions.js";
import type { CredentialLookups } from "./credential-lookup.js";
import { checkExtra } from "./extra.js";
import { type Policy, ruleInWords } from "./policy.js";
import { credentialHolders, type Rule, type Rules } from "./rules.js";

interface Parts {
  readonly tree: Tree;
  readonly rules: Rules;
  readonly policy: Policy;
  readonly lookups: CredentialLookups;
  readonly identities: Identities;
  readonly sessions: Sessions;
  readonly audit: Audit;
  readonly limits: Limits;
  readonly now: () => number;
}

export const policyDecisions = {
  permit: PolicyDecision.PERMIT,
  deny: PolicyDecision.DENY,
  prompt: PolicyDecision.PROMPT,
} as const;

/** These are about the node as a whole: they count only on its root, and only its owner sets them. */
const nodeActions: readonly string[] = [Action.apiCall, Action.commandInvoke, Action.authenticate];

export function decisionOf(decision: PolicyDecision, field: string): "permit" | "deny" {
  if (decision === PolicyDecision.PERMIT) return "permit";
  if (decision === PolicyDecision.DENY) return "deny";
  throw invalid(field, "must be POLICY_DECISION_PERMIT or POLICY_DECISION_DENY");
}

/** Changes rules on a caller's behalf. */
export class Shares {
  constructor(private readonly parts: Parts) {}

  /** Checks all of a rule but its subject, and that the caller may save it. */
  draft(
    reader: Reader,
    caller: Caller,
    access: Access,
  ): Pick<Rule, "resourceId" | "action" | "extra" | "decision" | "recursive"> {
    const { tree, limits } = this.parts;
    const action = parseAction(access.access, "access.access");
    const resource = tree.resolve(reader, access.resourceId, "access.resource_id");
    this.requireControl(reader, caller, { resourceId: resource.id, action }, "volt:save-access");
    if (nodeActions.includes(action) && resource.id !== tree.rootId)
      throw invalid("access.resource_id", `must be the node's root for ${action}`);
    const extra = checkExtra(access.extra && checkName("access.extra", access.extra, limits), action, "access.extra");
    if (extra && action === Action.commandInvoke && access.decision === PolicyDecision.DENY)
      throw invalid("a deny", "cannot name programs, since another would run them; permit only those that are needed");
    return {
      resourceId: resource.id,
      action,
      extra,
      decision: decisionOf(access.decision, "access.decision"),
      recursive: access.recursive,
    };
  }

  save(tx: Transaction, caller: Caller, access: Access): void {
    const { rules, limits, now } = this.parts;
    const draft = this.draft(tx, caller, access);
    const replaced = access.id ? this.find(tx, access.id, "access.id") : undefined;
    if (replaced) this.requireControl(tx, caller, replaced, "volt:save-access");
    const target = { ...draft, ...this.#subjectOf(tx, caller, access) };
    if (target.action === Action.authenticate && !target.lookup)
      throw invalid("access.credential_lookup", `is required for ${target.action}`);
    const old = replaced ?? rules.findByTarget(tx, target);
    // Requests do not count, or a guest could use up the limit with them, and so block a deny.
    const others = rules
      .on(tx, target.resourceId, target.subject)
      .filter(({ id, decision }) => id !== old?.id && decision !== "prompt");
    if (others.length >= limits.maxRulesPerSubject)
      throw overLimit("the resource has too many rules for this subject", limits, "maxRulesPerSubject");
    const history = {
      id: old?.id ?? randomUUID(),
      requestedMs: old?.requestedMs ?? now(),
      requestCount: old?.requestCount ?? 0,
    };
    this.decide(tx, caller, { ...target, ...history });
  }

  /** Stores a rule as the caller's decision. */
  decide(tx: Transaction, caller: Caller, fields: Omit<Rule, "issuerId" | "decidedMs">): void {
    const rule = { ...fields, issuerId: caller.principal, decidedMs: this.parts.now() };
    this.parts.rules.put(tx, rule);
    this.parts.audit.record(tx, "grant", caller, `saved rule ${rule.id}, which ${ruleInWords(rule)}`);
  }

  delete(tx: Transaction, caller: Caller, rule: Rule): void {
    const withdrawn = rule.decision === "prompt" && rule.subject === caller.principal;
    if (!withdrawn) this.requireControl(tx, caller, rule, "volt:delete-access");
    this.parts.rules.delete(tx, rule);
    this.parts.audit.record(tx, "grant", caller, `deleted rule ${rule.id}, which ${ruleInWords(rule)}`);
  }

  find(reader: Reader, id: string, field: string): Rule {
    if (!id) throw invalid(field, "is required");
    const rule = this.parts.rules.get(reader, id);
    if (!rule) throw notFound(`${field}: there is no rule ${quote(id)}`);
    return rule;
  }

  /** Refuses unless the caller owns the rule's resource, or has the privilege. */
  requireControl(
    reader: Reader,
    caller: Caller,
    { resourceId, action }: Pick<Rule, "resourceId" | "action">,
    privilege: Privilege,
  ): void {
    const { tree, policy } = this.parts;
    if (caller.isOwner) return;
    if (caller.scopes) throw permissionDenied("a narrowed token cannot share, or change rules");
    if (nodeActions.includes(action)) throw permissionDenied(`only the node's owner may grant or take ${action}`);
    const resource = tree.resolve(reader, resourceId, "the rule's resource");
    // Through `permits`, so that a policy that keeps an owner from its resource also keeps it from sharing that.
    if (resource.owner === caller.principal && policy.permits(reader, caller, Action.write, resource)) return;
    if (action !== Action.sign && policy.hasPrivilege(reader, caller, privilege)) return;
    throw permissionDenied(`only its owner may share ${quote(resourceId)}, or change its rules`);
  }

  /** A principal, from a DID, an "@alias", or the id of a session with no DID. */
  principalNamed(reader: Reader, reference: string, field: string): string {
    const identity = this.parts.identities.find(reader, reference);
    if (identity) return identity.id;
    if (this.parts.sessions.get(reader, reference)?.identityId === "") return reference;
    throw notFound(`${field}: ${quote(reference)} has not joined this node`);
  }

  /** A rule as the API shows it. Asking for a right must not reveal the resource, so that takes `showResource`. */
  message(
    reader: Reader,
    rule: Rule,
    showResource: (resource: ResourceRecord) => boolean,
  ): MessageInitShape<typeof AccessSchema> {
    const { tree, identities } = this.parts;
    const subject = identities.find(reader, rule.subject);
    const issuer = identities.find(reader, rule.issuerId);
    const resource = tree.get(reader, rule.resourceId);
    const { id, resourceId, extra, recursive, issuerId, requestCount } = rule;
    return {
      id,
      resourceId,
      extra,
      recursive,
      issuerId,
      requestCount,
      ...(resource &&
        showResource(resource) && {
          resourceName: resource.name,
          resourceOwner: resource.owner,
          resourceKind: [...resource.kinds],
        }),
      ...(subject && { identityName: subject.name, identityKind: [...subject.kinds] }),
      ...(issuer && { issuerName: issuer.name, issuerKind: [...issuer.kinds] }),
      subject: rule.lookup
        ? { case: "credentialLookup", value: rule.lookup }
        : { case: "identityDid", value: rule.subject },
      access: rule.action,
      decision: policyDecisions[rule.decision],
      requestTime: BigInt(rule.requestedMs),
      decisionTime: BigInt(rule.decidedMs),
    };
  }

  #subjectOf(reader: Reader, caller: Caller, { subject }: Access): Pick<Rule, "subject" | "lookup"> {
    if (!subject.value) throw invalid("access.identity_did", "or access.credential_lookup is required");
    if (subject.case === "credentialLookup")
      return {
        subject: credentialHolders,
        lookup: this.parts.lookups.check(
          subject.value,
          this.parts.policy.hasPrivilege(reader, caller, "volt:save-access"),
        ),
      };
    return { subject: this.principalNamed(reader, subject.value, "access.identity_did"), lookup: "" };
  }
}
