// How the commands on documents name a synapse, a document and a path in it.

import { Code, hasCode, notFound, quote, VoltError } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import { SynapseDocumentState, SyncAPI } from "../../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { CliCommand } from "../command.js";
import { withClient } from "../session.js";

export const pathHelp = "a JSONPath, such as '$.rooms.hall.lamps[0]'; the leading '$.' can be left out";

export function documentCommand(doc: CliCommand, name: string): CliCommand {
  return doc.command(name).argument("<synapse>").argument("<document>", "any name; a Yjs client knows it as the guid");
}

/** Runs a command's work on the synapse at a path. */
export function withSynapse(
  command: CliCommand,
  path: string,
  work: (client: VoltClient, synapseId: string, json: boolean) => Promise<void>,
): Promise<void> {
  return withClient(command, async (client, json) => {
    await work(client, await client.resources.idOf(path), json).catch((error: unknown) => {
      if (!hasCode(error, Code.FailedPrecondition) || !error.message.includes("is not a synapse;")) throw error;
      throw new VoltError(error.code, `${quote(path)} is not a synapse; \`voltmesh doc create\` makes one`);
    });
  });
}

/** To the node, a document that nobody has written is an empty one. To a person it is a typing mistake. */
export async function requireDocument(client: VoltClient, synapseId: string, documentId: string): Promise<void> {
  const { state, localHash } = await client.service(SyncAPI).getSynapseDocumentState({ synapseId, documentId });
  if (state === SynapseDocumentState.ABSENT && !localHash)
    throw notFound(`there is no document ${quote(documentId)}; \`voltmesh doc ls\` lists them`);
}

export function jsonPathOf(text: string): string {
  return text.startsWith("$") ? text : /^[.[]/.test(text) ? `$${text}` : `$.${text}`;
}
