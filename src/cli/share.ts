import type { Command } from "commander";
import type { VoltClient } from "../client/client.js";
import { Code, quote, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { Kind } from "../kinds.js";
import { Action } from "../policy/actions.js";
import { emitJson, tell } from "./output.js";
import { withClient } from "./session.js";

interface ShareOptions {
  readonly write?: boolean;
  readonly action?: string[];
  readonly deny?: boolean;
}

export function addShareCommand(program: Command): void {
  program
    .command("share")
    .description("let someone read a resource and all that is inside it")
    .argument("<path>")
    .argument("<who>", "a DID, or the name of an identity that you can see")
    .option("--write", "also let them change it and add to it")
    .option(
      "--action <action>",
      "this right alone, such as publish or delete; repeatable",
      (action, all: string[] = []) => [...all, action],
    )
    .option("--deny", "take every right away; with --write, all but reading; with --action, that one")
    .action((path: string, who: string, options: ShareOptions, command: Command) =>
      withClient(command, async (client, json) => {
        const [resourceId, did] = [await client.resources.idOf(path), await didOf(client, who)];
        const decision = options.deny ? PolicyDecision.DENY : PolicyDecision.PERMIT;
        const actions = actionsOf(options);
        const subject = { case: "identityDid", value: did } as const;
        await client.service(VoltAPI).saveAccess({
          accessList: actions.map((access) => ({ resourceId, subject, access, decision, recursive: true })),
        });
        if (json)
          return emitJson({
            resource_id: resourceId,
            identity_did: did,
            actions,
            decision: options.deny ? "deny" : "permit",
          });
        const words = actions.map((action) => action.replace("volt:resource-", "")).join(", ");
        tell(`${options.deny ? "Denied" : "Allowed"} ${did}: ${words}. They can name it as ${resourceId}`);
      }),
    );
}

function actionsOf({ write, action, deny }: ShareOptions): string[] {
  const changing = deny ? [Action.write, Action.create, Action.delete] : [Action.write, Action.create];
  if (action) return write ? [...action, ...changing] : action;
  if (deny) return write ? changing : [Action.read, ...changing];
  return write ? [Action.read, ...changing] : [Action.read];
}

/** Guests choose their own names, so a name counts only while one identity has it. */
async function didOf(client: VoltClient, who: string): Promise<string> {
  if (/^(did:|@)/.test(who)) return who;
  const { resource } = await client.service(VoltAPI).getResources({ kind: [Kind.identity], name: [who] });
  const dids = resource.filter(({ name }) => name.normalize() === who.normalize()).map(({ id }) => id);
  if (dids.length > 1)
    throw new VoltError(
      Code.FailedPrecondition,
      `several identities are named ${quote(who)}; use a DID: ${dids.join(", ")}`,
    );
  if (!dids[0])
    throw new VoltError(
      Code.NotFound,
      `you can see no identity named ${quote(who)}; use the DID that \`voltmesh auth\` printed for them`,
    );
  return dids[0];
}
