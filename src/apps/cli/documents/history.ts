import { Option } from "commander";
import {
  SyncAPI,
  type SyncDocumentVersionSummary,
  SyncDocumentVersionSummarySchema,
} from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { DocumentAPI } from "../../../gen/voltmesh/v1/document_api_pb.js";
import type { CliCommand } from "../command.js";
import { emitJson, emitLine, emitList, tell, timeText } from "../output.js";
import { documentCommand, requireDocument, withSynapse } from "./shared.js";

interface HistoryFlags {
  readonly save?: string | true;
  readonly revert?: string;
  readonly delete?: string;
}

export function addHistoryCommand(doc: CliCommand): void {
  documentCommand(doc, "history")
    .description("list a document's versions, newest first; `doc get --at` reads one")
    .option("--save [label]", "keep a version of it as it is now, and print its id")
    .addOption(
      new Option("--revert <version>", "keep a version, and then bring that one's content back").conflicts("save"),
    )
    .addOption(new Option("--delete <version>", "delete that version").conflicts(["save", "revert"]))
    .action((synapse: string, documentId: string, flags: HistoryFlags, command: CliCommand) =>
      withSynapse(command, synapse, async (client, databaseId, json) => {
        const api = client.service(SyncAPI);
        const extras = client.service(DocumentAPI);
        const address = { databaseId, documentId };
        const emitId = ({ versionId }: { versionId: string }): Promise<void> =>
          json ? emitJson({ version_id: versionId }) : emitLine(versionId);
        if (flags.delete !== undefined)
          return void (await extras.deleteDocumentVersion({
            synapseId: databaseId,
            documentId,
            versionId: flags.delete,
          }));
        if (flags.save !== undefined)
          return emitId(
            await api.createSyncDocumentVersion({ ...address, label: flags.save === true ? "" : flags.save }),
          );
        if (flags.revert !== undefined) {
          const version = { ...address, versionId: flags.revert };
          await api.getSyncDocumentVersion(version);
          const before = await api.createSyncDocumentVersion({
            ...address,
            label: `before reverting to ${flags.revert}`,
          });
          await emitId(await api.revertSyncDocumentVersion(version));
          if (!json) tell(`Reverted. What it held before is version ${before.versionId}.`);
          return;
        }
        const all: SyncDocumentVersionSummary[] = [];
        for (let more = true; more; ) {
          const { versions } = await api.listSyncDocumentVersions({ ...address, offset: all.length, limit: 1000 });
          all.push(...versions);
          more = versions.length > 0;
        }
        if (all.length === 0) await requireDocument(client, databaseId, documentId);
        await emitList(SyncDocumentVersionSummarySchema, all, json, ({ versionId, timestamp, identity, label }) => [
          versionId,
          timeText(timestamp),
          identity,
          label,
        ]);
      }),
    );
}
