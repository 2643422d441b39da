import { basename } from "node:path";
import type { Command } from "commander";
import type { VoltClient } from "../client/client.js";
import { Code, hasCode, invalid, quote, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { hasKind, Kind } from "../kinds.js";
import { untilAborted } from "../rpc/abort.js";
import { localTarget, readLocal, writeLocal } from "./local-files.js";
import { emit, emitJson, emitResource, tell } from "./output.js";
import { withClient } from "./session.js";

export function addFileCommands(program: Command): void {
  program
    .command("put")
    .description("store a file, replacing the content of one with its name, and print its id")
    .argument("<file>", "a local file, or - for stdin")
    .argument("[folder]", "where to put it (default: your home)")
    .option("--name <name>", "its name on the node (default: the local one)")
    .action((file: string, folder: string | undefined, options: { name?: string }, command: Command) =>
      withClient(command, async (client, json) => {
        if (file === "-" && options.name === undefined) throw invalid("--name", "is required to put stdin");
        const name = options.name ?? basename(file);
        if (name.includes("/") || ["", ".", ".."].includes(name))
          throw invalid("the name", 'must not be empty, "." or "..", or contain "/"');
        const folderId = await client.resources.folderId(folder ?? "");
        const content = await readLocal(file);
        await emitResource(await put(client, folderId, name, content), json);
      }),
    );

  program
    .command("get")
    .description("fetch a file")
    .argument("<path>")
    .argument("[local]", "a local file or folder, or - for stdout (default: this folder)")
    .action((path: string, local: string | undefined, _options, command: Command) =>
      withClient(command, async (client, json) => {
        const { id, name, kind, contentHash } = await client.resources.get(path);
        if (hasKind(kind, Kind.file) && !contentHash) {
          throw new VoltError(Code.FailedPrecondition, `${quote(path)} has no content: no upload to it has finished`);
        }
        if (local === "-") {
          for await (const block of client.files.download(id)) await emit(block);
          return;
        }
        const target = await localTarget(local ?? ".", name, path.split("/").at(-1) === name);
        await writeLocal(target, client.files.download(id, { signal: interruption() }));
        if (json) await emitJson({ id, path: target });
        else tell(`Saved ${target}`);
      }),
    );
}

async function put(
  client: VoltClient,
  folderId: string,
  name: string,
  content: AsyncIterable<Uint8Array>,
): Promise<Resource> {
  const api = client.service(VoltAPI);
  const { resourceId, created } = await findOrCreate(client, folderId, name);
  const signal = interruption();
  try {
    // A read of stdin may never return, so the upload alone would not notice the signal.
    await untilAborted(signal, client.files.upload(resourceId, content, { signal }));
  } catch (error) {
    // An empty file would pass for the upload. If the node is gone, the first error is the one to tell.
    if (created) await api.deleteResource({ resourceId }, { signal: AbortSignal.timeout(2000) }).catch(() => {});
    throw error;
  } finally {
    if (content === process.stdin) process.stdin.destroy();
  }
  return (await api.getResource({ resourceId })).resource as Resource;
}

async function findOrCreate(
  client: VoltClient,
  folderId: string,
  name: string,
): Promise<{ resourceId: string; created: boolean }> {
  try {
    const request = {
      create: true,
      uniqueName: true,
      createInParentId: folderId,
      resource: { name, kind: [Kind.file] },
    };
    return { resourceId: (await client.service(VoltAPI).saveResource(request)).resource?.id ?? "", created: true };
  } catch (error) {
    // Without the right to create, one may still have the right to write what is there.
    const mayExist = hasCode(error, Code.AlreadyExists) || hasCode(error, Code.PermissionDenied);
    const existing = mayExist ? await client.resources.child(folderId, name) : undefined;
    if (!existing) throw error;
    return { resourceId: existing.id, created: false };
  }
}

/** Turns the first Ctrl-C into an error, so that what is half done is cleared away. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.once(signal, () => controller.abort(new VoltError(Code.Cancelled, "interrupted")));
  return controller.signal;
}
