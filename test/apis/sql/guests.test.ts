import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { AttributeDataType, DataViewAPI, SqliteServerAPI, VoltAPI } from "../../../src/client/index.js";
import { all, MiB, refused, setSession, share } from "../../support/calls.js";
import { column, endless, execute, newDatabase, newView, numbers, runnersOf } from "../../support/databases.js";
import { clientFor, reach, tempDir } from "../../support/nodes.js";
import { need } from "../../support/outside.js";
import { serve } from "../../support/processes.js";

const people =
  "CREATE TABLE people (name TEXT, site TEXT, pay INT); INSERT INTO people VALUES ('a', 'north', 1), ('b', 'south', 2)";

async function stage(right, limits, script = people) {
  const { node, owner, guest } = await reach("direct", { limits });
  const [db, bob] = [await newDatabase(owner, script), await guest()];
  if (right) await share(owner, db, bob, right);
  return { node, owner, guest, db, bob };
}

test("SQLite decides what is a read, however the statement looks", async () => {
  const tables =
    "CREATE INDEX i ON people (name); CREATE VIRTUAL TABLE f USING fts5(v); CREATE VIRTUAL TABLE r USING rtree(id, a, b)";
  const { owner, db, bob } = await stage("database-read", {}, `${people}; ${tables}`);
  for (const sql of [
    "/* DELETE */ SELECT 'DROP TABLE people'",
    "WITH x AS (SELECT 1) VALUES (2)",
    "SELECT * FROM r",
    "SELECT * FROM f('word')",
    "SELECT * FROM json_each('[1]')",
    "PRAGMA table_info(people)",
    "PRAGMA user_version",
    "EXPLAIN QUERY PLAN SELECT * FROM people",
  ])
    await column(bob, db, sql);
  for (const sql of [
    "/* SELECT */ DELETE FROM people",
    "WITH x AS (SELECT 1) UPDATE people SET pay = 9 RETURNING pay",
    "CREATE TEMP TABLE t (v)",
    "INSERT INTO f (f) VALUES ('rebuild')",
    "PRAGMA user_version = 1",
    "REINDEX",
    "ANALYZE",
    "SAVEPOINT s",
  ]) {
    await refused(column(bob, db, sql), "PermissionDenied", "volt:database-write");
    await refused(
      bob.databases.transaction(db, (query) => query(sql)),
      "PermissionDenied",
      "volt:database-write",
    );
    await refused(column(owner, db, sql, { readOnly: true }), "PermissionDenied", "may only read");
  }
  expect(await column(owner, db, "SELECT pay FROM people")).toEqual([1, 2]);
});

test("nobody's SQL reaches another file, or changes how the database is kept", async () => {
  const { owner, db } = await stage();
  const path = join(tempDir(), "out");
  for (const sql of [
    `ATTACH '${path}' AS other`,
    `VACUUM INTO '${path}'`,
    "VACUUM",
    `SELECT load_extension('${path}')`,
    "SELECT fts3_tokenizer('simple')",
    "SELECT * FROM pragma_database_list",
    "CREATE VIRTUAL TABLE s USING dbstat",
    ...["database_list", "synchronous = OFF", "journal_mode = OFF", "writable_schema = ON", "query_only = OFF"].map(
      (text) => `PRAGMA ${text}`,
    ),
    ...["max_page_count = 1e9", "temp_store = FILE", `temp_store_directory = '/'`, "mmap_size = 1"].map(
      (text) => `PRAGMA ${text}`,
    ),
    "BEGIN",
  ]) {
    await expect(column(owner, db, sql), sql).rejects.toThrow("not allowed");
    await expect(owner.databases.update(db, [sql]), sql).rejects.toThrow("not allowed");
  }
  await expect(column(owner, db, "UPDATE sqlite_master SET sql = ''")).rejects.toThrow("may not be modified");
  expect(existsSync(path)).toBe(false);
});

test("a statement past a limit is stopped and undone, and the next one works", async () => {
  const { owner, db, bob } = await stage("write", { maxSqlRows: 1000, maxSqlMemoryBytes: 200 * MiB });
  await refused(column(bob, db, `${endless} SELECT x FROM c`), "ResourceExhausted", "maxSqlRows");
  await refused(
    column(bob, db, `${endless} SELECT randomblob(1e6) FROM c ORDER BY 1`),
    "ResourceExhausted",
    "maxSqlMemoryBytes",
  );
  await refused(column(bob, db, "SELECT randomblob(5e6)"), "ResourceExhausted", "maxSqlRowBytes");
  await refused(column(bob, db, "SELECT randomblob(3e6), randomblob(3e6)"), "ResourceExhausted", "maxSqlRowBytes");
  await refused(
    column(bob, db, `${numbers(1001)} INSERT INTO people (pay) SELECT x FROM c RETURNING pay`),
    "ResourceExhausted",
    "maxSqlRows",
  );
  const slowWrite = `${endless} INSERT INTO people (pay) SELECT x FROM c WHERE x % 1000 = 0`;
  await refused(column(bob, db, slowWrite, { timeoutMs: 200 }), "DeadlineExceeded", "timeout of 200 ms");
  await column(owner, db, "DELETE FROM people WHERE pay = 1");
  expect(await column(bob, db, "SELECT pay FROM people")).toEqual([2]);
});

test("a guest cannot ask for more time than the node gives", async () => {
  const { owner, db, bob } = await stage("read", { maxSqlMs: 100 }, "");
  await refused(
    column(bob, db, `${endless} SELECT count(*) FROM c`, { timeoutMs: 1e9 }),
    "DeadlineExceeded",
    "maxSqlMs",
  );
  await refused(
    column(owner, db, `${endless} SELECT count(*) FROM c`, { timeoutMs: 150 }),
    "DeadlineExceeded",
    "150 ms",
  );
});

test.for([
  ["silent", { sqlIdleMs: 200 }, "sqlIdleMs"],
  ["open for too long", { maxSqlCallMs: 3000 }, "maxSqlCallMs"],
  ["cut off from its right", {}, "volt:database-"],
])("a transaction that is %s frees its lock", async ([, limits, why]) => {
  const { owner, db, bob } = await stage("write", limits);
  const call = await execute(bob, { databaseId: db, transaction: true, statement: "DELETE FROM people" });
  await call.take(1);
  const waiting = column(owner, db, "UPDATE people SET pay = pay + 1 RETURNING pay");
  if (why.startsWith("volt")) await share(owner, db, bob, "write", { deny: true });
  await expect(call.take(1)).rejects.toThrow(why);
  expect(await waiting).toEqual([2, 3]);
});

test("a guest's endless statements leave room for others, and end when it leaves", async () => {
  const { owner, db, bob } = await stage("read", { maxSqlProcesses: 2, maxSqlProcessesPerIdentity: 1, maxSqlMs: 1e6 });
  const leave = new AbortController();
  const forever = () =>
    column(bob, db, `${endless} SELECT count(*) FROM c`, { signal: leave.signal }).catch(({ message }) => message);
  const running = [forever(), forever(), forever()];
  for (let count = 0; count < 5; count++) expect(await column(owner, db, "SELECT count(*) FROM people")).toEqual([2]);
  leave.abort();
  expect(await Promise.all(running)).toEqual(Array(3).fill("the call was cancelled"));
  expect(await column(bob, db, "SELECT 1")).toEqual([1]);
});

test("runners keep few files open, and do not outlive a node that is killed", async (context) => {
  need(context, existsSync("/proc/self/fd"), "/proc");
  const node = await serve(tempDir());
  const owner = clientFor(node.owner);
  const databaseId = await newDatabase(owner, people);
  for (let count = 0; count < 300; count++) await column(owner, databaseId, "SELECT * FROM people");
  const call = await execute(owner, { databaseId, transaction: true, statement: "SELECT 1" });
  call.send("start", { statement: `${endless} SELECT count(*) FROM c` });
  await call.take(3);
  const runners = runnersOf(node.child.pid);
  expect(runners.length).toBeGreaterThan(0);
  for (const pid of runners) expect(readdirSync(`/proc/${pid}/fd`).length).toBeLessThan(200);
  await node.stop("SIGKILL");
  // An orphan that nobody reaps keeps its folder, and has no descriptors.
  const isRunning = (pid) => existsSync(`/proc/${pid}/fd/2`);
  await expect.poll(() => runners.filter(isRunning)).toEqual([]);
});

test("a view gives its rows and columns, and nothing else of its source", async () => {
  const { owner, db, bob } = await stage();
  const parameter = [
    {
      name: "least",
      dataType: AttributeDataType.INTEGER,
      defaultValue: { value: { case: "string", value: "0" } },
      includeDefaultValue: true,
    },
  ];
  const sql = "SELECT name FROM people WHERE site = 'north' AND pay > :least";
  const [closed, open] = [
    await newView(owner, db, sql, { parameter }),
    await newView(owner, db, sql, { parameter, allowSubSelect: true, name: "north" }),
  ];
  await refused(column(bob, closed), "PermissionDenied");
  for (const view of [closed, open]) await share(owner, view, bob, "write");
  expect(await bob.databases.query(closed)).toEqual([{ name: "a" }]);
  expect(await column(bob, closed, "", { parameters: { ":least": "1" } })).toEqual([]);
  await refused(column(bob, closed, "", { parameters: { least: "0 OR 1" } }), "InvalidArgument", "integer");
  await refused(column(bob, closed, "SELECT 1"), "PermissionDenied", "leave the statement empty");
  await refused(column(bob, db, "SELECT 1"), "PermissionDenied");
  await refused(bob.databases.update(closed, ["DELETE FROM people"]), "FailedPrecondition", "data view");
  await refused(bob.databases.importCsv(closed, "people", []), "FailedPrecondition", "data view");
  await refused(bob.service(DataViewAPI).getDataView({ resourceId: closed }), "PermissionDenied");
  const widened = { resource: { id: closed }, sourceDatabaseId: db, sql: "SELECT * FROM people" };
  await refused(bob.service(SqliteServerAPI).saveDataView(widened), "PermissionDenied", "source_database_id");

  expect(await column(bob, open, "SELECT upper(name) || :end FROM north", { parameters: { end: "!" } })).toEqual([
    "A!",
  ]);
  expect(await column(bob, open, "SELECT name FROM sqlite_master")).toEqual(["data_view", "north"]);
  // It would fail if it were tried on a row that the view hides.
  expect(await column(bob, open, "SELECT name FROM data_view WHERE json(iif(name = 'b', '{', '1'))")).toEqual(["a"]);
  await refused(column(bob, open, "SELECT * FROM people"), "InvalidArgument", "no such table");
  await refused(column(bob, open, "DELETE FROM data_view"), "FailedPrecondition", "can only read");

  const { resource: copy } = await bob
    .service(VoltAPI)
    .copyResource({ resourceId: open, toResourceId: bob.identityId });
  await refused(column(bob, copy.id), "PermissionDenied");
  const large = await newView(owner, db, `${numbers(100_000)} SELECT x, hex(x) FROM c`, { allowSubSelect: true });
  expect(await column(owner, large, "SELECT count(*) FROM view")).toEqual([100_000]);

  await owner.service(VoltAPI).deleteResource({ resourceId: db });
  await newDatabase(bob, people, { resource: { id: db, name: "planted" } });
  await refused(column(owner, closed), "FailedPrecondition", "has been deleted");
});

test("a view writes only for one who may write to it, and only while its author may", async () => {
  const { owner, guest, db, bob } = await stage("read");
  const [carol, sql] = [await guest("carol"), "INSERT INTO people (name, site) VALUES (:name, 'east')"];
  await refused(newView(bob, db, sql), "PermissionDenied", "volt:database-write");
  await refused(newView(bob, db, "SELECT 1", { parameter: [{ name: "typo" }] }), "InvalidArgument", "no placeholder");
  await share(owner, db, bob, "write");
  const view = await newView(bob, db, sql);
  const add = () => all(carol.databases.stream(view, "", { parameters: { name: "c" } }));
  await share(bob, view, carol, "read");
  await refused(add(), "PermissionDenied", "volt:database-write");
  await share(bob, view, carol, "write");
  expect((await add()).at(-1).changes).toBe(1);
  await setSession(owner, bob, "REVOKED");
  await refused(add(), "PermissionDenied", "whoever set the view up");
  expect(await column(owner, db, "SELECT name FROM people WHERE site = 'east'")).toEqual(["c"]);
});
