import { invalid } from "../../../base/errors.js";
import { FleetAPI, type FleetMember } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { countText, emit, emitJson, emitLine, table, tell, timeText } from "../output.js";
import { rememberDevices } from "../session.js";
import { groupList, labelsOf, labelsText, memberJson, queuedOn, stateText, warn } from "./shared.js";

interface SetFlags {
  readonly group?: string[];
  readonly label?: string[];
  readonly name?: string;
}

export function addMemberCommands(fleet: CliCommand): void {
  fleet
    .command("ls")
    .description("list the members, also those that are offline or retired; without a privilege, those you may reach")
    .option("--group <group>", "only those in this group")
    .clientAction(async ({ client, json, file }, { group }: { group?: string }) => {
      const { members: all } = await client.service(FleetAPI).listFleetMembers({});
      const members = all.filter(({ groups }) => group === undefined || groups.includes(group));
      const header = ["NAME", "STATE", "LAST SEEN", "VERSION", "GROUPS", "LABELS", "QUEUED", "ID"];
      await (json ? emitJson(members.map(memberJson)) : emit(table([header, ...members.map(memberRow)])));
      if (!file.node) await rememberDevices(file);
    });

  fleet
    .command("set")
    .description("change a member's groups, labels or name")
    .argument("<name>")
    .option("--group <group>", "the groups that it is then in, and no others; repeatable", groupList)
    .option("--label <name=value>", "set this label, or with no value remove it; repeatable", each)
    .option("--name <name>", "its new name")
    .clientAction(async ({ client }, member: string, { group: groups, label, name }: SetFlags) => {
      if (!groups && !label && !name) throw invalid("--group, --label or --name", "is required");
      await client.service(FleetAPI).updateFleetMember({ member, groups, name, labels: labelsOf(label) });
    });

  fleet
    .command("retire")
    .description("end a device or a person everywhere, for good, and list the secrets that it was sent")
    .argument("<name>")
    .clientAction(async ({ client, json }, member: string) => {
      const { id, secrets, warnings } = await client.service(FleetAPI).retireFleetMember({ member });
      if (json) return emitJson({ id, secrets, warnings });
      tell(`Retired ${member} (${id}). The name is free.`);
      warn(warnings);
      if (secrets.length > 0) tell("It was sent these secrets. Rotate each with `voltmesh secret put`:");
      for (const secret of secrets) await emitLine(secret);
    });
}

function memberRow(member: FleetMember): string[] {
  const { name, id, lastSeen, version, groups, labels, behind } = member;
  const messages = queuedOn(member);
  const pushes = behind.filter((text) => text.startsWith("push ")).length;
  const queued = [pushes > 0 && countText(pushes, "push", "pushes"), messages > 0 && countText(messages, "message")];
  const cells = [version, groups.join(), labelsText(labels), queued.filter(Boolean).join(", ")];
  return [name, stateText(member), lastSeen ? timeText(lastSeen) : "never", ...cells.map((cell) => cell || "-"), id];
}
