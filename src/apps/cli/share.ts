import type { MessageInitShape } from "@bufbuild/protobuf";
import { Option } from "commander";
import { Action } from "../../base/actions.js";
import { invalid, quote, unlessForbidden } from "../../base/errors.js";
import { hasKind, hasRole, Kind } from "../../base/kinds.js";
import { wildcardMatcher } from "../../base/names.js";
import { privileges } from "../../base/privileges.js";
import { shortAction } from "../../base/text.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Access, AccessSchema, PolicyDecision } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { each } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { emitJson, emitList, tell } from "./output.js";
import { referenceTo, whoHelp } from "./people.js";
import { onDisk } from "./remote-path.js";
import { ownedBy, tellOwned, whyReadable } from "./unshare.js";

export interface ShareOptions {
  readonly write?: boolean | undefined;
  readonly action?: string[] | undefined;
  readonly deny?: boolean;
  readonly extra?: string;
  readonly credential?: string;
  readonly method?: string[] | undefined;
  readonly program?: string[] | undefined;
}

/** The flags that give one action, for some methods or programs. */
export function narrowingOptions(): Option[] {
  const others = ["write", "action", "extra", "privilege"];
  return [
    new Option(
      "--method <method>",
      "only calls of this gRPC method, as package.Service/Method or package.Service/*; repeatable",
    )
      .argParser(each)
      .conflicts(others),
    new Option("--program <program>", "only running this program with `voltmesh shell`, with any arguments; repeatable")
      .argParser(each)
      .conflicts([...others, "method"]),
  ];
}

/** What those flags stand for, if one was given. */
export function narrowingOf({ method, program }: ShareOptions): { action: string; items: string[] } | undefined {
  const items = method ?? program;
  // An unset shell variable must not allow them all.
  if (items?.some((item) => !item.trim())) throw invalid(method ? "--method" : "--program", "must not be empty");
  return items && { action: method ? Action.serviceCall : Action.commandInvoke, items };
}

export function addShareCommands(program: CliCommand): void {
  const share = program
    .command("share")
    .description("let someone read a resource and all that is inside it")
    .argument("<path>")
    .argument("[who]", whoHelp)
    .option("--write", "also let them change it and add to it")
    .option("--action <action>", "this right alone, such as publish or delete; repeatable", each)
    .option("--deny", "take every right away; with --write, all but reading; with --action, that one")
    .option("--extra <text>", 'only for these "attribute|value" pairs; for api-call, the privilege or "all"')
    .option("--credential <jsonpath>", "in place of WHO: whoever holds a credential that matches")
    .clientAction(async ({ client, json }, path: string, who: string | undefined, options: ShareOptions) => {
      if (!who === !options.credential) throw invalid("WHO or --credential", "is required, and not both");
      const rules = await rulesOf(client, path, options);
      const subject = who
        ? ({ case: "identityDid", value: await referenceTo(client, who) } as const)
        : ({ case: "credentialLookup", value: options.credential ?? "" } as const);
      await client.service(VoltAPI).saveAccess({ accessList: rules.map((rule) => ({ ...rule, subject })) });
      const actions = [...new Set(rules.map(({ access }) => access))];
      const extra = narrowingOf(options)?.items.join(", ") ?? options.extra;
      const resourceId = rules[0]?.resourceId;
      const whom = { [who ? "identity_did" : "credential_lookup"]: subject.value };
      if (json)
        return emitJson({ resource_id: resourceId, ...whom, actions, decision: options.deny ? "deny" : "permit" });
      const words = `${subject.value}: ${actions.map(shortAction).join(", ")}${extra ? ` (${extra})` : ""}`;
      tell(
        options.deny
          ? `Denied ${words}.`
          : `Allowed ${words}, besides any earlier rights. They can name it as ${resourceId}`,
      );
      // A deny rule does not apply to a resource's owner.
      if (options.deny && who && resourceId) tellOwned(await ownedBy(client, resourceId, subject.value), path, who);
      const reason =
        options.method && !options.deny && who && resourceId && (await whyReadable(client, resourceId, subject.value));
      if (reason) tell(`They can still call every method, since ${reason}.`);
    });
  for (const option of narrowingOptions()) share.addOption(option);

  program
    .command("rules")
    .description("list the rules about you and your resources")
    .argument("[path]", "only those on this resource")
    .option("--who <who>", "only those for this identity or group")
    .clientAction(async ({ client, json }, path: string | undefined, { who }: { who?: string }) => {
      const filter = {
        resourceId: path === undefined ? "" : await client.resources.idOf(path),
        identityDid: who && (await referenceTo(client, who)),
      };
      await emitList(AccessSchema, (await client.service(VoltAPI).getAccess(filter)).access, json, ruleRow);
    });
}

/** The rules that the options stand for, without their subject. */
export async function rulesOf(
  client: VoltClient,
  path: string,
  options: ShareOptions,
): Promise<(MessageInitShape<typeof AccessSchema> & { access: string })[]> {
  const resourceId = await client.resources.idOf(path).catch(async (error: unknown) => {
    if (!(await onDisk(client, path))) throw error;
    throw invalid(
      quote(path),
      "is inside a linked folder, which is shared as a whole; link it by itself, or use a mirror",
    );
  });
  // The API accepts any privilege, for newer Volts, and reads none as all. Neither should happen by a typo.
  const isPrivilege = options.action?.some((action) => /api[-_]call$/i.test(action));
  if (isPrivilege && ![...privileges, "all"].includes(options.extra ?? ""))
    throw invalid("--extra", `must be "all", or one of ${privileges.join(", ")}`);
  const extra = isPrivilege && options.extra === "all" ? "" : options.extra;
  const decision = options.deny ? PolicyDecision.DENY : PolicyDecision.PERMIT;
  const narrowing = narrowingOf(options);
  if (options.program && resourceId !== client.nodeId)
    throw invalid("--program", "is about the whole node, so its path is /");
  if (options.method) await requireMethods(client, resourceId, options.method);
  if (narrowing)
    return narrowing.items.map((item) => ({
      resourceId,
      access: narrowing.action,
      decision,
      recursive: true,
      extra: item,
    }));
  return actionsOf(options).map((access) => ({ resourceId, access, decision, recursive: true, extra }));
}

/** A misspelt method would permit or deny nothing. A folder may get its services later. */
async function requireMethods(client: VoltClient, resourceId: string, given: readonly string[]): Promise<void> {
  const resource = await client.resources.get(resourceId).catch(unlessForbidden);
  if (!resource || !hasRole(resource.kind, "other", "file") || hasKind(resource.kind, Kind.identity)) return;
  if (!hasKind(resource.kind, Kind.grpcService))
    throw invalid("--method", "is for a service from `voltmesh expose --grpc`, or a folder above one");
  const methods = resource.serviceDescription?.method.map(({ path }) => path.slice(1)) ?? [];
  const patterns = given.flatMap((list) => list.split(",")).map((method) => method.trim().replace(/^\//, ""));
  const unknown = patterns.find((pattern) => !methods.some(wildcardMatcher(pattern)));
  if (unknown !== undefined)
    throw invalid("--method", `is ${quote(unknown)}, but the service has only ${methods.join(", ")}`);
}

export function ruleRow({
  id,
  decision,
  access,
  extra,
  subject,
  identityName,
  resourceId,
  resourceName,
  recursive,
}: Access): string[] {
  const whom = identityName ? `${identityName} (${subject.value})` : (subject.value ?? "");
  const what = `${resourceName || resourceId}${recursive ? " and below" : ""}`;
  return [
    id,
    PolicyDecision[decision].toLowerCase(),
    `${shortAction(access)} ${extra || (access === Action.apiCall ? "(all privileges)" : "")}`.trimEnd(),
    what,
    whom,
  ];
}

export function actionsOf({ write, action, deny }: ShareOptions): string[] {
  const changing = deny ? [Action.write, Action.create, Action.delete] : [Action.write, Action.create];
  if (action) return write ? [...action, ...changing] : action;
  if (deny) return write ? changing : [Action.read, ...changing];
  return write ? [Action.read, ...changing] : [Action.read];
}
