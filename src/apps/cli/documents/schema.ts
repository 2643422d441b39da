import { Option } from "commander";
import { failedPrecondition, invalid, notFound, quote } from "../../../base/errors.js";
import { childOf, type Json, pathOf } from "../../../base/json/values.js";
import { SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { CliCommand } from "../command.js";
import { emitJsonText } from "../output.js";
import { documentCommand, withSynapse } from "./shared.js";

interface SchemaFlags {
  readonly type?: string;
  readonly delete?: boolean;
}

const rootTypes: Partial<Record<string, string>> = { object: "map", array: "array", string: "text" };

export function addSchemaCommand(doc: CliCommand): void {
  documentCommand(doc, "schema")
    .description("give a root a JSON Schema; or print the schemas, and fail if the document breaks one")
    .argument("[root]", "the name of a top-level member")
    .argument("[file]", "the schema")
    .addOption(
      new Option("--type <type>", "declare the root as this (default: by the schema's type)").choices([
        "map",
        "array",
        "text",
      ]),
    )
    .addOption(
      new Option("--delete", "take back the root's schema and type, or those of all; the content stays").conflicts(
        "type",
      ),
    )
    .action(
      (
        synapse: string,
        documentId: string,
        given: string | undefined,
        file: string | undefined,
        flags: SchemaFlags,
        command: CliCommand,
      ) =>
        withSynapse(command, synapse, async (client, synapseId, json) => {
          const address = { synapseId, documentId };
          const api = client.service(SyncAPI);
          const name = given?.replace(/^\$\./, "");
          if (flags.type && name === undefined) throw invalid("--type", "needs a root");
          if (flags.delete && file) throw invalid("--delete", "takes no file");
          const { metadata, violation } = await client.service(DocumentAPI).describeDocument(address);
          const roots = metadata?.roots ?? [];
          const old = roots.find((root) => root.name === name);
          if (!file && !flags.type && name !== undefined && !old)
            throw notFound(`the document declares no root ${quote(name)}; to give it a schema, add the file`);

          if (!file && !flags.type && !flags.delete) {
            const shown = (old ? [old] : roots).map(
              ({ name, type, jsonSchema }) =>
                `${JSON.stringify(name)}:{"type":${JSON.stringify(type)},"schema":${jsonSchema || "null"}}`,
            );
            await emitJsonText(`{${shown.join()}}`, json);
            if (violation) throw failedPrecondition(`the document breaks its schema: ${violation}`);
            return;
          }
          if (name === undefined) return void (await api.deleteSynapseDocumentMetadata(address));
          if (
            !old &&
            /[.[$]/.test(name) &&
            (await client.documents.get(synapseId, documentId, pathOf([name]))) === undefined
          )
            throw invalid(
              quote(name),
              "is a path, but a schema is for a whole root; give its first name, and nest the schema",
            );
          const { readJsonFileAsText } = await import("../../../client/json-file.js");
          const jsonSchema = file ? await readJsonFileAsText(file) : (old?.jsonSchema ?? "");
          const schema = file ? (JSON.parse(jsonSchema) as Json) : undefined;
          const type = flags.type ?? rootTypes[String(childOf(schema, "type"))] ?? old?.type ?? "map";
          await api.setSynapseDocumentMetadata({
            ...address,
            json: metadata?.json,
            publishHash: metadata?.published,
            metadata: [...roots.filter((root) => root !== old), ...(flags.delete ? [] : [{ name, type, jsonSchema }])],
          });
        }),
    );
}
