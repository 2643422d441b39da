import { readFileSync } from "node:fs";
import { SqliteDatabaseAPI, SqliteServerAPI, VoltAPI } from "../../src/client/index.js";

export const endless = "WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c)";
export const numbers = (count) => `WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c WHERE x < ${count})`;

export async function newDatabase(client, script, { name = "db", parent, ...flags } = {}) {
  const request = { create: true, createInParentId: parent, resource: { name }, ...flags };
  const { id } = (await client.service(VoltAPI).saveDatabase(request)).resource;
  if (script) await client.databases.update(id, [script]);
  return id;
}

export async function newView(client, sourceDatabaseId, sql, { name = "view", parent, ...more } = {}) {
  const request = { create: true, createInParentId: parent, resource: { name }, sourceDatabaseId, sql, ...more };
  return (await client.service(SqliteServerAPI).saveDataView(request)).resource.id;
}

/** The first cell of each row. */
export const column = async (client, id, sql, options) =>
  (await client.databases.query(id, sql, options)).map((row) => Object.values(row)[0]);

/** A bare Execute call. `take` gives the next so many answers: a row as its first cell, and any other by its kind. */
export async function execute(client, start) {
  const stream = await client.service(SqliteDatabaseAPI).execute();
  const send = (kind, value = {}) => stream.post({ payload: { case: kind, value } });
  async function take(count) {
    const taken = [];
    while (taken.length < count) {
      const { case: kind = "end", value } = (await stream.read())?.payload ?? {};
      taken.push(kind === "row" ? value.column[0].data.value : kind);
    }
    return taken;
  }
  send("start", start);
  return { stream, send, take };
}

/** The processes that run SQL for the node with this process id. */
export function runnersOf(pid) {
  const commandOf = (child) => {
    try {
      return readFileSync(`/proc/${child}/cmdline`, "utf8");
    } catch {
      return "";
    }
  };
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
  return children.filter((child) => commandOf(child).includes("sql/runner"));
}
