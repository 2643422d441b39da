// `kill -9` leaves the system's cache, so only the system calls can show what a loss of power would take.
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { FolderAPI, FolderSyncAPI, LoginAPI, TransitAPI, VoltAPI } from "../../../src/client/index.js";
import { create, createFile, createSynapse, MiB, setParameters, setSession, share } from "../../support/calls.js";
import { link, sourceOf, write } from "../../support/files.js";
import { furnish } from "../../support/furnish.js";
import { ask } from "../../support/http.js";
import { clientFor, code, guestOf, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { entry, run, serve } from "../../support/processes.js";
import { tracingTo, unsyncedIn } from "../../support/unsynced.js";
import { openConsumer, produce } from "../../support/wires.js";

/** What nothing rests on: LevelDB's diary and lock, the witness, SQLite's index of its log, and what is on its way in or out. */
const dispensable = /store\/(LOG|LOCK|WITNESS)|content\/tmp\/|databases\/.*-shm$/;
/** LevelDB writes a table in the background, and keeps the log until the table and the manifest are synced. */
const compacting = /store\/(\d+\.ldb|MANIFEST-\d+)$/;

function stage(context) {
  const [root, tracePath] = [tempDir(), join(tempDir(), "trace")];
  const unsynced = () => unsyncedIn(tracePath, root).filter((text) => !dispensable.test(text));
  return { root, unsynced, wrapper: [needProgram(context, "strace"), ...tracingTo(tracePath)] };
}

test("at each kind of acknowledgement, no byte and no name in a folder is left to sync", async (context) => {
  const { root, unsynced, wrapper } = stage(context);
  const [dataDir, disk] = [join(root, "new/data"), join(root, "disk")];
  mkdirSync(disk);
  const node = await serve(dataDir, ["--challenge", code], { wrapper });
  expect(unsynced(), "at the first start").toEqual([]);

  const owner = clientFor(node.owner);
  const [api, folders, bob] = [owner.service(VoltAPI), owner.service(FolderAPI), await guestOf(node.volt)];
  const { folder, file, wire, synapse, key, database } = await furnish(owner);
  const [linked, empty] = [await link(owner, disk), () => create(owner, "empty", { kind: ["volt:file"] })];
  const acknowledged = {
    "a resource": () => create(owner, "resource"),
    "a copy": () => api.copyResource({ resourceId: file, toResourceId: owner.identityId }),
    "a share": () => share(owner, folder, bob, "read"),
    "a revocation": () => setSession(owner, bob, "REVOKED"),
    "a session": () => guestOf(node.volt),
    "a token": () => owner.service(LoginAPI).createToken({}),
    "an upload": () => createFile(owner, "new", randomBytes(MiB)),
    "a resumable upload": async () => owner.files.send(await empty(), sourceOf(randomBytes(MiB))),
    "a sync's small files": () =>
      owner.service(FolderSyncAPI).changeEntries({
        resourceId: folder,
        changes: ["x/1", "x/2"].map((path) => ({ path, action: { case: "content", value: randomBytes(100) } })),
      }),
    "a PUT": () => ask(node.volt.http_address, `/files/${folder}/a/b.txt`, { as: owner, method: "PUT", body: "put" }),
    "an append": async () => owner.files.append(await empty(), "line"),
    "a file in new folders on disk": () => write(owner, linked, "a/b/c.txt", "text"),
    "an append on disk": () => owner.files.append({ resourceId: linked, filePath: "d/log" }, "line"),
    "a folder on disk": () =>
      folders.saveEntry({ resourceId: linked, filePath: "e/f", make: { case: "folder", value: true } }),
    "a producer's batch": () => produce(owner, wire, ["one"]),
    "a publisher's end": () =>
      owner.wires.publisher(wire).then((publisher) => publisher.publish("two").then(publisher.close)),
    async "a consumer's place"() {
      const consumer = await openConsumer(owner, wire, { name: "new" });
      await consumer.take(1);
      await consumer.ack(1);
    },
    "a write by path": () => owner.documents.set(synapse, "doc", "$.state.more", 1),
    async "an edit"() {
      const doc = new Y.Doc();
      const sync = await owner.documents.sync(await createSynapse(owner), doc);
      doc.getText().insert(0, "edit");
      await sync.close();
    },
    "a blob": () => owner.documents.putBlob(synapse, randomBytes(100)),
    "a statement": () => owner.databases.query(database, "INSERT INTO t VALUES (1)"),
    "a transaction": () =>
      owner.databases.transaction(database, (query) => query("INSERT INTO t VALUES (randomblob(1e6))")),
    "an import": () => owner.databases.importCsv(database, "imported", [Buffer.from("v\n1\n")]),
    "a database's copy": () => api.copyResource({ resourceId: database, toResourceId: owner.identityId }),
    "a secret": () => owner.secrets.put("secret", "value"),
    "a key's rotation": () => owner.service(TransitAPI).rotateKey({ resourceId: key }),
    "a passphrase": () => api.saveParameters({ newKeyPassphrase: "a passphrase" }),
    "a parameter": () => setParameters(owner, { name: "renamed" }),
  };
  for (const [what, work] of Object.entries(acknowledged)) {
    await work();
    expect(unsynced(), what).toEqual([]);
  }
  // Enough to make LevelDB begin new logs, whose names it does not sync itself.
  for (let count = 0; count < 12; count++) {
    await produce(owner, wire, [[randomBytes(MiB)]]);
    expect(
      unsynced().filter((text) => !compacting.test(text)),
      "a write to a new log",
    ).toEqual([]);
  }
});

test("a backup and a restore are on disk when their commands end", async (context) => {
  const { root, unsynced, wrapper } = stage(context);
  const dataDir = tempDir();
  await furnish(clientFor((await serve(dataDir)).owner));
  const [strace, , ...flags] = wrapper;
  for (const args of [
    ["backup", join(root, "backup"), "-c", join(dataDir, "owner.json")],
    ["restore", join(root, "backup"), "--data", join(root, "a/b")],
  ]) {
    expect(await run(strace, [...flags, process.execPath, entry, ...args])).toMatchObject({ status: 0 });
    expect(unsynced(), args[0]).toEqual([]);
  }
});

test("the trace shows a program that forgets a sync", async (context) => {
  const { root, unsynced, wrapper } = stage(context);
  const [[strace, , ...flags], script] = [wrapper, join(tempDir(), "careless.cjs")];
  writeFileSync(
    script,
    'const fs = require("fs"), [, , to] = process.argv; fs.writeFileSync(to + "/a", "a"); fs.renameSync(to + "/a", to + "/b");',
  );
  await run(strace, [...flags, process.execPath, script, root]);
  expect(unsynced()).toEqual([`the bytes of ${root}/b`, `the name ${root}/b`]);
});
