import { stat } from "node:fs/promises";
import { basename, resolve } from "node:path";
import { untilAborted } from "../../base/async/abort.js";
import { Code, failedPrecondition, hasCode, invalid, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import type { FileAddress } from "../../client/files.js";
import { FileSchema } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { CliCommand } from "./command.js";
import { type IfMissingFlag, ifMissingOption, presentAt } from "./if-missing.js";
import { explain, readLocal } from "./local-files.js";
import { emitJson, emitLine, emitResource, jsonOf } from "./output.js";
import { onDisk, takesPaths } from "./remote-path.js";
import { type RetryFlag, retryOption } from "./times.js";
import { report, requireComplete, type TransferContext, withTransferContext } from "./transfer/context.js";
import { LocalSide } from "./transfer/local-side.js";
import { RemoteSide } from "./transfer/remote-side.js";
import { below } from "./transfer/side.js";
import { Transfer, withFile } from "./transfer/transfer.js";

interface PutOptions extends RetryFlag, IfMissingFlag {
  readonly name?: string;
  readonly recursive?: boolean;
  readonly append?: boolean;
}

export function addPutCommand(program: CliCommand): void {
  program
    .command("put")
    .description("store a file, replacing the content of one with its name, and print its id")
    .argument("<file>", "a local file, or - for stdin")
    .argument("[folder]", "where to put it (default: your home)")
    .option("--name <name>", "its name on the node (default: the local one)")
    .option("-r, --recursive", "store a folder with all that it holds, and their modes and times")
    .option("--append", "add to the end of the file, where readers see it grow")
    .addOption(ifMissingOption("file").conflicts(["recursive", "append"]))
    .addOption(retryOption())
    .clientAction(({ client, json }, file: string, folder: string | undefined, options: PutOptions) =>
      put(client, file, folder ?? "", options, json),
    );
}

async function put(
  client: VoltClient,
  file: string,
  folder: string,
  options: PutOptions,
  json: boolean,
): Promise<void> {
  const { recursive, append } = options;
  if (file === "-" && options.name === undefined) throw invalid("--name", "is required to put stdin");
  if (recursive && (append || file === "-")) throw invalid("-r", "cannot go with --append or with stdin");
  const name = options.name ?? basename(recursive && file ? resolve(file) : file);
  if (name.includes("/") || ["", ".", ".."].includes(name))
    throw invalid("the name", 'must not be empty, "." or "..", or contain "/"');
  const [parent, isNewer] = await Promise.all([folderAt(client, folder), takesPaths(client)]);
  const address = { resourceId: parent.resourceId, filePath: below(parent.filePath ?? "", name) };
  if (!isNewer && (recursive || append))
    throw new VoltError(Code.Unimplemented, "this node takes only whole, single files; upgrade it");
  if (options.ifMissing) {
    const path = below(folder, name);
    if ((await onDisk(client, path))?.file.isDirectory === false) return json ? emitJson({ path }) : emitLine(path);
    const present = await presentAt(client, path, Kind.file);
    if (present) return emitResource(present, json);
  }

  await withTransferContext(options, async (context) => {
    const remote = new RemoteSide(client, address, below(folder, name), context);
    if (recursive) {
      const transfer = new Transfer(new LocalSide(file, context.signal), remote, { ...context, checksum: true });
      await transfer.run();
      const id = (await remote.describe()).resourceId;
      await report(transfer.outcome, context, json, { id });
      if (!json) await emitLine(id || remote.nameOf(""));
      return requireComplete(transfer.outcome);
    }
    const write = (target: FileAddress): Promise<void> => send(client, file, target, append, context);
    if (!isNewer) return emitResource(await client.resources.get(await throughResource(client, address, write)), json);
    await write(address);
    context.progress.close();
    const stored = await remote.describe().catch(() => undefined);
    if (stored?.resourceId) await emitResource(await client.resources.get(stored.resourceId), json);
    else if (json) await emitJson(stored ? jsonOf(FileSchema, stored) : {});
    else await emitLine(remote.nameOf(""));
  });
}

async function folderAt(client: VoltClient, path: string): Promise<FileAddress> {
  try {
    return { resourceId: await client.resources.folderId(path) };
  } catch (error) {
    const found = hasCode(error, Code.NotFound) ? await onDisk(client, path) : undefined;
    if (!found) throw error;
    if (!found.file.isDirectory) throw failedPrecondition(`${quote(path)} is not a folder`);
    return found.address;
  }
}

/** A plain file can be resumed. Anything else is read once, as it comes. */
async function send(
  client: VoltClient,
  file: string,
  target: FileAddress,
  append: boolean | undefined,
  context: TransferContext,
): Promise<void> {
  const { signal, progress } = context;
  const stats = file === "-" ? undefined : await stat(file).catch(explain("read", file));
  // Files in /proc and /sys report a meaningless size.
  const size = stats?.isFile() && stats.blocks > 0 && !append ? stats.size : Number.NaN;
  const { onProgress } = progress.meter(size);
  if (file !== "-" || !process.stdin.isTTY) progress.expect([size]);
  if (size > 0) {
    return withFile(new LocalSide(file, signal), { path: "", kind: "file", size }, async (local) => {
      const source = { size: local.item.size, sha256: await local.sha256(), read: local.read };
      await client.files.send(target, source, { ...context, onProgress });
    });
  }
  const content = await readLocal(file);
  async function* counted(): AsyncIterable<Uint8Array> {
    let position = 0;
    for await (const block of content) {
      position += block.length;
      onProgress(position, block.length);
      yield block;
    }
  }
  try {
    // A read of stdin may never return, so the upload alone would not notice the signal.
    await untilAborted<unknown>(signal, client.files[append ? "append" : "upload"](target, counted(), { signal }));
  } finally {
    if (file === "-") process.stdin.destroy();
  }
}

/** For a node that takes no paths: writes to the resource with that name, which is made first. Returns its id. */
async function throughResource(
  client: VoltClient,
  { resourceId: folderId, filePath: name = "" }: FileAddress,
  write: (target: FileAddress) => Promise<void>,
): Promise<string> {
  const api = client.service(VoltAPI);
  const request = { create: true, uniqueName: true, createInParentId: folderId, resource: { name, kind: [Kind.file] } };
  let resourceId: string;
  try {
    resourceId = (await api.saveResource(request)).resource?.id ?? "";
  } catch (error) {
    // Without the right to create, one may still have the right to write what is there.
    const mayExist = hasCode(error, Code.AlreadyExists) || hasCode(error, Code.PermissionDenied);
    const existing = mayExist ? await client.resources.child(folderId, name) : undefined;
    if (!existing) throw error;
    await write({ resourceId: existing.id });
    return existing.id;
  }
  await write({ resourceId }).catch(async (error: unknown) => {
    // An empty file would look like a finished upload. If the node is gone, report the first error.
    await api.deleteResource({ resourceId }, { signal: AbortSignal.timeout(2000) }).catch(() => {});
    throw error;
  });
  return resourceId;
}
