import { fromJson, type JsonValue, ScalarType } from "@bufbuild/protobuf";
import { Option } from "commander";
import { collect } from "../../base/async/collect.js";
import { invalid, quote } from "../../base/errors.js";
import { defaultParameters } from "../../base/parameter-values.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type VoltParameters, VoltParametersSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { AdminAPI, ReadAuditResponseSchema } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { parseCount, splitPair } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, emitList, jsonOf, table, tell, timeText } from "./output.js";
import { didOf } from "./people.js";
import { askSecrets } from "./prompts.js";
import { withClient } from "./session.js";
import { parseTime } from "./times.js";

interface AuditOptions {
  readonly count: number;
  readonly event?: string;
  readonly who?: string;
  readonly since?: number;
}

const shownSettings = [
  "name",
  "description",
  "keyStrategy",
  ...Object.keys(defaultParameters).filter(
    (key) => !["authenticateChallenge", "relayQuota", "fileQuota"].includes(key),
  ),
];

export function addNodeCommands(program: CliCommand): void {
  program
    .command("settings")
    .description("show the node's parameters, or change some; they last across restarts")
    .argument("[name=value...]", "such as approve_on_did=true or grpc_rpc_rate_limit=/VoltAPI/GetResources:600")
    .clientAction(async ({ client, json }, pairs: string[]) => {
      const api = client.service(VoltAPI);
      const changes = Object.fromEntries(pairs.map(splitPair).map(([name, text]) => [name, settingValue(name, text)]));
      const { parameters } = await (pairs.length > 0
        ? api.saveParameters({
            parameters: fromJson(VoltParametersSchema, changes),
            updateMask: Object.keys(changes),
          })
        : api.getParameters({}));
      await (json
        ? emitJson(jsonOf(VoltParametersSchema, parameters as VoltParameters))
        : emit(table(settingRows(parameters as VoltParameters))));
    });

  program
    .command("passphrase")
    .description("set or change the passphrase of the node's key; it asks, or reads a line of stdin for each question")
    .option("--remove", "store the key with no passphrase")
    .action(({ remove = false }: { remove?: boolean }, command: CliCommand) => changePassphrase(command, remove));

  program
    .command("audit")
    .description("print the latest joins, grants, refusals, privileged calls and uses of secrets, oldest first")
    .option("-n, --count <n>", "how many", parseCount, 50)
    .addOption(
      new Option("--event <event>", "only these").choices([
        "join",
        "grant",
        "refusal",
        "privileged",
        "secret",
        "database",
      ]),
    )
    .option("--who <who>", "only what this identity or session did")
    .option("--since <time>", "only from then on, such as 2h or yesterday", parseTime)
    .clientAction(async ({ client, json }, { count, event, who, since }: AuditOptions) => {
      const filter = {
        limit: count,
        event,
        actor: who && (await didOf(client, who)),
        since: BigInt(since ?? 0),
      };
      const entries = (await collect(client.service(AdminAPI).readAudit(filter))).reverse();
      await emitList(ReadAuditResponseSchema, entries, json, (entry) => [
        timeText(entry.time),
        entry.event,
        entry.actorName ? `${entry.actorName} (${entry.actor})` : entry.actor || "-",
        entry.address || "-",
        entry.detail,
      ]);
    });

  program
    .command("shutdown")
    .description("stop the node")
    .clientAction(async ({ client }) => void (await client.service(VoltAPI).shutdown({})));
}

function changePassphrase(command: CliCommand, remove: boolean): Promise<void> {
  const newPrompts = remove ? [] : ["New passphrase: ", "The same again: "];
  let asked: Promise<string[]> | undefined;
  // Ask only once: the present passphrase may be needed to unlock the owner's configuration, before the call.
  const askAll = (): Promise<string[]> => {
    asked ??= askSecrets(["Present passphrase: ", ...newPrompts]);
    return asked;
  };
  async function change(client: VoltClient): Promise<void> {
    const api = client.service(VoltAPI);
    const locked = (await api.getParameters({})).parameters?.keyStrategy === "passphrase";
    const [keyPassphrase, newKeyPassphrase, again] =
      locked || asked ? await askAll() : ["", ...(await askSecrets(newPrompts))];
    if (!remove && (!newKeyPassphrase || newKeyPassphrase !== again))
      throw invalid("the new passphrase", "must be typed the same twice, and not be empty");
    await api.saveParameters({
      keyPassphrase,
      newKeyPassphrase,
      parameters: { keyStrategy: remove ? "file" : "passphrase" },
    });
    tell(
      remove
        ? "The key has no passphrase."
        : "The node will need this passphrase at each start, and so will its owner's commands. Without it, the node is lost.",
    );
  }
  return withClient(command, change, async () => (await askAll())[0]);
}

/** A parameter's value in protobuf's JSON. */
function settingValue(name: string, text: string): JsonValue {
  const field = VoltParametersSchema.fields.find((each) => each.name === name);
  if (!field) throw invalid(quote(name), "is not a parameter; `voltmesh settings` lists them");
  const oneOf = (...words: string[]): string => {
    if (!words.includes(text.toLowerCase())) throw invalid(name, `must be ${words.join(" or ")}`);
    return text.toLowerCase();
  };
  if (field.scalar === ScalarType.BOOL) return oneOf("true", "false") === "true";
  if (field.enum) return `POLICY_DECISION_${oneOf("prompt", "permit", "deny").toUpperCase()}`;
  if (field.fieldKind !== "list") return text;
  const items = text.split(",").filter(Boolean);
  if (!field.message) return items.map((item) => item.trim());
  if (name === "relay_quota") throw invalid(name, "is set with `voltmesh relay limit`");
  if (name === "file_quota") throw invalid(name, "is set with `voltmesh quota`");
  return items.map((item) => {
    const [, method, count] = /^(.+):(\d{1,9})$/.exec(item.trim()) ?? [];
    if (!method) throw invalid(name, "must be like /VoltAPI/GetResources:600, with commas between several");
    return { method_full_name: method, max_requests_per_minute: Number(count) };
  });
}

function settingRows(parameters: VoltParameters): string[][] {
  const rates = parameters.grpcRpcRateLimit.map((rate) => `${rate.methodFullName}:${rate.maxRequestsPerMinute}`).join();
  const values = {
    ...(jsonOf(VoltParametersSchema, parameters) as Record<string, unknown>),
    grpc_rpc_rate_limit: rates,
  } as Record<string, unknown>;
  const fields = VoltParametersSchema.fields.filter(({ localName }) => shownSettings.includes(localName));
  return fields.map(({ name, enum: isEnum }) => [
    name,
    isEnum ? String(values[name]).replace("POLICY_DECISION_", "").toLowerCase() : String(values[name]),
  ]);
}
