import { randomUUID } from "node:crypto";
import { Code, invalid, quote, unsupported, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Access, PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Sessions } from "../identity/sessions.js";
import { canonicalTerm, hasKind, Kind } from "../kinds.js";
import type { Limits } from "../limits.js";
import { checkName } from "../resources/names.js";
import type { ResourceRecord } from "../resources/record.js";
import type { Tree } from "../resources/tree.js";
import { type Caller, type Route, unary } from "../rpc/route.js";
import type { Store } from "../store/store.js";
import type { Transaction } from "../store/transaction.js";
import { Action, parseAction } from "./actions.js";
import type { Policy } from "./policy.js";
import type { Rules } from "./rules.js";

interface Parts {
  readonly store: Store;
  readonly tree: Tree;
  readonly policy: Policy;
  readonly rules: Rules;
  readonly sessions: Sessions;
  readonly limits: Limits;
  readonly now: () => number;
}

/** Sharing. */
export function accessRoutes({ store, tree, policy, rules, sessions, limits, now }: Parts): Route[] {
  /** The resource, if the caller may set rules for this action on it. */
  function shareable(tx: Transaction, caller: Caller, reference: string, action: Action): ResourceRecord {
    const resource = tree.resolve(tx, reference, "access.resource_id");
    if (caller.isOwner) return resource;
    if (action === Action.apiCall)
      throw new VoltError(Code.PermissionDenied, `only the node's owner may grant ${action}`);
    if (resource.owner === caller.principal || policy.hasPrivilege(tx, caller, "volt:save-access")) return resource;
    throw new VoltError(Code.PermissionDenied, `access.resource_id: only its owner may share ${quote(reference)}`);
  }

  function subjectOf(tx: Transaction, { subject }: Access): string {
    if (subject.case === "credentialLookup") throw unsupported("access.credential_lookup", "verifiable credentials");
    if (!subject.value) throw invalid("access.identity_did", "is required");
    const identity = tree.find(tx, subject.value);
    if (identity && hasKind(identity.kinds, Kind.identity)) return identity.id;
    if (sessions.get(tx, subject.value)?.identityId === "") return subject.value;
    throw new VoltError(Code.NotFound, `access.identity_did: ${quote(subject.value)} has not joined this node`);
  }

  function extraOf({ extra }: Access, action: Action, resource: ResourceRecord): string {
    if (action !== Action.apiCall) {
      if (extra) throw invalid("access.extra", `is only for ${Action.apiCall}`);
      return "";
    }
    if (resource.id !== tree.rootId) throw invalid("access.resource_id", `must be the node's root for ${action}`);
    return canonicalTerm(checkName("access.extra", extra, limits));
  }

  function save(tx: Transaction, caller: Caller, access: Access): void {
    const action = parseAction(access.access, "access.access");
    const resource = shareable(tx, caller, access.resourceId, action);
    if (access.id) {
      const old = rules.get(tx, access.id);
      if (!old)
        throw new VoltError(
          Code.NotFound,
          `access.id: there is no rule ${quote(access.id)}; leave it empty for a new one`,
        );
      shareable(tx, caller, old.resourceId, old.action);
    }
    if (access.decision !== PolicyDecision.PERMIT && access.decision !== PolicyDecision.DENY) {
      throw invalid("access.decision", "must be POLICY_DECISION_PERMIT or POLICY_DECISION_DENY");
    }
    const target = {
      resourceId: resource.id,
      subject: subjectOf(tx, access),
      action,
      extra: extraOf(access, action, resource),
    };
    rules.put(tx, {
      ...target,
      id: access.id || (rules.twinOf(tx, target)?.id ?? randomUUID()),
      permit: access.decision === PolicyDecision.PERMIT,
      recursive: access.recursive,
      requestedMs: now(),
      decidedMs: now(),
    });
  }

  return [
    unary(VoltAPI.method.saveAccess, { access: "session" }, async (request, { caller }) => {
      const list = request.access ? [request.access, ...request.accessList] : request.accessList;
      if (list.length === 0) throw invalid("access", "or access_list is required");
      await store.write((tx) => {
        for (const access of list) save(tx, caller, access);
      });
      return {};
    }),
  ];
}
