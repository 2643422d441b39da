import type { Command } from "commander";
import type { VoltClient } from "../client/client.js";
import { Code, hasCode, invalid, quote, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { hasKind, Kind } from "../kinds.js";
import { emit, emitJson, emitResource, printable, resourceJson } from "./output.js";
import { creationAt, splitPath } from "./place.js";
import { reword } from "./reword.js";
import { withClient } from "./session.js";

/** The most telling first. */
const shownKinds = [Kind.identity, Kind.synapse, Kind.syncDatabase, Kind.wire, Kind.folder, Kind.file];

export function addResourceCommands(program: Command): void {
  program
    .command("ls")
    .description("list a folder")
    .argument("[path]", "the folder (default: your home)")
    .option("--shared", "list instead all that you may read and do not own")
    .action((path: string | undefined, { shared }: { shared?: boolean }, command: Command) =>
      withClient(command, async (client, json) => {
        if (shared && path !== undefined) throw invalid("--shared", "takes no path");
        const found = shared ? await sharedWith(client) : await listing(client, path ?? "");
        await (json ? emitJson(found.map(resourceJson)) : emit(table(found)));
      }),
    );

  program
    .command("mkdir")
    .description("make a folder, and print its id")
    .argument("<path>")
    .option("-p, --parents", "make the folders above it too, and accept one that exists")
    .option("--alias <name>", "let @name stand for it")
    .action((path: string, { parents, alias }: { parents?: boolean; alias?: string }, command: Command) =>
      withClient(command, async (client, json) => {
        await emitResource(
          await (parents
            ? ensureFolder(client, path, alias)
            : makeFolder(client, path, alias).catch(
                reword(Code.NotFound, `there is no ${quote(splitPath(path).folder)}; -p makes it too`),
              )),
          json,
        );
      }),
    );

  program
    .command("rm")
    .description("delete resources")
    .argument("<path...>")
    .option("-r, --recursive", "also delete all that is inside")
    .action((paths: string[], { recursive }: { recursive?: boolean }, command: Command) =>
      withClient(command, async (client, json) => {
        for (const path of paths) {
          const resourceId = await client.resources.idOf(path);
          // An unset shell variable must not cost someone their home and their sessions.
          if (resourceId === client.identityId)
            throw invalid(quote(path), "is your home folder, which rm does not delete");
          await client
            .service(VoltAPI)
            .deleteResource({ resourceId, recursive })
            .catch(reword(Code.FailedPrecondition, `${quote(path)} is not empty; -r deletes all that it holds`));
          if (json) await emitJson({ deleted: resourceId });
        }
      }),
    );
}

async function listing(client: VoltClient, path: string): Promise<Resource[]> {
  const id = await client.resources.idOf(path);
  const children = await client.resources.children(id);
  if (children.length > 0 || id === client.nodeId) return children;
  const resource = await client.resources.get(path);
  return hasKind(resource.kind, Kind.folder) ? [] : [resource];
}

async function sharedWith(client: VoltClient): Promise<Resource[]> {
  const { resource } = await client.service(VoltAPI).getResources({ name: ["*"] });
  return resource.filter(({ owner }) => owner !== client.identityId);
}

function table(resources: readonly Resource[]): string {
  const rows = resources.map(({ id, kind, size, contentHash, name, alias }) => ({
    id: printable(id),
    kind: shownKinds.find((shown) => hasKind(kind, shown))?.replace("volt:", "") ?? "other",
    size: contentHash ? String(size) : "-",
    name: printable([name, ...alias.map((text) => `@${text}`)].join("  ")),
  }));
  const width = (column: "id" | "kind" | "size"): number =>
    rows.reduce((most, row) => Math.max(most, row[column].length), 0);
  const [idWidth, kindWidth, sizeWidth] = [width("id"), width("kind"), width("size")];
  return rows
    .map(
      (row) =>
        `${row.id.padEnd(idWidth)}  ${row.kind.padEnd(kindWidth)}  ${row.size.padStart(sizeWidth)}  ${row.name}\n`,
    )
    .join("");
}

async function makeFolder(client: VoltClient, path: string, alias?: string): Promise<Resource> {
  return (await client.service(VoltAPI).saveResource(await creationAt(client, path, Kind.folder, alias)))
    .resource as Resource;
}

async function ensureFolder(client: VoltClient, path: string, alias?: string): Promise<Resource> {
  const { folder, name } = splitPath(path);
  const parentId = await client.resources.idOf(folder).catch(async (error: unknown) => {
    if (!hasCode(error, Code.NotFound)) throw error;
    return (await ensureFolder(client, folder)).id;
  });
  try {
    return await makeFolder(client, path, alias);
  } catch (error) {
    const existing =
      hasCode(error, Code.AlreadyExists) && alias === undefined && (await client.resources.child(parentId, name));
    if (!existing) throw error;
    if (!hasKind(existing.kind, Kind.folder))
      throw new VoltError(Code.AlreadyExists, `${quote(path)} exists, and is not a folder`);
    return existing;
  }
}
