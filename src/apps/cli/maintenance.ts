import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import { Option } from "commander";
import { Code, invalid, notFound, quote, systemCode, VoltError } from "../../base/errors.js";
import { replaceFile } from "../../base/fs/disk.js";
import { bytesText } from "../../base/text.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import type { BackupContents } from "../../server/index.js";
import { addCheckCommand } from "./check.js";
import type { CliCommand } from "./command.js";
import { emit, emitJson, shellWord, tell, timeText } from "./output.js";
import { type CommonOptions, defaultDataDir, withClient } from "./session.js";
import { stopSignal } from "./signals.js";

interface FolderOptions extends CommonOptions {
  readonly data: string;
}

export function addMaintenanceCommands(program: CliCommand): void {
  const dataOption = (description: string): Option =>
    new Option("--data <dir>", description).default(process.env.VOLTMESH_DATA || defaultDataDir);
  program
    .command("backup")
    .description("save all of a running node, as it is at one moment, in one file; it holds the node's key")
    .argument("<file>", "- for stdout")
    .action((path: string, _options, command: CliCommand) => backUp(path, command));
  program
    .command("restore")
    .description("make a node's folder from a backup")
    .argument("<file>", "- for stdin")
    .addOption(dataOption("the folder, which must be new or empty"))
    .action((path: string, _options, command: CliCommand) => restore(path, command.optsWithGlobals<FolderOptions>()));
  addCheckCommand(program, dataOption("the node's folder"));
}

function backUp(path: string, command: CliCommand): Promise<void> {
  if (path === "-" && process.stdout.isTTY)
    throw invalid("a backup", "is not for a terminal; name a file, or use a pipe");
  return withClient(command, async (client, json) => {
    const { BackupContents, readArchive } = await import("../../server/index.js");
    const contents = new BackupContents();
    const stopping = new AbortController();
    void stopSignal().then(() => stopping.abort(new VoltError(Code.Cancelled, "the backup was stopped")));
    /** The blocks, which end with an error unless they make a whole archive. */
    async function* checked(): AsyncIterable<Uint8Array> {
      const arrived: Uint8Array[] = [];
      async function* blocks(): AsyncIterable<Uint8Array> {
        for await (const { block } of client.service(AdminAPI).backUp({}, { signal: stopping.signal })) {
          arrived.push(block);
          yield block;
        }
      }
      for await (const entry of readArchive(blocks())) {
        contents.add(entry);
        if (arrived.length > 0) yield* arrived.splice(0);
      }
      yield* arrived;
    }
    if (path === "-") await pipe(checked());
    else await save(path, checked(), contents);
    const where = path === "-" ? "" : `, so this backup is in ${quote(incompletePath(path))}`;
    await report(contents, json && path !== "-", "Saved", where);
  });
}

async function pipe(blocks: AsyncIterable<Uint8Array>): Promise<void> {
  // Before the listener that ends the process.
  process.stdout.prependListener("error", (error) => {
    if (systemCode(error) === "EPIPE") tell("voltmesh: the backup is cut short, since its reader closed the pipe");
    process.exitCode = 1;
  });
  for await (const block of blocks) await emit(block);
}

const incompletePath = (path: string): string => `${path}.incomplete`;

/** An earlier backup there stays unless this one is whole, and lacks no content. */
async function save(path: string, blocks: AsyncIterable<Uint8Array>, contents: BackupContents): Promise<void> {
  const finalPath = (): Promise<string> => replaceable(contents.missing.length > 0 ? incompletePath(path) : path);
  await replaceFile(await replaceable(path), blocks, 0o600, finalPath).catch((error: unknown) => {
    throw systemCode(error) ? invalid(quote(path), `cannot be written (${systemCode(error)})`) : error;
  });
}

/** Returns the path, unless it holds something other than a backup. */
async function replaceable(path: string): Promise<string> {
  const { isArchive } = await import("../../server/index.js");
  const present = await stat(path).catch(() => undefined);
  if (present && !(present.isFile() && (present.size === 0 || (await isArchive(path)))))
    throw new VoltError(Code.AlreadyExists, `${quote(path)} is there already, and is not a backup; name a new file`);
  return path;
}

async function restore(path: string, { data, json = false }: FolderOptions): Promise<void> {
  const { restoreFolder } = await import("../../server/index.js");
  if (path !== "-") {
    const found = await stat(path).catch(() => undefined);
    if (!found) throw notFound(`there is no file ${quote(path)}`);
    if (found.isDirectory()) throw invalid(quote(path), "is a folder; give a file that `voltmesh backup` has made");
  }
  const contents = await restoreFolder(data, path === "-" ? process.stdin : createReadStream(path));
  await report(contents, json, "Restored");
  if (!json)
    tell(`Start it with \`voltmesh serve --data ${shellWord(data)}\`, and never beside the node that it came from.`);
}

async function report(contents: BackupContents, json: boolean, done: string, where = ""): Promise<void> {
  const { about, records, contentBytes, missing } = contents;
  const time = timeText(BigInt(about?.timeMs ?? 0));
  if (json) await emitJson({ id: about?.id, time, records, content_bytes: contentBytes, missing });
  else tell(`${done} ${about?.id} as of ${time}: ${records} records, and ${bytesText(contentBytes)} of content.`);
  if (missing.length > 0)
    throw new VoltError(
      Code.DataLoss,
      `the node had lost ${missing.length} of its content files${where}; \`voltmesh check\` names what is gone or damaged`,
    );
}
