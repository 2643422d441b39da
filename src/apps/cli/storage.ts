import { isAbsolute, resolve } from "node:path";
import { invalid } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { bytesText } from "../../base/text.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { FileQuotaSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { FolderAPI, GetUsageResponseSchema } from "../../gen/voltmesh/v1/folder_api_pb.js";
import { parseBytes } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { createAt, type IfMissingFlag, ifMissingOption } from "./if-missing.js";
import { creationAt } from "./new-resource.js";
import { emit, emitJson, emitList, emitResource, jsonOf, table, tell } from "./output.js";
import { didOf, whoHelp } from "./people.js";
import { isOwnersFile } from "./session.js";

interface QuotaOptions {
  readonly set?: number | "none";
  readonly clear?: boolean;
  readonly list?: boolean;
}

interface LinkFlags extends IfMissingFlag {
  readonly mirror?: boolean;
  readonly alias?: string;
}

export function addStorageCommands(program: CliCommand): void {
  program
    .command("link")
    .description("show a folder of the node's disk at a path, and print its id; rm unlinks it, and deletes no file")
    .argument("<path>")
    .argument("<disk-folder>", "on the node's machine")
    .option("--mirror", "keep a resource for each entry, which can be searched, watched and shared by itself")
    .option("--alias <name>", "let @name stand for it")
    .addOption(ifMissingOption("link"))
    .clientAction(
      async ({ client, json, file }, path: string, folder: string, { mirror, alias, ifMissing }: LinkFlags) => {
        // A relative path makes sense only on the node's own machine.
        const store = folder && !isAbsolute(folder) && isOwnersFile(file) ? resolve(folder) : folder;
        const kind = mirror ? Kind.mirroredFolder : Kind.linkedFolder;
        const made = await createAt(client, { path, kind, ifMissing }, async () => {
          const creation = await creationAt(client, path, Kind.folder, alias);
          const request = { ...creation, resource: { ...creation.resource, store } };
          return client.service(VoltAPI)[mirror ? "saveMirroredLink" : "saveSymbolicLink"](request);
        });
        if (ifMissing && made.store !== resolve(store)) tell(`${path} is linked to ${made.store}.`);
        await emitResource(made, json);
      },
    );

  program
    .command("quota")
    .description("show how much data someone owns, or limit it")
    .argument("[who]", `${whoHelp} (default: you; with --set or --clear, each guest)`)
    .option("--set <size>", 'such as 500M or 20G, or "none" for no limit', (text) =>
      text === "none" ? text : parseBytes(text),
    )
    .option("--clear", "remove the entry, so that the one for each guest applies")
    .option("--list", "list the entries")
    .clientAction(async ({ client, json }, who: string | undefined, { set, clear, list }: QuotaOptions) => {
      if ([set !== undefined, clear, list].filter(Boolean).length > 1)
        throw invalid("only one", "of --set, --clear and --list can be given");
      const identityDid = who === undefined ? "" : await didOf(client, who);
      if (set === undefined && !clear && !list) return showUsage(client, identityDid, json);
      const api = client.service(VoltAPI);
      let { parameters } = await api.getParameters({});
      if (!list) {
        const others = parameters?.fileQuota.filter((quota) => quota.identityDid !== identityDid) ?? [];
        const entry = { identityDid, maxBytes: typeof set === "number" ? BigInt(set) : undefined };
        const fileQuota = clear ? others : [...others, entry];
        ({ parameters } = await api.saveParameters({ parameters: { fileQuota }, updateMask: ["file_quota"] }));
      }
      await emitList(FileQuotaSchema, parameters?.fileQuota ?? [], json, (quota) => [
        quota.identityDid || "each guest",
        limitText(quota.maxBytes),
      ]);
    });
}

async function showUsage(client: VoltClient, identityDid: string, json: boolean): Promise<void> {
  const usage = await client.service(FolderAPI).getUsage({ identityDid });
  if (json) return emitJson(jsonOf(GetUsageResponseSchema, usage));
  const rows = [
    ["used", bytesText(usage.usedBytes)],
    ["unfinished uploads", bytesText(usage.unfinishedBytes)],
    ["quota", limitText(usage.maxBytes)],
    ["all content encrypted", usage.allEncrypted ? "yes" : "no"],
  ];
  await emit(table(rows));
}

function limitText(maxBytes: bigint | undefined): string {
  return maxBytes === undefined ? "none" : bytesText(maxBytes);
}
