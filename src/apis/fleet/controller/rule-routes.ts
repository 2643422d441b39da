import { randomBytes } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { Action, parseAction } from "../../../base/actions.js";
import { invalid, notFound, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { checkName, comparable } from "../../../base/names.js";
import { privileges } from "../../../base/privileges.js";
import { checkExtra } from "../../../core/auth/policy/extra.js";
import { FleetAPI, type SaveFleetOrderRequest } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { FleetRule } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import { checkPath, joinPaths, pathOf } from "../paths.js";
import { fleetRuleInWords } from "../rule-text.js";
import { ensureWire } from "./collections.js";
import { type Controller, managed } from "./controller.js";
import { ensureGroups, ensureTargets, ownerName, ruleMessage } from "./groups.js";
import { orderMessage } from "./inventory.js";
import { readManifest } from "./manifest.js";
import { type OrderRecord, type RuleRecord, requireFleet, updateFleet } from "./records.js";

const ungrantable: readonly string[] = [Action.sign, Action.authenticate];
const narrowable: readonly string[] = [Action.serviceCall, Action.commandInvoke];

/** The fleet's rules and standing orders. */
export function ruleRoutes(controller: Controller): Route[] {
  const { parts, pushes } = controller;
  const { store, tree, ownerId, limits } = parts;

  function termsOf(rule: FleetRule): Pick<RuleRecord, "path" | "actions" | "privilege" | "extra"> {
    const actions = [...new Set(rule.actions.map((action) => parseAction(action, "rule.actions")))].sort();
    const path = checkPath("rule.path", rule.path, limits);
    const { privilege } = rule;
    if (actions.length === 0 || actions.length > limits.maxRulesPerSubject)
      throw invalid("rule.actions", `must have from 1 to ${limits.maxRulesPerSubject} actions`);
    if (actions.some((action) => ungrantable.includes(action)))
      throw invalid("a fleet rule", `cannot give ${ungrantable.join(" or ")}`);
    if (!actions.includes(Action.apiCall)) {
      if (privilege) throw invalid("a privilege", `needs the action ${Action.apiCall}`);
    } else if (path) throw invalid(Action.apiCall, "is about a whole device, and takes no path");
    else if (![...privileges, "all"].includes(privilege))
      throw invalid("the privilege", `must be "all", or one of ${privileges.join(", ")}`);
    if (path && actions.includes(Action.commandInvoke))
      throw invalid(Action.commandInvoke, "is about a whole device, and takes no path");
    if (!rule.extra) return { path, actions, privilege };
    const [action = ""] = actions;
    if (actions.length > 1 || !narrowable.includes(action))
      throw invalid("methods or programs", `go with just one action: ${narrowable.join(" or ")}`);
    return {
      path,
      actions,
      privilege,
      extra: checkExtra(checkName("rule.extra", rule.extra, limits), action, "rule.extra"),
    };
  }

  function orderPath({ resourceId, path }: SaveFleetOrderRequest): string {
    const start = pathOf(parts, store, tree.resolve(store, resourceId || ownerId, "resource_id"));
    const whole = start === undefined ? "" : checkPath("path", joinPaths(".", start, path), limits);
    if (!whole) throw invalid("the path", "must be inside the home of the controller's owner");
    return whole;
  }

  /** Refuses a mistake at once. It gives a collection's wire, and nothing for a push. */
  async function contentFor(kind: OrderRecord["kind"], path: string, signal: AbortSignal): Promise<string | undefined> {
    if (kind === "collect") return ensureWire(parts, path);
    return void (await readManifest(parts, path, undefined, signal));
  }

  return [
    unary(FleetAPI.method.saveFleetRule, managed, async ({ rule: given }, { caller }) => {
      if (!given || given.id) throw invalid("rule", "is required, and must have no id");
      const terms = termsOf(given);
      const newGroups: string[] = [];
      const rule = await controller.change(caller, async (tx, { rules }) => {
        const [groupId = ""] =
          given.group === ownerName ? [ownerId] : await ensureGroups(parts, tx, [given.group], newGroups);
        const [onId = ""] = await ensureTargets(parts, tx, [given.on], newGroups);
        const content = { groupId, onId, ...terms };
        const same = rules.find(({ id: _, ...other }) => isDeepStrictEqual(other, content));
        if (!same && rules.length >= limits.maxFleetRules)
          throw overLimit("the fleet has too many rules", limits, "maxFleetRules");
        const saved = same ?? { id: randomBytes(4).toString("hex"), ...content };
        if (!same) updateFleet(tx, { rules: [...rules, saved] });
        return [`saved the ${fleetRuleInWords({ ...given, ...saved })}`, saved];
      });
      return { rule: ruleMessage(parts, store, rule), newGroups };
    }),

    unary(FleetAPI.method.listFleetRules, managed, () => ({
      rules: requireFleet(store).rules.map((rule) => ruleMessage(parts, store, rule)),
    })),

    unary(FleetAPI.method.deleteFleetRule, managed, ({ id }, { caller }) =>
      controller.change(caller, async (tx, { rules }) => {
        const kept = rules.filter((rule) => rule.id !== id);
        if (kept.length === rules.length)
          throw notFound(`the fleet has no rule ${quote(id)}; \`voltmesh fleet rules\` lists them`);
        updateFleet(tx, { rules: kept });
        return [`deleted the fleet rule ${id}`, {}];
      }),
    ),

    unary(FleetAPI.method.saveFleetOrder, managed, async (request, { caller, signal }) => {
      const { kind, stop, groups } = request;
      requireFleet(store);
      if (kind !== "push" && kind !== "collect") throw invalid("kind", 'must be "push" or "collect"');
      if (!stop && groups.length === 0) throw invalid("groups", "is required");
      const path = orderPath(request);
      const isIt = (order: OrderRecord): boolean => order.kind === kind && comparable(order.path) === comparable(path);
      const content = stop ? undefined : await contentFor(kind, path, signal);
      const newGroups: string[] = [];
      await controller.change(caller, async (tx, { orders }) => {
        const before = orders.find(isIt) ?? { kind, path, groupIds: [], version: 0, content: "" };
        const named = await ensureTargets(parts, tx, groups, newGroups);
        if (stop && (!orders.some(isIt) || !named.every((id) => before.groupIds.includes(id))))
          throw notFound("the fleet has no such order; `voltmesh fleet status` lists them");
        const kept = before.groupIds.filter((id) => !named.includes(id));
        const groupIds = stop ? (named.length > 0 ? kept : []) : [...kept, ...named].sort();
        const renewed = content !== undefined && content !== before.content && { content, version: before.version + 1 };
        const others = orders.filter((order) => !isIt(order));
        if (others.length >= limits.maxFleetRules)
          throw overLimit("the fleet has too many orders", limits, "maxFleetRules");
        updateFleet(tx, { orders: groupIds.length > 0 ? [...others, { ...before, groupIds, ...renewed }] : others });
        return [`${stop ? "ended" : "saved"} the order to ${kind} ${quote(path)} for ${quote(groups.join(", "))}`, {}];
      });
      await pushes.scan();
      const order = requireFleet(store).orders.find(isIt);
      return { order: order && orderMessage(controller, order), newGroups };
    }),
  ];
}
