import { Code, hasCode, invalid, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind, labelOf } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Resource, ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CliCommand } from "./command.js";
import { createAt, type IfMissingFlag, ifMissingOption } from "./if-missing.js";
import { parentIn } from "./move-copy.js";
import { creationAt, splitPath } from "./new-resource.js";
import { listLinked, makeOnDisk, removeOnDisk } from "./on-disk.js";
import { emitJson, emitList, emitResource } from "./output.js";
import { onDisk } from "./remote-path.js";
import { reword } from "./reword.js";

interface MkdirFlags extends IfMissingFlag {
  readonly parents?: boolean;
  readonly alias?: string;
}

export function addResourceCommands(program: CliCommand): void {
  program
    .command("ls")
    .description("list a folder")
    .argument("[path]", "the folder (default: your home)")
    .option("--shared", "list instead all that you may read and do not own")
    .clientAction(async ({ client, json }, path: string | undefined, { shared }: { shared?: boolean }) => {
      if (shared && path !== undefined) throw invalid("--shared", "takes no path");
      if (path && (await listLinked(client, path, json))) return;
      const found = shared ? await sharedWith(client) : await listing(client, path ?? "");
      await emitList(ResourceSchema, found, json, resourceRow);
    });

  program
    .command("mkdir")
    .description("make a folder, and print its id")
    .argument("<path>")
    .option("-p, --parents", "make the folders above it too, and accept one that exists")
    .option("--alias <name>", "let @name stand for it")
    .addOption(ifMissingOption("folder"))
    .clientAction(async ({ client, json }, path: string, { parents, alias, ifMissing }: MkdirFlags) => {
      const onDiskAlready = ifMissing && (await onDisk(client, path))?.file.isDirectory;
      if (alias === undefined && (await makeOnDisk(client, path, Boolean(parents || onDiskAlready), json))) return;
      const noParent = reword(Code.NotFound, `there is no ${quote(splitPath(path).folder)}; -p makes it too`);
      const made = await createAt(client, { path, kind: Kind.folder, ifMissing }, async () => ({
        resource: await (parents ? ensureFolder(client, path, alias) : makeFolder(client, path, alias).catch(noParent)),
      }));
      await emitResource(made, json);
    });

  program
    .command("rm")
    .description("delete resources; one that is linked elsewhere and named by its path only leaves that folder")
    .argument("<path...>")
    .option("-r, --recursive", "also delete all that is inside")
    .clientAction(async ({ client, json }, paths: string[], { recursive }: { recursive?: boolean }) => {
      for (const path of paths) {
        if (await removeOnDisk(client, path, recursive ?? false)) {
          if (json) await emitJson({ deleted: path });
          continue;
        }
        const resourceId = await client.resources.idOf(path);
        // An unset shell variable must not delete someone's home folder and sessions.
        if (resourceId === client.identityId || resourceId === client.homeId)
          throw invalid(quote(path), "is your home folder, which rm does not delete");
        await client
          .service(VoltAPI)
          .deleteResource({ resourceId, recursive, parentId: await parentIn(client, path, resourceId) })
          .catch(reword(Code.FailedPrecondition, `${quote(path)} is not empty; -r deletes all that it holds`));
        if (json) await emitJson({ deleted: resourceId });
      }
    });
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

function resourceRow({ id, kind, size, contentHash, name, alias, store }: Resource): string[] {
  const names = [name, ...alias.map((text) => `@${text}`), ...(store ? [`-> ${store}`] : [])];
  return [id, labelOf(kind), contentHash || size > 0n ? String(size) : "-", names.join("  ")];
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
    const existing = hasCode(error, Code.AlreadyExists) && (await client.resources.child(parentId, name));
    if (!existing) throw error;
    if (!hasKind(existing.kind, Kind.folder))
      throw new VoltError(Code.AlreadyExists, `${quote(path)} exists, and is not a folder`);
    if (alias === undefined || existing.alias.includes(alias)) return existing;
    const resource = { id: existing.id, alias: [...existing.alias, alias] };
    return (await client.service(VoltAPI).saveResource({ resource })).resource as Resource;
  }
}
