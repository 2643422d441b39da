import { existsSync, readdirSync, statSync } from "node:fs";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { AdminAPI, VoltAPI } from "../../../src/client/index.js";
import { Database } from "../../../src/core/store/database.js";
import { MiB, refused, setParameters } from "../../support/calls.js";
import { column, endless, execute, newDatabase, numbers } from "../../support/databases.js";
import { usageOf } from "../../support/files.js";
import { recordsIn } from "../../support/folders.js";
import { clientFor, newNode, reach, tempDir } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";
import { seed } from "../../support/seeds.js";

const encrypted = { encrypted: true };
const fill = (kib) => `${numbers(kib)} INSERT INTO t SELECT printf('%.1000c', char(97 + x % 26)) FROM c`;
const digest = "SELECT count(*) || ' ' || total(length(v) * rowid) || ' ' || total(unicode(v) * rowid) FROM t";

function memoryFoldersOf(dataDir) {
  const { dev, ino } = statSync(dataDir, { bigint: true });
  return readdirSync("/dev/shm").filter((name) => name.startsWith(`voltmesh-${dev}-${ino}-`));
}

test(`what the store has of an encrypted database is what a plain one holds (seed ${seed})`, async () => {
  const node = await newNode();
  const owner = clientFor(node.owner);
  const plain = await newDatabase(owner, "CREATE TABLE t (v)", { name: "plain" });
  const secret = await newDatabase(owner, "CREATE TABLE t (v)", encrypted);
  const small = fc.integer({ min: 1, max: 9 });
  const statement = fc.oneof(
    fc.constantFrom(1, 3, 40, 900, 5000).map(fill),
    small.map((n) => `DELETE FROM t WHERE rowid % ${n} = 0`),
    small.map((n) => `UPDATE t SET v = substr(v, 1, ${100 * n}) || 'x' WHERE rowid % ${n} = 0`),
    fc.constantFrom("DELETE FROM t WHERE 0", "CREATE INDEX IF NOT EXISTS i ON t (v)", "DROP INDEX IF EXISTS i"),
  );
  const step = fc.record({ statements: fc.array(statement, { minLength: 1, maxLength: 2 }), fails: fc.boolean() });
  for (const [index, { statements, fails }] of fc.sample(step, { seed, numRuns: 24 }).entries()) {
    for (const id of [plain, secret]) {
      const update = owner.databases.update(id, [...statements, ...(fails ? ["INSERT INTO missing VALUES (1)"] : [])]);
      await (fails ? refused(update, "InvalidArgument", "missing") : update);
    }
    if (index % 4 < 3) continue;
    // A copy is made from the store's pages.
    const api = owner.service(VoltAPI);
    const folder = (await api.saveResource({ create: true, resource: { name: `copy ${index}` } })).resource.id;
    await api.copyResource({ resourceId: secret, toResourceId: folder });
    expect(await column(owner, `copy ${index}/db`, digest)).toEqual(await column(owner, plain, digest));
    await api.deleteResource({ resourceId: folder, recursive: true });
  }
  expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
  await owner.service(VoltAPI).deleteResource({ resourceId: secret });
  await node.close();
  expect(memoryFoldersOf(node.dataDir)).toEqual([]);
  const again = await newNode({ dataDir: node.dataDir });
  await expect
    .poll(async () => (await clientFor(again.owner).service(AdminAPI).checkStorage({})).records)
    .toBeLessThan(200);
  await again.close();
  expect([...(await recordsIn(node.dataDir)).keys()].filter((key) => key.includes("database-pages"))).toEqual([]);
});

test("nobody reads a commit before the store has it, and one that the store refuses is undone", async () => {
  const { node, owner } = await reach("direct");
  const db = await newDatabase(owner, "CREATE TABLE t (v); INSERT INTO t VALUES ('before')", encrypted);
  let fail = null;
  const spy = vi.spyOn(Database.prototype, "commit").mockImplementationOnce(
    () =>
      new Promise((_, reject) => {
        fail = () => reject(Object.assign(new Error("the disk failed"), { code: "EIO" }));
      }),
  );
  onTestFinished(() => spy.mockRestore());
  const writing = column(owner, db, "UPDATE t SET v = 'after'").catch(() => "failed");
  await expect.poll(() => fail).toBeTruthy();
  const reading = column(owner, db, "SELECT v FROM t").catch(() => ["before"]);
  // This gives a runner time for that read.
  await column(owner, db, `${endless} SELECT count(*) FROM c`, { timeoutMs: 500 }).catch(() => {});
  fail();
  expect([await writing, await reading]).toEqual(["failed", ["before"]]);
  await column(owner, db, "INSERT INTO t VALUES ('next')");
  expect(await column(owner, db, "SELECT v FROM t")).toEqual(["before", "next"]);
  node.logs.length = 0;
});

test("a deferred constraint, a stopped statement, the quota and the limit on memory each change nothing", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxEncryptedSqlBytes: 2 * MiB } });
  const bob = await guest();
  const tables =
    "CREATE TABLE t (v); CREATE TABLE p (id PRIMARY KEY); CREATE TABLE c (p REFERENCES p DEFERRABLE INITIALLY DEFERRED)";
  const db = await newDatabase(bob, `${tables}; ${fill(5)}`, encrypted);
  const before = [await column(bob, db, digest), (await usageOf(bob)).usedBytes];
  const reader = await execute(bob, { databaseId: db, statement: "SELECT rowid FROM t", pageSize: 1 });
  await reader.take(2);
  await refused(bob.databases.update(db, [fill(5), "INSERT INTO c VALUES (1)"]), "FailedPrecondition", "FOREIGN KEY");
  reader.send("next");
  expect(await reader.take(1)).toEqual([2n]);
  reader.stream.cancel();
  const stopped = `UPDATE t SET v = (${endless} SELECT count(*) FROM c)`;
  await refused(column(bob, db, stopped, { timeoutMs: 100 }), "DeadlineExceeded");
  await refused(column(bob, db, fill(3000)), "ResourceExhausted", "maxEncryptedSqlBytes");
  await refused(
    bob.databases.importCsv(db, "i", [Buffer.alloc(3 * MiB, "v\n")]),
    "ResourceExhausted",
    "maxEncryptedSqlBytes",
  );
  await setParameters(owner, { fileQuota: [{ maxBytes: 100_000n }] });
  for (const kib of [80, 1000]) await refused(column(bob, db, fill(kib)), "ResourceExhausted", "file_quota");
  expect([await column(bob, db, digest), (await usageOf(bob)).usedBytes]).toEqual(before);
  await column(bob, db, "DELETE FROM t");
  expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
});

test("after kill -9 it has what was acknowledged, and the next start removes its copy from memory", async () => {
  const dataDir = tempDir();
  const first = await serve(dataDir);
  const db = await newDatabase(clientFor(first.owner), "CREATE TABLE t (v); INSERT INTO t VALUES ('kept')", encrypted);
  await first.stop("SIGKILL");
  const [left] = memoryFoldersOf(dataDir);
  expect(statSync(`/dev/shm/${left}`).mode & 0o777).toBe(0o700);
  const owner = clientFor((await newNode({ dataDir })).owner);
  expect(existsSync(`/dev/shm/${left}`)).toBe(false);
  expect(await column(owner, db, "SELECT v FROM t")).toEqual(["kept"]);
});
