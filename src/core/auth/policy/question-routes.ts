import { isIP } from "node:net";
import { Action, parseAction } from "../../../base/actions.js";
import { parseToken } from "../../../base/crypto/token.js";
import { Code, hasCode, invalid, permissionDenied } from "../../../base/errors.js";
import { type CanAccessResourceRequest, VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { AdminAPI } from "../../../gen/voltmesh/v1/admin_api_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import { detailOf } from "./extra.js";
import { describe } from "./policy.js";

type Parts = Pick<
  Core,
  "store" | "tree" | "policy" | "shares" | "sessions" | "identities" | "authenticator" | "authority" | "now"
>;

const latestTimeMs = Date.UTC(9999, 0);

/** Asking what someone may do. */
export function questionRoutes({
  store,
  tree,
  policy,
  shares,
  sessions,
  identities,
  authenticator,
  authority,
  now,
}: Parts): Route[] {
  /** The caller that presented this token or certificate to the asker. Its address is unknown. */
  function subjectOf({ subject }: CanAccessResourceRequest, asker: Caller): Caller {
    if (!subject.value) return asker;
    const unknown = {
      token: undefined,
      certificate: undefined,
      tunnelled: false,
      relayed: false,
      address: "",
      presentedMs: now(),
    };
    if (subject.case === "cert")
      return authenticator.identify({ ...unknown, certificate: authority.read(subject.value) });
    // A token that opens a tunnel is good only for the host that it was made for.
    const forAsker = [parseToken(subject.value).claims.aud].flat().includes(asker.principal);
    return authenticator.identify(
      { ...unknown, token: subject.value, tunnelled: forAsker },
      forAsker ? asker.principal : tree.rootId,
    );
  }

  /** A session, or an identity as its newest live session. A group, or an identity with none, is judged by name alone. */
  async function personNamed(reference: string): Promise<Caller> {
    const named = sessions.get(store, reference);
    if (named) return authenticator.callerOf(named);
    const did = shares.principalNamed(store, reference, "subject");
    const live = (await sessions.of(store, did)).filter((session) => sessions.isLive(store, session));
    const newest = live.sort((a, b) => a.createdMs - b.createdMs).at(-1);
    if (newest) return authenticator.callerOf(newest);
    return {
      sessionId: "",
      identityId: did,
      principal: did,
      isOwner: did === identities.ownerId,
      address: "",
      relayed: false,
    };
  }

  return [
    unary(VoltAPI.method.canAccessResource, { access: "session" }, (request, { caller }) => {
      const action = parseAction(request.access, "access");
      const detail = detailOf(request.extra, action);
      const resource = tree.resolve(store, request.resourceId, "resource_id");
      const question = { resourceId: resource.id, access: action };
      let subject: Caller;
      try {
        subject = subjectOf(request, caller);
      } catch (error) {
        // Not an error, which the asker would take as being about its own session.
        if (hasCode(error, Code.Unauthenticated))
          return { ...question, decision: PolicyDecision.DENY, reason: error.message };
        throw error;
      }
      if (subject.principal !== caller.principal && !policy.hasPrivilege(store, caller, "volt:get-access"))
        policy.require(store, caller, Action.read, request.resourceId, "resource_id");
      const decision = policy.decide(store, subject, action, resource, detail);
      return {
        ...question,
        identityDid: subject.identityId,
        sessionId: subject.sessionId,
        issuerId: decision.by === "rule" ? decision.rule.issuerId : "",
        decision: decision.permitted ? PolicyDecision.PERMIT : PolicyDecision.DENY,
        reason: describe(decision),
      };
    }),

    unary(AdminAPI.method.explainAccess, { access: "session" }, async (request, { caller }) => {
      const action = parseAction(request.access, "access");
      if (request.address && !isIP(request.address)) throw invalid("address", "must be an IP address");
      if (request.time > latestTimeMs) throw invalid("time", "must be in milliseconds since 1970");
      const resource = tree.resolve(store, request.resourceId, "resource_id");
      const person = request.subject ? await personNamed(request.subject) : caller;
      const seesAll = person.principal === caller.principal || policy.hasPrivilege(store, caller, "volt:get-access");
      if (!seesAll && resource.owner !== caller.principal) {
        throw permissionDenied(
          "asking about someone else needs to own the resource, or volt:api-call for volt:get-access",
        );
      }
      const detail = { ...detailOf(request.extra, action), atMs: Number(request.time) || undefined };
      // Without the session, or an owner could read someone's credentials by trying one lookup after another.
      const judged = {
        ...person,
        address: request.address || person.address,
        sessionId: seesAll ? person.sessionId : "",
      };
      const decision = policy.decide(store, judged, action, resource, detail);
      const session = sessions.get(store, person.sessionId);
      const state = session && sessions.stateOf(store, session);
      if (state && state !== "live") return { permitted: false, reason: `the session is ${state}` };
      const caveat = !session ? "; but it has no live session" : seesAll ? "" : "; any credentials were left out";
      return {
        permitted: decision.permitted,
        reason: describe(decision) + caveat,
        ruleId: decision.by === "rule" ? decision.rule.id : "",
      };
    }),
  ];
}
