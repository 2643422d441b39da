import { Kind, plainValuesAttribute } from "../../../base/kinds.js";
import { SynapseDocumentState, SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import {
  DocumentAPI,
  type ListDocumentsResponse,
  ListDocumentsResponseSchema,
} from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { CliCommand } from "../command.js";
import { createAt, type IfMissingFlag, ifMissingOption } from "../if-missing.js";
import { creationAt } from "../new-resource.js";
import { emitList, emitResource } from "../output.js";
import { addConnectCommand } from "./connect.js";
import { addHistoryCommand } from "./history.js";
import { addSchemaCommand } from "./schema.js";
import { withSynapse } from "./shared.js";
import { addValueCommands } from "./values.js";

export function addDocumentCommands(program: CliCommand): void {
  const doc = program.command("doc").description("shared JSON documents, which live in a synapse");

  doc
    .command("create")
    .description("make a synapse, and print its id; a document in it exists from its first write")
    .argument("<path>")
    .option("--alias <name>", "let @name stand for it")
    .option("--no-compaction", "keep every update, instead of folding them into a snapshot")
    .option("--plain", "writes by path store plain objects and arrays, in place of Y.Maps and Y.Arrays")
    .option("--encrypted", "encrypt its documents and blobs on the node's disk")
    .addOption(ifMissingOption("synapse"))
    .clientAction(
      async (
        { client, json },
        path: string,
        flags: IfMissingFlag & { alias?: string; compaction: boolean; plain?: boolean; encrypted?: boolean },
      ) => {
        const made = await createAt(client, { ...flags, path, kind: Kind.synapse }, async () => {
          const creation = await creationAt(client, path, Kind.synapse, flags.alias);
          const on = {
            attributeId: plainValuesAttribute,
            value: [{ value: { case: "boolean" as const, value: true } }],
          };
          const resource = { ...creation.resource, attribute: flags.plain ? [on] : [] };
          return client
            .service(SyncAPI)
            .saveSynapse({ ...creation, resource, noCompaction: !flags.compaction, encrypted: flags.encrypted });
        });
        await emitResource(made, json);
      },
    );

  doc
    .command("ls")
    .description("list a synapse's documents, with their states and declared roots")
    .argument("<synapse>")
    .action((path: string, _options, command: CliCommand) =>
      withSynapse(command, path, async (client, synapseId, json) => {
        const all: ListDocumentsResponse[] = [];
        for await (const each of client.service(DocumentAPI).listDocuments({ synapseId }))
          if (each.hasContent || !each.metadata?.deleted) all.push(each);
        await emitList(ListDocumentsResponseSchema, all, json, ({ documentId, state, metadata }) => [
          documentId,
          metadata && !metadata.deleted ? SynapseDocumentState[state].toLowerCase() : "undeclared",
          (metadata?.roots ?? [])
            .map(({ name, type, jsonSchema }) => `${name} (${type}${jsonSchema && ", schema"})`)
            .join(", "),
        ]);
      }),
    );

  for (const add of [addValueCommands, addSchemaCommand, addHistoryCommand, addConnectCommand]) add(doc);
}
