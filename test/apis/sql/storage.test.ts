import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { AdminAPI, VoltAPI } from "../../../src/client/index.js";
import { checkFolder, restoreFolder } from "../../../src/server/index.js";
import { backupOf } from "../../support/at-rest.js";
import { all, create, createFile, MiB, refused, setParameters, share } from "../../support/calls.js";
import { column, endless, execute, newDatabase, numbers } from "../../support/databases.js";
import { usageOf } from "../../support/files.js";
import { flipBit } from "../../support/folders.js";
import { clientFor, newNode, reach, tempDir } from "../../support/nodes.js";

const one = "CREATE TABLE t (v); INSERT INTO t VALUES ('before')";
const filesOf = ({ dataDir }) => readdirSync(join(dataDir, "databases")).filter((name) => name.length === 36);
const fill = (kib) => `${numbers(kib)} INSERT INTO t SELECT randomblob(1000) FROM c`;

test("a database counts against its owner's quota, and gives back what is deleted", async () => {
  const { node, owner, guest } = await reach("direct");
  await setParameters(owner, { fileQuota: [{ maxBytes: BigInt(MiB) }] });
  const bob = await guest();
  const used = async () => Number((await usageOf(bob)).usedBytes);
  const db = await newDatabase(bob, `${one}; ${fill(600)}`);
  const before = await used();
  expect(before).toBeGreaterThan(600_000);
  expect(Number((await bob.resources.get(db)).size)).toBe(before);
  // One passes the quota by less than SQLite is allowed while it works.
  for (const kib of [440, 100_000]) await refused(column(bob, db, fill(kib)), "ResourceExhausted", "file_quota");
  await refused(
    bob.service(VoltAPI).copyResource({ resourceId: db, toResourceId: bob.identityId }),
    "ResourceExhausted",
    "file_quota",
  );
  await refused(bob.databases.importCsv(db, "t", [Buffer.alloc(MiB, "v\n")]), "ResourceExhausted", "file_quota");
  expect(await used()).toBe(before);
  await setParameters(owner, { fileQuota: [{ maxBytes: 50_000n }] });
  await column(bob, db, "DELETE FROM t WHERE rowid > 1");
  expect(await used()).toBeLessThan(20_000);
  await refused(
    bob.service(VoltAPI).saveResource({ resource: { id: db, name: "db", kind: ["volt:file"] } }),
    "FailedPrecondition",
    "kind",
  );
  await bob.service(VoltAPI).deleteResource({ resourceId: db });
  expect(await used()).toBe(0);
  await expect.poll(() => readdirSync(join(node.dataDir, "databases"))).toEqual([]);
  await create(bob, "again", { id: db, kind: ["volt:sqlite-database"] });
  expect(await column(bob, db, "SELECT name FROM sqlite_master")).toEqual([]);
});

test("a copy has what was committed, and goes its own way", async () => {
  const { node, owner, guest } = await reach("direct", { limits: { maxDatabaseCopyBytes: MiB } });
  const [folder, bob] = [await create(owner, "folder"), await guest()];
  const db = await newDatabase(owner, one, { parent: folder });
  const open = await execute(owner, { databaseId: db, transaction: true, statement: "UPDATE t SET v = 'after'" });
  await open.take(1);
  await share(owner, folder, bob, "read");
  const copy = () =>
    bob.service(VoltAPI).copyResource({ resourceId: folder, toResourceId: bob.identityId, recursive: true });
  await copy();
  open.send("end", { commitTransaction: true });
  await open.take(1);
  await column(bob, "folder/db", "INSERT INTO t VALUES ('own')");
  expect(await column(bob, "folder/db", "SELECT v FROM t")).toEqual(["before", "own"]);
  expect(await column(owner, db, "SELECT v FROM t")).toEqual(["after"]);
  await column(owner, db, fill(2000));
  await refused(copy(), "ResourceExhausted", "maxDatabaseCopyBytes");
  await share(owner, db, bob, "database-read", { deny: true });
  await refused(copy(), "PermissionDenied");
  await node.close();
  expect((await checkFolder(node.dataDir)).faults).toEqual([]);
});

test("a backup has every database as it was at its start", async () => {
  const { node, owner } = await reach("direct");
  // File content comes first in a backup, and this is more than the buffers on the way hold.
  await createFile(owner, "large", randomBytes(32 * MiB));
  const ids = [];
  for (const name of ["changed", "deleted", "untouched"]) ids.push(await newDatabase(owner, one, { name }));
  const empty = await newDatabase(owner);
  const answers = owner.service(AdminAPI).backUp({})[Symbol.asyncIterator]();
  const blocks = [(await answers.next()).value];
  const writer = clientFor(node.owner);
  for (const sql of [fill(6000), "UPDATE t SET v = 'after'"]) await column(writer, ids[0], sql);
  await column(writer, empty, "CREATE TABLE t (v)");
  await writer.service(VoltAPI).deleteResource({ resourceId: ids[1] });
  blocks.push(...(await all({ [Symbol.asyncIterator]: () => answers })));

  const dataDir = tempDir();
  await restoreFolder(dataDir, Readable.from(blocks.map(({ block }) => block)));
  expect((await checkFolder(dataDir)).faults).toEqual([]);
  const restored = clientFor((await newNode({ dataDir })).owner);
  for (const id of ids) expect(await column(restored, id, "SELECT v FROM t")).toEqual(["before"]);
  await column(restored, empty, "CREATE TABLE t (v)");
  await expect.poll(() => filesOf(node)).toHaveLength(3);
});

test.for([
  ["is damaged", (path) => flipBit(path, statSync(path).size - 4096)],
  ["is damaged", (path) => writeFileSync(path, randomBytes(8192))],
  ["has lost its file", (path) => rmSync(path)],
  ["has lost its file", (path) => writeFileSync(path, "")],
])("a database that %s is named by check, and is not served as empty (%#)", async ([text, damage]) => {
  const node = await newNode({ dataDir: tempDir() });
  const db = await newDatabase(clientFor(node.owner), `${one}; ${fill(20)}`);
  await node.close();
  damage(join(node.dataDir, "databases", filesOf(node)[0]));
  expect((await checkFolder(node.dataDir)).faults).toEqual([
    { text: expect.stringMatching(`the database .*db.* ${text}`), repairable: false },
  ]);
  const again = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  for (const sql of ["SELECT * FROM t", "UPDATE t SET v = 1"])
    await refused(column(again, db, sql), "DataLoss", "restore it");
});

test("a sound database that cannot be opened for now fails a backup or a check, and is not called lost", async () => {
  const node = await newNode({ dataDir: tempDir() });
  await newDatabase(clientFor(node.owner), one);
  await node.close();
  // SQLite then cannot make its log, as on a full disk.
  const log = join(node.dataDir, "databases", `${filesOf(node)[0]}-wal`);
  rmSync(log, { force: true });
  mkdirSync(log);
  const owner = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  await refused(backupOf(owner), "Unavailable", "cannot use");
  await refused(owner.service(AdminAPI).checkStorage({}), "Unavailable", "cannot use");
  rmSync(log, { recursive: true });
  expect((await restoreFolder(tempDir(), Readable.from([await backupOf(owner)]))).missing).toEqual([]);
});

test("a write that is stopped leaves no large log behind", async () => {
  const { node, owner } = await reach("direct");
  const db = await newDatabase(owner, one);
  const logBytes = () =>
    statSync(join(node.dataDir, "databases", `${filesOf(node)[0]}-wal`), { throwIfNoEntry: false })?.size ?? 0;
  const call = await execute(owner, { databaseId: db, transaction: true, statement: fill(20_000) });
  await call.take(1);
  expect(logBytes()).toBeGreaterThan(10 * MiB);
  call.send("start", { statement: `${endless} SELECT count(*) FROM c`, timeoutMs: 50 });
  await refused(call.take(1), "DeadlineExceeded");
  await expect.poll(logBytes).toBe(0);
  expect(await column(owner, db, "SELECT v FROM t")).toEqual(["before"]);
});

test("a row that has come to break a constraint is no damage, to a check or a backup", async () => {
  const { owner } = await reach("direct");
  const db = await newDatabase(
    owner,
    `CREATE TABLE t (v CHECK (v > CURRENT_TIMESTAMP)); INSERT INTO t VALUES (datetime('now', '+3 seconds'))`,
  );
  await expect.poll(() => column(owner, db, "SELECT v > CURRENT_TIMESTAMP FROM t")).toEqual([0]);
  expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
  expect((await restoreFolder(tempDir(), Readable.from([await backupOf(owner)]))).missing).toEqual([]);
});
