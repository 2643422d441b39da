import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { CheckContext } from "../../core/feature.js";
import { addUsage } from "../../core/quotas.js";
import { databaseRecords, viewRecords } from "./records.js";
import { loadSqlite } from "./sqlite.js";

/** Checks that each database has its file, and that SQLite finds the file's structure whole. */
export async function checkDatabases({ inspection, tree, dataDir }: CheckContext): Promise<void> {
  for await (const [id, { file, bytes }] of inspection.records(databaseRecords)) {
    const resource = tree.require(id, [Kind.database, Kind.sqliteDatabase], "its tables are");
    if (resource) addUsage(inspection.expected, resource.owner, bytes);
    const problem = bytes > 0 && (await problemWith(join(dataDir, "databases", file)));
    if (problem) inspection.fault(`the database ${tree.pathOf(id)} ${problem}`);
  }
  for await (const [id] of inspection.records(viewRecords)) tree.require(id, [Kind.dataView], "its SQL is");
}

async function problemWith(path: string): Promise<string | undefined> {
  if (!existsSync(path) || statSync(path).size === 0) return "has lost its file";
  const { DatabaseSync } = await loadSqlite();
  const connection = new DatabaseSync(path);
  try {
    // A prepared statement would keep the file open until it is collected.
    const verdicts: string[] = [];
    connection.function("note", (text: string) => verdicts.push(text));
    connection.exec("SELECT note(integrity_check) FROM pragma_integrity_check LIMIT 1");
    return verdicts[0] === "ok" ? undefined : `is damaged: ${String(verdicts[0]).replace(/\s+/g, " ")}`;
  } catch (error) {
    return `is damaged: ${messageOf(error)}`;
  } finally {
    connection.close();
  }
}
