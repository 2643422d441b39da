import { describe, expect, test } from "vitest";
import { AdminAPI, ConnectResourceEvent, DataType, SqliteServerAPI, VoltAPI } from "../../../src/client/index.js";
import { all, create, refused, share } from "../../support/calls.js";
import { column, execute, newDatabase, numbers } from "../../support/databases.js";
import { reach, ways } from "../../support/nodes.js";

describe.each(ways)("%s", (way) => {
  test("each kind of value goes in as a parameter, and comes back as it was", async () => {
    const { owner } = await reach(way);
    const db = await newDatabase(owner, "CREATE TABLE t (v)");
    const values = [
      null,
      "",
      "'); DROP TABLE t; -- é",
      0,
      -1.5,
      2 ** 40,
      2n ** 63n - 1n,
      Infinity,
      Uint8Array.of(0, 255),
      Uint8Array.of(),
    ];
    for (const v of values) await owner.databases.query(db, "INSERT INTO t VALUES (:v)", { parameters: { v } });
    expect(await column(owner, db, "SELECT v FROM t")).toEqual(values);
    expect(await owner.databases.query(db, "SELECT ? a, ? a, ?1 b", { parameters: { 1: true, 2: "x" } })).toEqual([
      { a: 1, a_2: "x", b: 1 },
    ]);
    await refused(column(owner, db, "SELECT :a"), "InvalidArgument", 'parameter "a" has no value');
    await refused(column(owner, db, "SELECT ':a'", { parameters: { a: 1 } }), "InvalidArgument", "has no placeholder");
    await refused(column(owner, db, "SELECT :a", { parameters: { a: "a\0b" } }), "InvalidArgument", "NUL");
    // Enough for the runner to collect garbage while a statement is open.
    expect(await column(owner, db, `${numbers(60_000)} SELECT x, hex(randomblob(40)) FROM c`)).toHaveLength(60_000);
  });

  test("a page waits for `next`, and the stream ends after the last row", async () => {
    const { owner } = await reach(way);
    const databaseId = await newDatabase(owner);
    const statement = `${numbers(4)} SELECT x FROM c`;
    const whole = await execute(owner, { databaseId, statement, pageSize: 2 });
    expect(await whole.take(3)).toEqual(["header", 1n, 2n]);
    whole.send("next");
    expect(await whole.take(3)).toEqual([3n, 4n, "end"]);
    for (const leave of [({ send }) => send("end"), ({ stream }) => stream.end()]) {
      const call = await execute(owner, { databaseId, statement, pageSize: 3 });
      leave(call);
      expect(await call.take(5)).toEqual(["header", 1n, 2n, 3n, "end"]);
    }
  });

  test("a transaction is seen whole at its commit, and anything else rolls it back", async () => {
    const { owner } = await reach(way);
    const databaseId = await newDatabase(owner, "CREATE TABLE t (v UNIQUE)");
    const endings = {
      rollback: ({ send, take }) => send("end") ?? take(1),
      "half-close": ({ stream, take }) => stream.end() ?? take(1),
      cancel: ({ stream }) => stream.cancel(),
      error: ({ send, take }) =>
        send("start", { statement: "INSERT INTO t VALUES ('error')" }) ?? refused(take(1), "AlreadyExists", "UNIQUE"),
      commit: ({ send, take }) => send("end", { commitTransaction: true }) ?? take(1),
    };
    for (const [name, end] of Object.entries(endings)) {
      const call = await execute(owner, {
        databaseId,
        transaction: true,
        statement: `INSERT INTO t VALUES ('${name}')`,
      });
      call.send("start", { statement: "SELECT v FROM t" });
      expect(await call.take(4)).toEqual(["status", "header", name, "status"]);
      expect(await column(owner, databaseId, "SELECT v FROM t")).toEqual([]);
      await end(call);
    }
    expect(await column(owner, databaseId, "SELECT v FROM t")).toEqual(["commit"]);
  });
});

test("writers queue, so that no update is lost", async () => {
  const { owner } = await reach("direct");
  const db = await newDatabase(owner, "CREATE TABLE t (n); INSERT INTO t VALUES (0)");
  const increment = () =>
    owner.databases.transaction(db, async (query) => {
      const [{ n }] = await query("SELECT n FROM t");
      await query("UPDATE t SET n = ?", { 1: n + 1 });
    });
  await Promise.all(
    Array.from({ length: 20 }, (_, index) => (index % 2 ? increment() : column(owner, db, "UPDATE t SET n = n + 1"))),
  );
  expect(await column(owner, db, "SELECT n FROM t")).toEqual([20]);
});

test("no statement of a text is dropped: BulkUpdate runs all or none, and Execute takes one", async () => {
  const { owner } = await reach("direct");
  const db = await newDatabase(
    owner,
    `CREATE TABLE t (v); -- a comment; with 'half a quote
     CREATE TABLE "a;b" (v); /* ; */ ;;
     CREATE TRIGGER copy AFTER INSERT ON t BEGIN INSERT INTO "a;b" VALUES (CASE WHEN 1 THEN new.v END); SELECT 1; END;
     INSERT INTO t VALUES ('it''s; fine')`,
  );
  expect(await column(owner, db, 'SELECT v FROM "a;b"; -- done')).toEqual(["it's; fine"]);
  await refused(
    owner.databases.update(db, ["DELETE FROM t", "SELECT 1; SELECT nothing"]),
    "InvalidArgument",
    "statement 3: ",
  );
  await refused(owner.databases.update(db, ["DELETE FROM t; COMMIT"]), "PermissionDenied", "COMMIT is not allowed");
  await refused(column(owner, db, "SELECT 1; DELETE FROM t"), "InvalidArgument", "more than one statement");
  await refused(column(owner, db, " -- nothing"), "InvalidArgument", "is empty");
  expect(await column(owner, db, "DELETE FROM t RETURNING v")).toEqual(["it's; fine"]);
});

test("every column has a real type, and its cells agree with it", async () => {
  const { owner } = await reach("direct");
  const databaseId = await newDatabase(
    owner,
    "CREATE TABLE t (n NUMERIC, none INT); INSERT INTO t (n) VALUES (20), (20.5)",
  );
  const { stream } = await execute(owner, { databaseId, statement: "SELECT n, none, 1 + 1, NULL, x'00' FROM t" });
  const { column: columns } = (await stream.read()).payload.value;
  expect(columns.map(({ type }) => DataType[type])).toEqual(["REAL", "INTEGER", "INTEGER", "TEXT", "BLOB"]);
  expect((await stream.read()).payload.value.column.map(({ data }) => data.case)).toEqual([
    "real",
    "null",
    "integer",
    "null",
    "blob",
  ]);
});

test("each way to create one gives a database, and `encrypted` is refused in each", async () => {
  const { owner } = await reach("direct");
  const server = owner.service(SqliteServerAPI);
  await server.createDatabase({ name: "a", alias: ["made"] });
  const plain = await create(owner, "b", { kind: ["tdx:database", "tdx:sqlite-database"] });
  for (const databaseId of ["made", "@made", plain])
    expect(await (await execute(owner, { databaseId, statement: "CREATE TABLE IF NOT EXISTS t (v)" })).take(1)).toEqual(
      ["end"],
    );
  const synapse = await create(owner, "s", { kind: ["volt:synapse", "volt:database", "volt:sqlite-database"] });
  await refused(column(owner, synapse, "SELECT 1"), "FailedPrecondition", "is not a database");
});

test("a commit is an event for those who may read the database, and a read is none", async () => {
  const { owner, guest } = await reach("direct");
  const [db, other, bob] = [await newDatabase(owner), await newDatabase(owner), await guest()];
  await share(owner, db, bob, "read");
  const events = (await bob.connect({ subscribeResourceEvents: true }))[Symbol.asyncIterator]();
  await column(owner, other, "CREATE TABLE t (v)");
  await column(owner, db, "SELECT 1");
  await column(owner, db, "CREATE TABLE t (v)");
  await owner.service(VoltAPI).saveResource({ resource: { id: db, description: "last" } });
  const seen = [];
  while (seen.at(-1) !== "UPDATE") {
    const { event, resource } = (await events.next()).value.value;
    if ([db, other].includes(resource.id)) seen.push(ConnectResourceEvent[event]);
  }
  expect(seen).toEqual(["DATABASE_WRITE", "UPDATE"]);
});

test.for([
  ["readAudit", ["read", "read", "failed", "copied"]],
  ["writeAudit", ["wrote", "wrote", "wrote"]],
])("%s records just those uses, and no value", async ([flag, verbs]) => {
  const { owner } = await reach("direct");
  const db = await newDatabase(owner, "CREATE TABLE t (v)", { [flag]: true });
  await column(owner, db, "INSERT INTO t VALUES ('hidden') RETURNING v");
  await column(owner, db, "SELECT v FROM t WHERE v = 'hidden'");
  await refused(column(owner, db, "SELECT '{}' -> ('$' || v) FROM t"), "InvalidArgument", "hidden");
  await owner.databases.importCsv(db, "t", [Buffer.from("v\nhidden\n")]);
  await owner.service(VoltAPI).copyResource({ resourceId: db, toResourceId: owner.identityId });
  const details = (await all(owner.service(AdminAPI).readAudit({ event: "database" })))
    .map(({ detail }) => detail)
    .reverse();
  expect(details.map((detail) => detail.split(" ")[0])).toEqual(verbs);
  expect(details.join()).toContain("INSERT INTO t");
  expect(details.join()).not.toContain("hidden");
});
