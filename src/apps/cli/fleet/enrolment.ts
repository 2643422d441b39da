import { pause } from "../../../base/async/abort.js";
import { failedPrecondition, permissionDenied, quote } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import { FleetAPI, type FleetKey, type MembershipStatus } from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { each, parseCount } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { ifMissingOption } from "../if-missing.js";
import { countText, emit, emitJson, emitLine, table, tell, timeText } from "../output.js";
import { parseExpiry } from "../times.js";
import { readFleetKey } from "./key-text.js";
import { groupList, labelsOf, labelsText, warn } from "./shared.js";

interface KeyFlags {
  readonly group?: string[];
  readonly label?: string[];
  readonly uses?: number;
  readonly expires?: number;
}

interface InviteFlags {
  readonly group: string[];
  readonly name?: string;
  readonly expires?: number;
  readonly login?: boolean;
}

const pollMs = 100;

export function addEnrolmentCommands(fleet: CliCommand): void {
  fleet
    .command("key")
    .description("print a string that enrols devices: `voltmesh serve --fleet STRING --name NAME`")
    .option("--group <group>", "put each device in this group; repeatable", groupList)
    .option("--label <name=value>", "give each device this label; repeatable", each)
    .option("--uses <n>", "how many devices it enrols (default: 1)", parseCount)
    .option("--expires <time>", "how long it lasts, such as 90d (default: 7d)", parseExpiry)
    .clientAction(async ({ client, json }, { group: groups, label, uses, expires: ttlSeconds }: KeyFlags) => {
      const answer = await client
        .service(FleetAPI)
        .createFleetKey({ groups, labels: labelsOf(label), uses, ttlSeconds });
      const key = answer.key as FleetKey;
      warn(answer.warnings);
      if (json) return emitJson({ key: answer.text, ...keyJson(key) });
      tell(
        `The key ${key.id} enrols ${countText(key.uses, "device")} until ${timeText(key.expires)}, for whoever has it.`,
      );
      await emitLine(answer.text);
    });

  fleet
    .command("keys")
    .description("list the keys and invitations that have not expired")
    .clientAction(async ({ client, json }) => {
      const { keys } = await client.service(FleetAPI).listFleetKeys({});
      const rows = keys.map(({ id, kind, revoked, used, uses, expires, groups, labels }) => [
        id,
        kind,
        revoked ? "revoked" : `until ${timeText(expires)}`,
        kind === "login" ? "-" : `${used} of ${uses} used`,
        groups.join(),
        labelsText(labels),
      ]);
      await (json ? emitJson(keys.map(keyJson)) : emit(table(rows)));
    });

  fleet
    .command("revoke-key")
    .description("stop a key or an invitation from admitting anyone more")
    .argument("<id>", "from `voltmesh fleet keys`")
    .clientAction(async ({ client }, id: string) => void (await client.service(FleetAPI).revokeFleetKey({ id })));

  fleet
    .command("invite")
    .description("print a string with which one person joins the fleet: `voltmesh auth STRING`")
    .requiredOption("--group <group>", "put them in this group; repeatable", groupList)
    .option("--name <name>", "their name in the fleet (default: the one that they choose)")
    .option("--expires <time>", "how long it lasts, such as 7d (default: 1d)", parseExpiry)
    .option("--login", "admit nobody, but lead any number of that group's users to `voltmesh login STRING`")
    .clientAction(
      async ({ client, json }, { group: groups, name, expires: ttlSeconds, login: forLogin }: InviteFlags) => {
        const { text, expires, warnings } = await client
          .service(FleetAPI)
          .createFleetInvitation({ groups, name, ttlSeconds, forLogin });
        warn(warnings);
        if (json) return emitJson({ invitation: text, expires: Number(expires) });
        tell(`It works${forLogin ? "" : " once,"} until ${timeText(expires)}, for whoever has it.`);
        await emitLine(text);
      },
    );

  fleet
    .command("join")
    .description("enrol this running node as a device; the node goes on trying if the controller is away")
    .argument("<key>", "from `voltmesh fleet key`, or a file that holds one")
    .option("--name <name>", "its name in the fleet (default: the node's)")
    .option("--no-wait", "return at once")
    .addOption(ifMissingOption())
    .clientAction(async ({ client, json }, key: string, { name, wait }: { name?: string; wait: boolean }) => {
      await client.service(FleetAPI).joinFleet({ key: await readFleetKey(key), name });
      if (!wait) return;
      const joined = await untilMember(client);
      if (json) return emitJson({ name: joined.name, controller: joined.controllerId, groups: joined.groups });
      if (name !== undefined && name !== joined.name) tell(`The fleet does not call it ${quote(name)}.`);
      tell(`This node is ${joined.name} in the fleet of ${joined.controllerId}.`);
    });

  fleet
    .command("leave")
    .description("take this node out of its fleet; pushed files stay, and pushed secrets are deleted")
    .clientAction(async ({ client, json }) => {
      const { controllerError } = await client.service(FleetAPI).leaveFleet({});
      if (json) return emitJson({ controller_told: !controllerError });
      tell("This node has left the fleet. Take --fleet and VOLTMESH_FLEET out of its start, or it may enrol again.");
      if (controllerError) tell(`The controller still lists it, since it could not be told: ${controllerError}`);
    });
}

async function untilMember(client: VoltClient): Promise<MembershipStatus> {
  for (let told = ""; ; await pause(pollMs)) {
    const { membership } = await client.service(FleetAPI).getFleetStatus({});
    if (!membership) throw failedPrecondition("the node has left the fleet meanwhile");
    const { state, needsAttention, lastError } = membership;
    if (state === "member" || state === "expired") return membership;
    if (state === "retired") throw permissionDenied("this device has been retired from that fleet");
    if (state === "refused") throw permissionDenied(lastError);
    if (needsAttention) throw failedPrecondition(`${lastError}. The node keeps trying, until \`voltmesh fleet leave\``);
    if (lastError && !told) tell(`Waiting for the controller. The node goes on trying after Ctrl-C. ${lastError}`);
    told ||= lastError;
  }
}

function keyJson({ id, kind, groups, labels, uses, used, revoked, expires }: FleetKey): Record<string, unknown> {
  return { id, kind, groups, labels, uses, used, revoked, expires: Number(expires) };
}
