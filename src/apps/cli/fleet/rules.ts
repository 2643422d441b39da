import { Action } from "../../../base/actions.js";
import { invalid } from "../../../base/errors.js";
import { shortAction } from "../../../base/text.js";
import { FleetAPI } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type FleetRule, FleetRuleSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { ifMissingOption } from "../if-missing.js";
import { emitJson, emitLine, emitList, jsonOf } from "../output.js";
import { actionsOf, narrowingOf, narrowingOptions } from "../share.js";
import { groupList, tellNewGroups } from "./shared.js";

interface AllowFlags {
  readonly on: string[];
  readonly path?: string;
  readonly write?: boolean;
  readonly action?: string[];
  readonly privilege?: string;
  readonly method?: string[];
  readonly program?: string[];
}

export function addRuleCommands(fleet: CliCommand): void {
  const allow = fleet
    .command("allow")
    .description("let a group read on each device of another, now and in future, and print the rule's id")
    .argument("<group>", 'of people or devices; or "owner", for the owner of the controller')
    .requiredOption("--on <group>", "the devices, or '*' for all; repeatable", groupList)
    .option("--path <path>", "only this and all below it, from each device owner's home (default: the whole home)")
    .option("--write", "also let them change it and add to it")
    .option("--action <action>", "this right alone, such as publish or delete; repeatable", each)
    .option("--privilege <privilege>", 'this administrative right, such as volt:get-status, or "all"')
    .addOption(ifMissingOption())
    .clientAction(async ({ client, json }, group: string, flags: AllowFlags) => {
      const { path, privilege, write } = flags;
      // An unset shell variable must not open the whole home.
      if (path === "") throw invalid("--path", 'is empty; leave it out, or write ".", for the whole home');
      const action = privilege === undefined ? flags.action : [Action.apiCall, ...(flags.action ?? [])];
      const narrowing = narrowingOf(flags);
      const actions = narrowing ? [narrowing.action] : actionsOf({ write, action });
      for (const on of flags.on) {
        const { rule, newGroups } = await client
          .service(FleetAPI)
          .saveFleetRule({ rule: { group, on, path, actions, privilege, extra: narrowing?.items.join() } });
        tellNewGroups(newGroups);
        await (json ? emitJson(jsonOf(FleetRuleSchema, rule as FleetRule)) : emitLine(rule?.id ?? ""));
      }
    });
  for (const option of narrowingOptions()) allow.addOption(option);

  fleet
    .command("rules")
    .description("list the fleet's rules")
    .clientAction(async ({ client, json }) =>
      emitList(FleetRuleSchema, (await client.service(FleetAPI).listFleetRules({})).rules, json, fleetRuleRow),
    );

  fleet
    .command("disallow")
    .description("remove rules, which ends the calls that depend on them")
    .argument("<id...>", "from `voltmesh fleet rules`")
    .clientAction(async ({ client }, ids: string[]) => {
      for (const id of ids) await client.service(FleetAPI).deleteFleetRule({ id });
    });
}

export function fleetRuleRow({ id, group, on, path, actions, privilege, extra }: FleetRule): string[] {
  const rights = actions.map((action) => (action === Action.apiCall ? `privilege ${privilege}` : shortAction(action)));
  return [id, group, `on ${on}`, `${rights.join()} ${extra}`.trimEnd(), path];
}
