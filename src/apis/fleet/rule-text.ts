import { quote } from "../../base/errors.js";
import type { FleetRule } from "../../gen/voltmesh/v1/fleet_pb.js";

type RuleTerms = Pick<FleetRule, "id" | "group" | "on" | "path" | "actions" | "privilege" | "extra">;

export function fleetRuleInWords({ id, group, on, path, actions, privilege, extra }: RuleTerms): string {
  const what = `${actions.join(", ")}${privilege && ` (${privilege})`}${extra && ` (${quote(extra)})`}${path && ` in ${quote(path)}`}`;
  return `fleet rule ${id}, which gives ${quote(group)} ${what} on ${on === "*" ? "every device" : quote(on)}`;
}
