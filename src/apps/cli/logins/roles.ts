import { invalid } from "../../../base/errors.js";
import { AccountAPI, type Role, RoleSchema } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { each, parseCount } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { emitJson, emitLine, emitList, jsonOf, tell, timeText } from "../output.js";
import { didOf } from "../people.js";
import { parseDuration, parseExpiry } from "../times.js";
import { addRemoval } from "./removal.js";
import { fromHelp } from "./token.js";

interface RoleFlags {
  readonly group?: string[];
  readonly from?: string[];
  readonly expires?: number;
  readonly max?: number;
  readonly cluster?: string;
  readonly audience?: string;
  readonly namespace?: string[];
  readonly account?: string[];
}

export function addRoleCommands(program: CliCommand): void {
  const role = program.command("role").description("let workloads log in, with a secret id or from Kubernetes");

  role
    .command("set")
    .description("make a role, or replace all its settings, and print its id")
    .argument("<name>")
    .option("--group <group>", "a group that gives it its rights; repeatable", each)
    .option("--from <network>", fromHelp, each)
    .option("--expires <duration>", "how long a session lasts unless it is refreshed (default: 1h)", parseDuration)
    .option("--max <duration>", "how long refreshing can keep it (default: 30d)", parseDuration)
    .option("--cluster <issuer>", "take the service accounts' tokens of this cluster, and no secret ids")
    .option("--audience <text>", "that are for this audience")
    .option("--namespace <pattern>", "from this namespace; repeatable", each)
    .option("--account <pattern>", "of this account; repeatable", each)
    .clientAction(async ({ client, json }, name: string, flags: RoleFlags) => {
      const { cluster, audience, namespace: namespaces, account: accounts } = flags;
      const given = [cluster, audience, namespaces, accounts].filter((flag) => flag !== undefined);
      if (given.length % 4 !== 0) throw invalid("--cluster, --audience, --namespace and --account", "go together");
      const fields = {
        name,
        networks: flags.from,
        ttlSeconds: flags.expires,
        maxTtlSeconds: flags.max,
        groups: await Promise.all((flags.group ?? []).map((group) => didOf(client, group))),
        kubernetes: cluster === undefined ? undefined : { cluster, audience, namespaces, accounts },
      };
      const saved = (await client.service(AccountAPI).saveRole({ role: fields })).role as Role;
      await (json ? emitJson(jsonOf(RoleSchema, saved)) : emitLine(saved.roleId));
    });

  role
    .command("secret-id")
    .description("print a new secret id, with which a workload logs in")
    .argument("<role>")
    .option("--expires <time>", "how long it can be used, or until when (default: 30m)", parseExpiry)
    .option("--uses <n>", "how often (default: 1)", parseCount)
    .option("--from <network>", fromHelp, each)
    .clientAction(
      async (
        { client, json },
        name: string,
        { expires: ttlSeconds, uses = 1, from }: { expires?: number; uses?: number; from?: string[] },
      ) => {
        const { secretId, roleId, expires } = await client
          .service(AccountAPI)
          .createSecretId({ role: name, ttlSeconds, uses, networks: from });
        if (json) return emitJson({ role_id: roleId, secret_id: secretId, expires: Number(expires) });
        tell(`It works ${uses === 1 ? "once" : `${uses} times`}, until ${timeText(expires)}, for whoever has it.`);
        await emitLine(secretId);
      },
    );

  role
    .command("ls")
    .description("list the roles")
    .clientAction(async ({ client, json }) => {
      const { roles } = await client.service(AccountAPI).listLogins({});
      await emitList(RoleSchema, roles, json, ({ name, roleId, kubernetes: bound, networks }) => [
        name,
        roleId,
        bound ? `${bound.cluster}: ${bound.namespaces.join()}/${bound.accounts.join()}` : "secret ids",
        networks.length > 0 ? `from ${networks.join()}` : "",
      ]);
    });

  addRemoval(role, "role");
}
