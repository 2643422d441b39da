import { FleetAPI } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import type { CliCommand } from "../command.js";
import { type IfMissingFlag, ifMissingOption, unlessPresent } from "../if-missing.js";
import { countText, emitJson, emitLine, tell } from "../output.js";
import { addEnrolmentCommands } from "./enrolment.js";
import { addMemberCommands } from "./members.js";
import { addOrderCommands } from "./orders.js";
import { addRuleCommands } from "./rules.js";
import { addFleetRunCommand } from "./run.js";
import { addFleetServicesCommand } from "./services.js";
import { addFleetStatusCommand } from "./status.js";

export function addFleetCommands(program: CliCommand): void {
  const fleet = program.command("fleet").description("run many devices as one: enrol, allow, push, collect and retire");

  fleet
    .command("init")
    .description("make this node a fleet's controller, and print its id")
    .addOption(ifMissingOption("controller"))
    .clientAction(async ({ client, json }, { ifMissing }: IfMissingFlag) => {
      const made = await client.service(FleetAPI).createFleet({}).catch(unlessPresent(ifMissing));
      if (json) return emitJson({ id: client.nodeId, became_relay: made?.becameRelay ?? false });
      if (made?.becameRelay) tell("It had no relay, so it is now a closed one itself, for devices behind NAT.");
      if (made) tell("Next, `voltmesh fleet key --group NAME` prints the string that enrols a device.");
      await emitLine(client.nodeId);
    });

  for (const add of [
    addEnrolmentCommands,
    addRuleCommands,
    addOrderCommands,
    addMemberCommands,
    addFleetStatusCommand,
    addFleetServicesCommand,
    addFleetRunCommand,
  ])
    add(fleet);

  fleet
    .command("resume")
    .description("let a controller that was restored from a backup go on, once you have checked its rules")
    .clientAction(async ({ client, json }) => {
      const { revokedKeys } = await client.service(FleetAPI).resumeFleet({});
      if (json) await emitJson({ revoked_keys: revokedKeys });
      else
        tell(
          `The controller goes on. It has revoked ${countText(revokedKeys, "key or invitation", "keys and invitations")} from before the backup.`,
        );
    });
}
