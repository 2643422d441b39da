import { randomUUID } from "node:crypto";
import { create, toJson } from "@bufbuild/protobuf";
import { Action, parseAction } from "../../../base/actions.js";
import { collect } from "../../../base/async/collect.js";
import { invalid } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { type GetAccessRequest, VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { AccessSchema, PolicyDecision } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import { inOrder } from "../../resources/pages.js";
import type { ResourceRecord } from "../../resources/record.js";
import { type Found, search } from "../../resources/search.js";
import { exactTerm } from "../../resources/terms.js";
import type { Transaction } from "../../store/transaction.js";
import type { Rule } from "./rules.js";
import { positionOf } from "./rules.js";
import { decisionOf, policyDecisions } from "./shares.js";

type Parts = Pick<
  Core,
  "store" | "tree" | "policy" | "rules" | "shares" | "customPolicy" | "identities" | "pager" | "limits" | "now"
>;

/** Rules, requests for them, and the custom policy. */
export function ruleRoutes({
  store,
  tree,
  policy,
  rules,
  shares,
  customPolicy,
  identities,
  pager,
  limits,
  now,
}: Parts): Route[] {
  const hasExpired = (rule: Rule): boolean =>
    rule.decision === "prompt" && rule.requestedMs + limits.pendingRequestLifeMs <= now();
  const idOf = (reference: string): string => tree.find(store, reference)?.id ?? reference;

  /** At least the rules that match and that the caller may see, by the narrowest index. */
  async function* candidates(
    { resourceId, identityDid, decision }: GetAccessRequest,
    caller: Caller,
    subjects: string[] | undefined,
  ): AsyncIterable<Rule> {
    if (resourceId) return yield* rules.ofResource(store, idOf(resourceId));
    if (identityDid) return yield* rules.ofSubject(store, idOf(identityDid));
    if (decision === PolicyDecision.PROMPT) return yield* rules.requested(store);
    if (!subjects) return yield* rules.ofResource(store, undefined);
    for (const subject of subjects) yield* rules.ofSubject(store, subject);
    for await (const { record } of search(store, tree, [exactTerm("owner", [caller.principal])])) {
      for await (const rule of rules.ofResource(store, record.id)) if (!subjects.includes(rule.subject)) yield rule;
    }
  }

  /** Only the two lists that grow with the whole node are read from where the last page ended. */
  async function* listed(
    filter: GetAccessRequest,
    caller: Caller,
    subjects: string[] | undefined,
    from: string | undefined,
  ): AsyncIterable<Found<string, Rule>> {
    const { resourceId, identityDid, decision, pageSize } = filter;
    if (!pageSize && from === undefined) {
      for await (const record of candidates(filter, caller, subjects)) yield { record, position: "" };
    } else if (resourceId || !(identityDid || subjects || decision === PolicyDecision.PROMPT)) {
      for await (const some of rules.from(store, resourceId ? idOf(resourceId) : undefined, from))
        yield* inOrder(some, positionOf, from);
    } else yield* inOrder(await collect(candidates(filter, caller, subjects)), positionOf, from);
  }

  async function request(tx: Transaction, caller: Caller, resource: ResourceRecord, action: string): Promise<Rule> {
    const target = { resourceId: resource.id, subject: caller.principal, lookup: "", action, extra: "" };
    const blank = {
      ...target,
      id: randomUUID(),
      recursive: false,
      issuerId: "",
      requestedMs: now(),
      decidedMs: 0,
      requestCount: 0,
    };
    const existing = rules.findByTarget(tx, target);
    const decision = policy.decide(tx, caller, action, resource);
    if (decision.by === "rule") return decision.rule;
    if (decision.by !== "default") return { ...blank, decision: decision.permitted ? "permit" : "deny" };
    if (existing && !hasExpired(existing)) {
      const again = { ...existing, requestCount: existing.requestCount + 1 };
      rules.put(tx, again);
      return again;
    }
    const waiting = await collect(rules.requested(tx, caller.principal));
    for (const expired of waiting.filter(hasExpired)) rules.delete(tx, expired);
    if (waiting.filter((rule) => !hasExpired(rule)).length >= limits.maxPendingRequests) {
      throw overLimit(
        "too many of your requests are waiting",
        limits,
        "maxPendingRequests",
        "withdraw some with DeleteAccess",
      );
    }
    const asked = { ...blank, decision: "prompt", requestCount: 1 } as const;
    rules.put(tx, asked);
    return asked;
  }

  return [
    unary(VoltAPI.method.saveAccess, { access: "session" }, async ({ access, accessList }, { caller }) => {
      const list = access ? [access, ...accessList] : accessList;
      if (list.length === 0) throw invalid("access", "or access_list is required");
      if (list.length > limits.maxBatchChanges) throw overLimit("access_list is too long", limits, "maxBatchChanges");
      await store.write((tx) => {
        for (const each of list) shares.save(tx, caller, each);
      });
      return {};
    }),

    unary(VoltAPI.method.getAccess, { access: "session" }, async (filter, { caller }) => {
      const seesAll = policy.hasPrivilege(store, caller, "volt:get-access");
      const subjects = seesAll ? undefined : [caller.principal, ...identities.groupsOf(store, caller.identityId)];
      const action = filter.access && parseAction(filter.access, "access");
      const wanted = (rule: Rule): boolean =>
        (!subjects ||
          subjects.includes(rule.subject) ||
          tree.get(store, rule.resourceId)?.owner === caller.principal) &&
        (!filter.identityDid || rule.subject === idOf(filter.identityDid)) &&
        (!filter.issuerId || rule.issuerId === idOf(filter.issuerId)) &&
        (!action || rule.action === action) &&
        (!filter.decision || policyDecisions[rule.decision] === filter.decision) &&
        !hasExpired(rule);
      const { records, nextPageToken } = await pager.optionalPage(
        filter,
        (from: string | undefined) => listed(filter, caller, subjects, from),
        wanted,
      );
      const showResource = (resource: ResourceRecord): boolean =>
        seesAll || policy.permits(store, caller, Action.read, resource);
      return { access: records.map((rule) => shares.message(store, rule, showResource)), nextPageToken };
    }),

    unary(VoltAPI.method.deleteAccess, { access: "session" }, async ({ id, resourceId }, { caller }) => {
      await store.write(async (tx) => {
        if (!resourceId) return shares.delete(tx, caller, shares.find(tx, id, "id"));
        const resource = tree.resolve(tx, resourceId, "resource_id");
        shares.requireControl(tx, caller, { resourceId: resource.id, action: Action.read }, "volt:delete-access");
        for await (const rule of rules.ofResource(tx, resource.id)) shares.delete(tx, caller, rule);
      });
      return {};
    }),

    unary(VoltAPI.method.requestAccess, { access: "session" }, ({ resourceId, access }, { caller }) =>
      store.write(async (tx) => {
        const action = parseAction(access, "access");
        if (action === Action.apiCall || action === Action.authenticate)
          throw invalid("access", `cannot be ${action}, which is only given`);
        const resource = tree.resolve(tx, resourceId, "resource_id");
        const { decision, issuerId, requestCount, requestedMs, decidedMs } = await request(
          tx,
          caller,
          resource,
          action,
        );
        const times = { requestTime: BigInt(requestedMs), decisionTime: BigInt(decidedMs) };
        return {
          ...times,
          resourceId: resource.id,
          identityDid: caller.principal,
          access: action,
          decision: policyDecisions[decision],
          issuerId,
          requestCount,
        };
      }),
    ),

    unary(VoltAPI.method.setAccessRequestDecision, { access: "session" }, async ({ id, decision }, { caller }) => {
      await store.write((tx) => {
        const rule = shares.find(tx, id, "id");
        shares.requireControl(tx, caller, rule, "volt:set-access-request-decision");
        if (rule.requestCount === 0 || hasExpired(rule))
          throw invalid("id", "must name a request that has not expired; SaveAccess changes other rules");
        shares.decide(tx, caller, { ...rule, decision: decisionOf(decision, "decision") });
      });
      return {};
    }),

    unary(VoltAPI.method.getPolicy, { access: { privilege: "volt:get-policy" } }, async (request) => {
      if (request.customPolicy) return { policy: customPolicy.text(request.id) };
      const decided = (await collect(rules.ofResource(store, undefined))).filter(
        ({ decision }) => decision !== "prompt",
      );
      const asJson = (rule: Rule): unknown =>
        toJson(
          AccessSchema,
          create(
            AccessSchema,
            shares.message(store, rule, () => true),
          ),
          { useProtoFieldName: true },
        );
      return {
        policy: JSON.stringify({ rules: decided.map(asJson), custom_policies: customPolicy.all(store) }, null, 2),
      };
    }),

    unary(VoltAPI.method.setPolicy, { access: { privilege: "volt:set-policy" } }, async (request) => {
      await store.write(await customPolicy.prepare(request.id, request.customPolicy));
      return {};
    }),
  ];
}
