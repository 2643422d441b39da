import { join } from "node:path";
import { Kind } from "../../base/kinds.js";
import type { CheckContext } from "../../core/feature.js";
import { addUsage } from "../../core/quotas.js";
import { keyOf } from "../../core/store/table.js";
import { MemoryFolder } from "./encrypted/memory-folder.js";
import { writePages } from "./encrypted/working-copies.js";
import { type DatabaseRecord, databasePages, databaseRecords, viewRecords } from "./records.js";
import { Verifier } from "./verifier.js";

/** Checks that each database has its file or its pages, and that SQLite finds their structure whole. */
export async function checkDatabases({ inspection, tree, dataDir, limits }: CheckContext): Promise<void> {
  const verifier = new Verifier(limits, inspection.signal);
  const memory = new MemoryFolder(dataDir);

  async function problemWith({ file, bytes, encrypted }: DatabaseRecord): Promise<string | undefined> {
    if (!encrypted) return verifier.problemWith(join(dataDir, "databases", file));
    const copy = await memory.newFile();
    await writePages(copy.path, inspection.records(databasePages, keyOf(file, "")), bytes);
    return verifier.problemWith(copy.path).finally(copy.remove);
  }

  inspection.exempts(databasePages);
  try {
    for await (const [id, record] of inspection.records(databaseRecords)) {
      const resource = tree.require(id, [Kind.database, Kind.sqliteDatabase], "its tables are");
      if (resource) addUsage(inspection.expected, resource.owner, record.bytes);
      const problem = record.bytes > 0 && (await problemWith(record));
      if (problem) inspection.fault(`the database ${tree.pathOf(id)} ${problem}`);
    }
  } finally {
    await verifier.close();
    await memory.close();
  }
  for await (const [id] of inspection.records(viewRecords)) tree.require(id, [Kind.dataView], "its SQL is");
}
