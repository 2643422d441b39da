import { Option } from "commander";
import { Code, hasCode, invalid, notFound, quote } from "../../../base/errors.js";
import { printable } from "../../../base/text.js";
import type { PathChange } from "../../../client/documents.js";
import { SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, emitJsonText, emitLine, tell } from "../output.js";
import { readStdinText } from "../stdin.js";
import { documentCommand, jsonPathOf, pathHelp, requireDocument, withSynapse } from "./shared.js";

interface SetFlags {
  readonly plain?: boolean;
  readonly file?: string;
  readonly text?: boolean;
  readonly delete?: boolean;
}

/** Reading, writing and watching by path. */
export function addValueCommands(doc: CliCommand): void {
  documentCommand(doc, "get")
    .description("print a document as JSON, or each value that a path matches")
    .argument("[path]", pathHelp, jsonPathOf, "$")
    .option("--at <version>", "read that version; `doc history` lists them")
    .option("--text", "print a text as it is, with no quotes and no line end")
    .action(
      (
        synapse: string,
        documentId: string,
        path: string,
        flags: { at?: string; text?: boolean },
        command: CliCommand,
      ) =>
        withSynapse(command, synapse, async (client, synapseId, json) => {
          const { matches } = await client
            .service(DocumentAPI)
            .readPath({ synapseId, documentId, path, versionId: flags.at });
          if (matches.length === 0 || (path === "$" && matches[0]?.json === "{}")) {
            await requireDocument(client, synapseId, documentId);
            if (matches.length === 0) throw notFound(`nothing matches ${quote(path)}`);
          }
          for (const match of matches) {
            if (!flags.text || !match.json.startsWith('"')) await emitJsonText(match.json, json);
            else await emitText(JSON.parse(match.json) as string, matches.length > 1);
          }
        }),
    );

  documentCommand(doc, "set")
    .description("write a JSON value at a path, changing only what differs")
    .argument("<path>", pathHelp, jsonPathOf)
    .argument("[json]", "the value (default: stdin)")
    .option("--file <file>", "take the value from this file")
    .option("--text", "the value is a text, not JSON")
    .option("--plain", "store new objects and arrays as plain values, in place of Y.Maps and Y.Arrays")
    .addOption(new Option("--delete", "remove all that the path matches instead").conflicts(["file", "text", "plain"]))
    .action(
      (
        synapse: string,
        documentId: string,
        path: string,
        given: string | undefined,
        flags: SetFlags,
        command: CliCommand,
      ) =>
        withSynapse(command, synapse, async (client, synapseId, json) => {
          if (given !== undefined && (flags.delete || flags.file))
            throw invalid("a value", "cannot be given with --delete or --file");
          const value = flags.delete ? "" : await jsonFrom(given, flags);
          const { changed } = await client
            .service(SyncAPI)
            .writeSynapsePath({ synapseId, documentId, path, json: value, delete: flags.delete, plain: flags.plain })
            .catch((error: unknown) => {
              if (!hasCode(error, Code.InvalidArgument) || !error.message.startsWith("json ")) throw error;
              throw invalid(flags.file ?? "the value", error.message.slice(5));
            });
          if (json) await emitJson({ changed });
          else if (flags.delete && !changed) tell(`Nothing matches ${path}.`);
        }),
    );

  documentCommand(doc, "watch")
    .description("print what the paths match, and then each change, until it is stopped")
    .argument("[paths...]", `${pathHelp} (default: each root)`)
    .option("--changes", "print only the changes")
    .action((synapse: string, documentId: string, paths: string[], flags: { changes?: boolean }, command: CliCommand) =>
      withSynapse(command, synapse, async (client, synapseId, json) => {
        const watched = paths.length > 0 ? paths.map(jsonPathOf) : ["$.*"];
        const changes = await client.documents.watch(synapseId, documentId, watched, { changesOnly: flags.changes });
        tell("Watching");
        for await (const change of changes) {
          const { watchPath, ...rest } = change;
          await (json ? emitJson({ ...rest, watch_path: watchPath }) : emitLine(lineOf(change)));
        }
      }),
    );
}

async function jsonFrom(given: string | undefined, { file, text }: SetFlags): Promise<string> {
  const { parseJsonText, readTextFile } = await import("../../../client/json-file.js");
  if (given === undefined && !file && process.stdin.isTTY) throw invalid("a value", "is required, or --file, or stdin");
  const value = given ?? (file ? await readTextFile(file) : await readStdinText());
  if (text) return JSON.stringify(value);
  if (value.trim() === "")
    throw invalid(file ?? "the value", 'is empty; an empty text is "", and --delete removes a value');
  await parseJsonText(value, file ?? "the value", /^\s*[[{"]/.test(value) ? "" : "; for a text, add --text");
  return value;
}

/** Prints the text unchanged, except that on a terminal control characters are escaped. */
function emitText(text: string, isOneOfSeveral: boolean): Promise<void> {
  if (!process.stdout.isTTY) return emit(isOneOfSeveral ? `${text}\n` : text);
  return emit(`${text.replace(/[^\n\t]+/g, printable).replace(/\n$/, "")}\n`);
}

function lineOf({ type, path, value, previous }: PathChange): string {
  const is = JSON.stringify(value);
  const was = JSON.stringify(previous);
  return `${type.padEnd(6)}  ${path}  ${type === "update" ? `${was} -> ${is}` : (is ?? was)}`;
}
