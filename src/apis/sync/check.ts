import * as Y from "yjs";
import { collect } from "../../base/async/collect.js";
import { quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { CheckContext } from "../../core/feature.js";
import { addUsage } from "../../core/quotas.js";
import { keyOf, lastPart, sortable } from "../../core/store/table.js";
import { holderOf } from "./blobs.js";
import { blobs, catalog, pieces, updates, versionOrder, versionStates, versions } from "./records.js";
import { addDocumentUsage, documentTables, documentUsage, synapseOf, usageOf } from "./usage.js";

const kinds = [Kind.synapse, Kind.syncDatabase, Kind.folder];
const allButLast = (key: string): string => key.slice(0, key.lastIndexOf("\0"));

/** Checks that no update is missing, and that every update and version decodes. */
export async function checkSynapses({ inspection, tree, holdContent }: CheckContext): Promise<void> {
  const nameOf = (key: string): string => `the document ${quote(lastPart(key))} in ${tree.pathOf(synapseOf(key))}`;
  inspection.derives(versionOrder, documentUsage);
  inspection.exempts(versionStates);

  for (const table of documentTables)
    for await (const [key, value] of inspection.records(table))
      addDocumentUsage(inspection.expected, synapseOf(key), tree.get(synapseOf(key))?.owner, usageOf(value));

  let previous = "";
  let sequence = 0;
  for await (const [key, stored] of inspection.records(updates)) {
    const document = allButLast(key);
    tree.require(synapseOf(key), kinds, "its documents are");
    if (document !== previous && !inspection.get(catalog, document)?.hasContent)
      inspection.fault(`${nameOf(document)} is not listed`, (tx) =>
        tx.put(catalog, document, { ...tx.get(catalog, document), hasContent: true }),
      );
    if (document === previous && Number(lastPart(key)) !== sequence + 1)
      inspection.fault(`edits of ${nameOf(document)} are lost`);
    previous = document;
    sequence = Number(lastPart(key));
    const parts = stored.length > 0 ? [] : await collect(inspection.records(pieces, keyOf(key, "")));
    if (!isUpdate(Buffer.concat([stored, ...parts.map(([, piece]) => piece)])))
      inspection.fault(`an edit of ${nameOf(document)} cannot be read`, (tx) => {
        tx.delete(updates, key);
        for (const [each] of parts) tx.delete(pieces, each);
      });
  }
  for await (const [document, { hasContent }] of inspection.records(catalog))
    if (hasContent && !(await inspection.hasAny(updates, keyOf(document, ""))))
      inspection.fault(`${nameOf(document)} has lost its content`);

  for await (const [key, { id, rank, payer, bytes }] of inspection.records(versions)) {
    tree.require(synapseOf(key), kinds, "its documents are");
    inspection.expected.put(versionOrder, keyOf(allButLast(key), sortable(rank)), id);
    addUsage(inspection.expected, payer, bytes);
    if (!isUpdate(inspection.get(versionStates, key) ?? Buffer.of()))
      inspection.fault(`version ${id} of ${nameOf(allButLast(key))} cannot be read`, (tx) => {
        for (const table of [versions, versionStates]) tx.delete<unknown>(table, key);
      });
  }
  for await (const [key, { content, payer }] of inspection.records(blobs)) {
    tree.require(synapseOf(key), kinds, "its blobs are");
    holdContent(inspection.expected, holderOf(synapseOf(key)), payer, content);
  }
}

function isUpdate(bytes: Uint8Array): boolean {
  try {
    Y.decodeUpdateV2(bytes);
    return true;
  } catch {
    return false;
  }
}
