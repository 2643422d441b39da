import { invalid } from "../../../base/errors.js";
import { type Lease, LeaseSchema, LoginAPI } from "../../../gen/voltmesh/v1/login_api_pb.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, emitLine, jsonOf, tell, timeText } from "../output.js";
import { parseExpiry } from "../times.js";

interface TokenFlags {
  readonly name?: string;
  readonly expires?: number;
  readonly max?: number;
  readonly read?: string[];
  readonly write?: string[];
  readonly allow?: string[];
  readonly from?: string[];
}

export const fromHelp = "only from this network, such as 10.0.0.0/8, and so never through a relay; repeatable";

export function addTokenCommands(program: CliCommand): void {
  const token = program
    .command("token")
    .description("tokens that are you, for curl or another program; `revoke` ends one");

  token
    .command("create")
    .description("print a token that can do what you can, or less, and ends with your session")
    .option("--name <text>", "what `sessions` shows for it")
    .option("--expires <time>", "how long it lasts (default: 1h)", parseExpiry)
    .option("--max <time>", "how long refreshing can keep it (default: no longer)", parseExpiry)
    .option("--read <path>", "it can only read this, and do what the next two allow; repeatable", each)
    .option("--write <path>", "it can read, change and create there; repeatable", each)
    .option("--allow <action=path>", "it has that one right there, such as encrypt=keys/a; repeatable", each)
    .option("--from <network>", fromHelp, each)
    .clientAction(
      async ({ client, json }, { name, expires, max, read = [], write = [], allow = [], from }: TokenFlags) => {
        if (expires && max && expires > max) throw invalid("--max", "must be no less than --expires");
        const wanted = [
          ...read.map((path) => `read=${path}`),
          ...write.flatMap((path) => [`write=${path}`, `create=${path}`]),
          ...allow,
        ];
        const scopes = [];
        for (const text of wanted) {
          const [, action, path] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
          if (!path)
            throw invalid("--read, --write and --allow", "need a path, and --allow an action with = before it");
          scopes.push({ action, resourceId: await client.resources.idOf(path) });
        }
        const made = await client
          .service(LoginAPI)
          .createToken({ name, ttlSeconds: expires, maxTtlSeconds: max, scopes, networks: from });
        const lease = made.lease as Lease;
        if (json) return emitJson({ token: made.token, ...(jsonOf(LeaseSchema, lease) as object) });
        tell(
          `It works until ${timeText(lease.expires)}, for whoever has it. \`voltmesh revoke ${lease.sessionId}\` ends it.`,
        );
        await emitLine(made.token);
      },
    );

  token
    .command("refresh")
    .description("refresh your own session, and print when it ends; every other command refreshes it too")
    .clientAction(async ({ client, json }) => {
      const lease = (await client.service(LoginAPI).refreshSession({})).lease as Lease;
      await (json
        ? emitJson(jsonOf(LeaseSchema, lease))
        : emit(`${lease.expires ? timeText(lease.expires) : "never"}\n`));
    });
}
