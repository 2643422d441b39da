import { Code, failedPrecondition, hasCode, invalid, quote, VoltError } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import type { FileAddress } from "../../client/files.js";
import { FileAPI } from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { parseBytes } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { localTarget, statIfPresent, writeLocal } from "./local-files.js";
import { emit, emitJson, tell } from "./output.js";
import { addressOf } from "./remote-path.js";
import { pathsInUse, withClient } from "./session.js";
import { type RetryFlag, retryOption } from "./times.js";
import { report, requireComplete, type TransferContext, withTransferContext } from "./transfer/context.js";
import { LocalSide } from "./transfer/local-side.js";
import { itemOf, RemoteSide } from "./transfer/remote-side.js";
import { Transfer, withFile } from "./transfer/transfer.js";

interface GetOptions extends RetryFlag {
  readonly recursive?: boolean;
  readonly inUse?: readonly string[];
}

interface CatOptions extends RetryFlag {
  readonly offset?: number;
  readonly last?: number;
  readonly length?: number;
  readonly follow?: boolean;
}

/** A node from before GetFile describes no `file`. */
interface Found {
  readonly address: FileAddress;
  readonly id: string;
  readonly name: string;
  readonly file: File | undefined;
}

export function addGetCommands(program: CliCommand): void {
  program
    .command("get")
    .description("fetch a file")
    .argument("<path>")
    .argument("[local]", "a local file or folder, or - for stdout (default: this folder)")
    .option("-r, --recursive", "fetch a folder with all that it holds, and their modes and times")
    .addOption(retryOption())
    .action((path: string, local: string | undefined, options: GetOptions, command: CliCommand) =>
      withClient(command, (client, json, file) =>
        get(client, path, local ?? ".", { ...options, inUse: pathsInUse(file) }, json),
      ),
    );

  program
    .command("cat")
    .description("print files, or a part of each")
    .argument("<path...>")
    .option("--offset <bytes>", "start this far in, such as 10M", parseBytes)
    .option("--last <bytes>", "start this far before the end", parseBytes)
    .option("--length <bytes>", "print at most this much", parseBytes)
    .option("-f, --follow", "go on with whatever is appended, until Ctrl-C")
    .addOption(retryOption())
    .clientAction(async ({ client }, paths: string[], options: CatOptions) => {
      const { last, length, follow } = options;
      if (follow && paths.length > 1) throw invalid("--follow", "takes one file");
      if (last !== undefined && options.offset !== undefined) throw invalid("--last", "cannot go with --offset");
      for (const path of paths) {
        const { address, file } = await find(client, path);
        if (!follow) await requireContent(client, path, address, file);
        const offset = last === undefined ? options.offset : Math.max(0, Number(file?.size ?? 0) - last);
        await print(client, address, options, { offset, length, follow });
      }
    });
}

async function get(client: VoltClient, path: string, local: string, options: GetOptions, json: boolean): Promise<void> {
  const { recursive } = options;
  const { address, id, name, file } = await find(client, path);
  if (recursive && local === "-") throw invalid("-r", "cannot write to stdout");
  if (recursive && !file) throw new VoltError(Code.Unimplemented, "this node sends only single files; upgrade it");
  if (!recursive) await requireContent(client, path, address, file);
  if (local === "-") return print(client, address, options, {});
  const target = await localTarget(local, name, path.replace(/\/+$/, "").split("/").at(-1) === name);

  await withTransferContext(options, async (context) => {
    const remote = new RemoteSide(client, address, path, context);
    const here = new LocalSide(target, context.signal, options);
    if (recursive) {
      const transfer = new Transfer(remote, here, { ...context, checksum: true });
      await transfer.run();
      await report(transfer.outcome, context, json, { id, path: target });
      return requireComplete(transfer.outcome);
    }
    const old = await statIfPresent(target);
    if (!file?.tag || (old && !old.isFile())) await writeLocal(target, client.files.download(address, context));
    else await fetchFile(remote, here, file, old && old.mode & 0o777, context);
    context.progress.close();
    if (json) await emitJson({ id, path: target });
    else tell(`Saved ${target}`);
  });
}

/** Like cp, it keeps an existing file's mode, and sets its time to now. */
function fetchFile(
  from: RemoteSide,
  to: LocalSide,
  file: File,
  oldMode: number | undefined,
  { progress }: TransferContext,
): Promise<void> {
  const item = itemOf("", file);
  progress.expect([item.size]);
  const { onProgress } = progress.meter(item.size);
  return withFile(from, item, (open) => to.write(open, oldMode !== undefined, onProgress, { mode: oldMode }));
}

async function print(
  client: VoltClient,
  address: FileAddress,
  flags: RetryFlag,
  range: Pick<CatOptions, "offset" | "length" | "follow">,
): Promise<void> {
  await withTransferContext(flags, async (context) => {
    try {
      for await (const block of client.files.download(address, { ...context, ...range })) await emit(block);
    } catch (error) {
      if (!range.follow || !context.signal.aborted) throw error;
    }
  });
}

async function find(client: VoltClient, path: string): Promise<Found> {
  const address = await addressOf(client, path);
  try {
    const file = (await client.service(FileAPI).getFile(address)).file as File;
    return { address, id: file.resourceId, name: file.fileName, file };
  } catch (error) {
    if (!hasCode(error, Code.Unimplemented)) throw error;
    const { id, name } = await client.resources.get(address.resourceId);
    return { address, id, name, file: undefined };
  }
}

async function requireContent(
  client: VoltClient,
  path: string,
  address: FileAddress,
  file: File | undefined,
): Promise<void> {
  const refuse = (why: string): VoltError => failedPrecondition(`${quote(path)} ${why}`);
  if (file?.isDirectory) throw refuse("is not a file; get -r fetches a folder");
  if (file?.linkTarget) throw refuse(`is not a file, but a symbolic link to ${quote(file.linkTarget)}`);
  if (file?.tag || address.filePath) return;
  const { kind, contentHash } = await client.resources.get(address.resourceId);
  if (hasKind(kind, Kind.file) && !contentHash) throw refuse("has no content: no upload to it has finished");
}
