import { Code, invalid, quote } from "../../../base/errors.js";
import { FleetAPI } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { type FleetOrder, FleetOrderSchema } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { CliCommand, ClientContext } from "../command.js";
import { ifMissingOption } from "../if-missing.js";
import { emitJson, jsonOf, tell } from "../output.js";
import { reword } from "../reword.js";
import { groupList, tellNewGroups, warn } from "./shared.js";

export function addOrderCommands(fleet: CliCommand): void {
  fleet
    .command("push")
    .description("keep a folder of the controller and its secrets current, at the same path on each device")
    .argument("<folder>")
    .option("--to <group>", "the devices, or '*' for all; repeatable", groupList)
    .option("--stop", "end it, for those groups or for all; the files stay, and the secrets are deleted")
    .addOption(ifMissingOption())
    .clientAction((context, path: string, { to, stop }: { to?: string[]; stop?: boolean }) =>
      saveOrder(context, "push", path, to, stop),
    );

  fleet
    .command("collect")
    .description("forward a persistent wire of each device to the same path on the controller, under the device's name")
    .argument("<wire>")
    .option("--from <group>", "the devices, or '*' for all; repeatable", groupList)
    .option("--stop", "end it, for those groups or for all")
    .addOption(ifMissingOption())
    .clientAction((context, path: string, { from, stop }: { from?: string[]; stop?: boolean }) =>
      saveOrder(context, "collect", path, from, stop),
    );
}

async function saveOrder(
  { client, json }: ClientContext,
  kind: "push" | "collect",
  reference: string,
  groups: string[] | undefined,
  stop = false,
): Promise<void> {
  if (!groups && !stop) throw invalid(kind === "push" ? "--to" : "--from", "is required");
  const { resourceId: startId, filePath: path } = await client.resources.locate(reference);
  // A path starts at the home of the controller's owner, also for someone else who manages the fleet.
  const resourceId = startId === client.homeId ? "" : startId;
  if (reference.startsWith("/"))
    throw invalid(quote(reference), "must be a path from the owner's home on the controller, not one of a disk");
  const missing = `the controller has no ${quote(reference)}; \`voltmesh put -r\` or \`voltmesh link\` makes it`;
  const { order, newGroups } = await client
    .service(FleetAPI)
    .saveFleetOrder({ kind, resourceId, path, groups, stop })
    .catch((error: unknown) =>
      stop || kind !== "push" ? Promise.reject(error) : reword(Code.NotFound, missing)(error),
    );
  tellNewGroups(newGroups);
  if (order?.note) warn([order.note]);
  if (json) return emitJson(order ? jsonOf(FleetOrderSchema, order) : null);
  tell(order ? `${orderText(order)}. \`voltmesh fleet status --wait\` waits for the devices.` : "The order has ended.");
}

export function orderText({ kind, path, groups, version }: FleetOrder): string {
  const whom = groups.map((group) => (group === "*" ? "every device" : group)).join(", ");
  return kind === "push" ? `Pushing version ${version} of ${path} to ${whom}` : `Collecting ${path} from ${whom}`;
}
