import { invalid, permissionDenied } from "../../base/errors.js";
import { printable } from "../../base/text.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, emitLine, tell } from "./output.js";
import { referenceTo, whoHelp } from "./people.js";
import { parseTime } from "./times.js";

interface CanOptions {
  readonly extra?: string;
  readonly at?: number;
  readonly from?: string;
}

export function addPolicyCommands(program: CliCommand): void {
  program
    .command("can")
    .description("tell whether someone may do something, and what decides that; exits with 1 for no")
    .argument("<who>", `${whoHelp}; or a session's id`)
    .argument("<action>", "such as read, write, create, delete or publish")
    .argument("<path>")
    .option(
      "--extra <text>",
      "for api-call, the privilege; for service-call, the method; for command-invoke, the program",
    )
    .option("--at <time>", "suppose this time", parseTime)
    .option("--from <ip>", "suppose this address (default: the one that they joined from)")
    .clientAction(
      async ({ client, json }, who: string, access: string, path: string, { extra, at = 0, from }: CanOptions) => {
        const question = {
          subject: await referenceTo(client, who),
          resourceId: await client.resources.idOf(path),
          access,
          extra,
        };
        const { permitted, reason, ruleId } = await client
          .service(AdminAPI)
          .explainAccess({ ...question, time: BigInt(at), address: from });
        await (json
          ? emitJson({ permitted, reason, rule_id: ruleId })
          : emitLine(`${permitted ? "yes" : "no"}: ${reason}`));
        process.exitCode = permitted ? 0 : 1;
      },
    );

  program
    .command("request")
    .description("ask a resource's owner for a right; run it again to learn the answer")
    .argument("<resource>", "an id or @alias")
    .argument("[action]", "the right", "read")
    .clientAction(async ({ client, json }, path: string, access: string) => {
      const { decision } = await client
        .service(VoltAPI)
        .requestAccess({ resourceId: await client.resources.idOf(path), access });
      if (decision === PolicyDecision.DENY) throw permissionDenied("the request is denied");
      const answer = decision === PolicyDecision.PERMIT ? "permitted" : "waiting";
      await (json ? emitJson({ decision: answer }) : emit(`${answer}\n`));
    });

  const policy = program.command("policy").description("the node's custom policy, in Cedar");

  policy
    .command("get")
    .description("print the custom policy")
    .clientAction(async ({ client, json }) => {
      const { policy: text } = await client.service(VoltAPI).getPolicy({ customPolicy: true });
      if (json) await emitJson({ policy: text });
      else if (text) await emit(process.stdout.isTTY ? text.split(/\r?\n/).map(printable).join("\n") : text);
      else tell("There is no custom policy.");
    });

  policy
    .command("set")
    .description("replace the custom policy")
    .argument("<file>")
    .clientAction(async ({ client }, file: string) => {
      const { readTextFile } = await import("../../client/json-file.js");
      const customPolicy = await readTextFile(file);
      if (!customPolicy.trim()) throw invalid(file, "is empty; `voltmesh policy clear` removes the policy");
      await client.service(VoltAPI).setPolicy({ customPolicy });
    });

  policy
    .command("clear")
    .description("remove the custom policy")
    .clientAction(async ({ client }) => void (await client.service(VoltAPI).setPolicy({})));
}
