import type { MessageInitShape } from "@bufbuild/protobuf";
import { Code, hasCode, invalid, quote, unlessForbidden, VoltError } from "../../base/errors.js";
import { isAliasOrDid } from "../../base/references.js";
import type { VoltClient } from "../../client/client.js";
import { CopyResourceMode, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type ChangeSchema, TreeAPI } from "../../gen/voltmesh/v1/tree_api_pb.js";
import type { CliCommand } from "./command.js";
import { splitPath } from "./new-resource.js";
import { copyOnDisk } from "./on-disk.js";
import { emitResource } from "./output.js";

export function addMoveCopyCommands(program: CliCommand): void {
  program
    .command("mv")
    .description("move a resource into a folder, or to a new name")
    .argument("<path>")
    .argument("<to>", "a folder, or a new path")
    .clientAction(async ({ client, json }, path: string, to: string) => {
      if (await copyOnDisk(client, path, to, { moves: true, recursive: true, json })) return;
      const source = await client.resources.get(path);
      const { folderId, name } = await destination(client, to, source.name);
      const fromResourceId = await parentIn(client, path, source.id);
      const stays = fromResourceId ? fromResourceId === folderId : await isIn(client, source.id, folderId);
      const changes: MessageInitShape<typeof ChangeSchema>[] = [];
      if (!stays)
        changes.push({
          change: { case: "move", value: { resourceId: source.id, fromResourceId, toResourceId: folderId } },
        });
      if (name !== source.name)
        changes.push({ change: { case: "save", value: { resource: { id: source.id, name } } } });
      const { resources } = await client.service(TreeAPI).applyChanges({ changes }).catch(withoutIndex);
      await emitResource(resources.findLast(({ id }) => id) ?? source, json);
    });

  program
    .command("cp")
    .description("copy a resource within the node, at no cost in space, and print the copy's id")
    .argument("<path>")
    .argument("<to>", "a folder, or a new path")
    .option("-r, --recursive", "also copy all that is inside")
    .clientAction(async ({ client, json }, path: string, to: string, { recursive }: { recursive?: boolean }) => {
      if (await copyOnDisk(client, path, to, { moves: false, recursive: recursive ?? false, json })) return;
      const api = client.service(VoltAPI);
      const source = await client.resources.get(path);
      if (
        !recursive &&
        (await api.getResourceDescendants({ resourceId: source.id, depth: 1, pageSize: 1 })).descendant.length > 0
      ) {
        throw invalid(quote(path), "is not empty; -r copies all that it holds");
      }
      const { folderId, name } = await destination(client, to, source.name);
      let { resource } = await api.copyResource({
        resourceId: source.id,
        toResourceId: folderId,
        mode: CopyResourceMode.COPY,
        recursive,
      });
      if (name !== source.name) ({ resource } = await api.saveResource({ resource: { id: resource?.id, name } }));
      await emitResource(resource as Resource, json);
    });

  program
    .command("ln")
    .description("put a resource in another folder as well, whose shares then apply to it too")
    .argument("<path>")
    .argument("<folder>")
    .clientAction(async ({ client, json }, path: string, folder: string) => {
      const source = await client.resources.get(path);
      const folderId = await client.resources.folderId(folder);
      await requireFree(client, folderId, source.name);
      const { resource } = await client
        .service(VoltAPI)
        .copyResource({ resourceId: source.id, toResourceId: folderId, mode: CopyResourceMode.LINK });
      await emitResource(resource as Resource, json);
    });
}

/** The folder through which a path reaches its resource, if it does so by name. */
export async function parentIn(client: VoltClient, path: string, resourceId: string): Promise<string | undefined> {
  const trimmed = path.replace(/(\/\.?)+$/, "");
  if (!trimmed.includes("/") && (isAliasOrDid(trimmed) || [resourceId, "", "."].includes(trimmed))) return undefined;
  return client.resources.idOf(splitPath(trimmed).folder);
}

async function isIn(client: VoltClient, resourceId: string, folderId: string): Promise<boolean> {
  const { ancestor } = await client.service(VoltAPI).getResourceAncestors({ resourceId, depth: 1 });
  return ancestor.some(({ id }) => id === folderId);
}

/** An existing folder keeps the name. Anything else is the new path, which must be free. */
async function destination(
  client: VoltClient,
  to: string,
  sourceName: string,
): Promise<{ folderId: string; name: string }> {
  const existing = await client.resources.idOf(to).catch((error: unknown) => {
    if (!hasCode(error, Code.NotFound) || to.endsWith("/")) throw error;
  });
  const { folder, name } = existing ? { folder: to, name: sourceName } : splitPath(to);
  const folderId = await client.resources.folderId(folder).catch((error: unknown) => {
    throw existing && hasCode(error, Code.FailedPrecondition)
      ? new VoltError(Code.AlreadyExists, `${quote(to)} exists, and is not a folder`)
      : error;
  });
  await requireFree(client, folderId, name);
  return { folderId, name };
}

/** The API lets siblings share a name, but a path could then reach neither. */
async function requireFree(client: VoltClient, folderId: string, name: string): Promise<void> {
  const taken = await client.resources.child(folderId, name).catch(unlessForbidden);
  if (taken) throw new VoltError(Code.AlreadyExists, `that folder already has a ${quote(name)}`);
}

function withoutIndex(error: unknown): never {
  throw error instanceof VoltError ? new VoltError(error.code, error.message.replace(/^changes\[\d+\]: /, "")) : error;
}
