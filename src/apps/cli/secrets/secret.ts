import { isUtf8 } from "node:buffer";
import { Code, failedPrecondition, hasCode, invalid, quote } from "../../../base/errors.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Secret, SecretAPI, SecretSchema } from "../../../gen/voltmesh/v1/secret_api_pb.js";
import { parseCount, parseWhole } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { type IfMissingFlag, ifMissingOption } from "../if-missing.js";
import { emit, emitJson, emitLine, emitLines, emitList, jsonOf, tell, timeText } from "../output.js";
import { askSecret } from "../prompts.js";
import { withClient } from "../session.js";
import { readStdin } from "../stdin.js";
import { addDistributeCommand } from "./distribute.js";

interface PutFlags extends IfMissingFlag {
  readonly ifVersion?: number;
  readonly empty?: boolean;
}

/** Prints the bytes unchanged, except that on a terminal control characters are escaped. */
export function emitValue(value: Uint8Array): Promise<void> {
  return process.stdout.isTTY ? emitLines(Buffer.from(value).toString().replace(/\n$/, "")) : emit(value);
}

export function addSecretCommands(program: CliCommand): void {
  const secret = program
    .command("secret")
    .description("keep small values encrypted, with versions; each read is audited");

  secret
    .command("put")
    .description("store stdin as a secret's new version, and print its id; it makes missing folders")
    .argument("<path>")
    .allowExcessArguments()
    .option("--if-version <n>", "only if that is the latest; 0 for a secret that must be new", parseWhole)
    .option("--empty", "accept a value of no bytes")
    .addOption(ifMissingOption("secret").conflicts("ifVersion"))
    .action((path: string, { ifVersion, ifMissing, empty }: PutFlags, command: CliCommand) =>
      withClient(command, async (client, json) => {
        if (command.args.length > 1)
          throw invalid("the value", "must come on stdin, since other users can see arguments");
        if (path.endsWith("/")) throw invalid(quote(path), "must end in the secret's name");
        const value = process.stdin.isTTY ? Buffer.from(await askSecret("Value: ")) : await readStdin();
        // Most likely the command before the pipe has failed.
        if (value.length === 0 && !empty) throw invalid("the value", "is empty; --empty stores that");
        const saved = await client.secrets
          .put(path, value, { ifVersion: ifMissing ? 0 : ifVersion })
          .catch((error: unknown) => {
            if (!ifMissing || !hasCode(error, Code.Aborted)) throw error;
          });
        if (!saved) {
          const present = (await client.secrets.list(path))[0] as Secret;
          return json ? emitJson(jsonOf(SecretSchema, present)) : emitLine(present.resourceId);
        }
        if (json) return emitJson(jsonOf(SecretSchema, saved));
        const isLine = /^[ -~]+\r?\n$/.test(value.toString("latin1"));
        tell(`Stored version ${saved.version}.${isLine ? " It ends in a line break; `printf %s` sends none." : ""}`);
        await emitLine(saved.resourceId);
      }),
    );

  secret
    .command("get")
    .description("print a secret's value")
    .argument("<path>")
    .option("--at <version>", "an earlier version", parseCount)
    .clientAction(async ({ client, json }, path: string, { at }: { at?: number }) => {
      const resourceId = await client.resources.idOf(path);
      const { value, version } = await client.service(SecretAPI).getSecret({ resourceId, version: at });
      const bytes = Buffer.from(value);
      await (json
        ? emitJson({
            version,
            ...(isUtf8(bytes) ? { text: bytes.toString() } : { base64: bytes.toString("base64") }),
          })
        : emitValue(value));
    });

  secret
    .command("ls")
    .description("list the secrets in and below a folder, with their versions and no values")
    .argument("[path]", "(default: your home)")
    .clientAction(async ({ client, json }, path: string | undefined) =>
      emitList(
        SecretSchema,
        await client.secrets.list(path),
        json,
        ({ resourceId, oldestVersion, version, modified, path: below }) => [
          resourceId,
          oldestVersion === version ? `v${version}` : `v${oldestVersion}-${version}`,
          timeText(modified),
          below || (path ?? ""),
        ],
      ),
    );

  secret
    .command("rm")
    .description("delete secrets, with all their versions")
    .argument("<path...>")
    .clientAction(async ({ client, json }, paths: string[]) => {
      for (const path of paths) {
        const { id: resourceId, kind } = await client.resources.get(path);
        if (!hasKind(kind, Kind.secret))
          throw failedPrecondition(`${quote(path)} is not a secret; \`voltmesh rm\` deletes anything`);
        await client.service(VoltAPI).deleteResource({ resourceId });
        if (json) await emitJson({ deleted: resourceId });
      }
    });

  addDistributeCommand(secret);
}
