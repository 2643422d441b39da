// What a thief finds in a data folder or a backup.

import { readdirSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import * as volt from "../../src/client/index.js";
import { Store } from "../../src/core/store/store.js";
import { checkFolder, restoreFolder } from "../../src/server/index.js";
import { backupOf, markersIn, stolen, storageOf, untilEncrypted } from "../support/at-rest.js";
import {
  all,
  contentOf,
  create,
  createFile,
  createSynapse,
  MiB,
  refused,
  setParameters,
  share,
} from "../support/calls.js";
import { column, newDatabase, newView, numbers } from "../support/databases.js";
import { folderWith, resumably, sourceOf, startUpload } from "../support/files.js";
import { recordsIn, setRecords } from "../support/folders.js";
import { clientFor, guestOf, newNode, reach, tempDir } from "../support/nodes.js";
import { addRelay, closedPort } from "../support/relays.js";
import { attributesOf, messagesOf, produce, setWire, storedWire, textOf, upTo } from "../support/wires.js";

const { AccountAPI, AdminAPI, FleetAPI, ForwardAPI, MessageAPI, SecretAPI, SyncAPI, VoltAPI } = volt;
const passphrase = "a long passphrase";
const marker = (what) => `marker-${what}-`;
const bytesOf = (what) => Buffer.from(marker(what));
const flag = { "volt:db-encrypted": true };

/** What a wire, a synapse and a database can hold. `before` gets the three while they are empty. */
async function fillThree(owner, before = () => {}) {
  const [wire, synapse] = [await storedWire(owner), await createSynapse(owner)];
  const database = await newDatabase(owner);
  await before([wire, synapse, database]);
  await produce(owner, wire, [[marker("message"), { key: marker("key") }]]);
  await column(owner, wire, "SELECT payload FROM wire_data");
  await owner.documents.set(synapse, "doc", "$.state.text", marker("overwritten"));
  await owner
    .service(SyncAPI)
    .createSyncDocumentVersion({ databaseId: synapse, documentId: "doc", label: marker("label") });
  await owner.documents.set(synapse, "doc", "$.state.text", marker("document"));
  const blob = await owner.documents.putBlob(synapse, bytesOf("blob"));
  await owner.databases.update(database, [`CREATE TABLE t (v); INSERT INTO t VALUES ('${marker("row")}')`]);
  await owner.databases.importCsv(database, "imported", [Buffer.from(`v\n${marker("import")}\n`)]);
  const readBack = async (client) => [
    ...(await messagesOf(client, wire)).map(textOf),
    ...(await column(client, wire, "SELECT payload FROM wire_data")),
    await client.documents.get(synapse, "doc", "$.state.text"),
    String(Buffer.concat(await all(client.documents.getBlob(synapse, blob)))),
    ...(await column(client, database, "SELECT v FROM t UNION ALL SELECT v FROM imported")),
  ];
  const expected = ["message", "message", "document", "blob", "row", "import"].map(marker);
  return { wire, synapse, database, verify: async (client) => expect(await readBack(client)).toEqual(expected) };
}

const inThree = ["blob", "document", "import", "key", "label", "message", "overwritten", "row"];

async function fillAll(node, owner) {
  const three = await fillThree(owner);
  const { wire, synapse, database } = three;
  const attribute = attributesOf({ [marker("attributename")]: marker("attribute") });
  const folder = await create(owner, "folder", {
    kind: ["volt:folder"],
    description: marker("description"),
    attribute,
  });
  const file = await createFile(owner, "file", marker("file"), folder);
  await owner.files.append(await createFile(owner, "log", ""), marker("append"));
  for (const what of ["version", "current"])
    await owner.files.send({ resourceId: folder, filePath: "synced" }, sourceOf(bytesOf(what)), { keepSeconds: 0 });
  const large = Buffer.alloc(MiB, marker("partial"));
  const broken = await startUpload(owner, { resourceId: await createFile(owner, "broken", ""), ...resumably(large) });
  await broken.send(large.subarray(MiB / 2));
  broken.stream.cancel();
  const deleted = await create(owner, "deleted", { description: marker("deleted") });
  await owner.service(VoltAPI).deleteResource({ resourceId: deleted });
  const gone = await storedWire(owner, {}, { name: "gone" });
  await produce(owner, gone, [marker("gone")]);
  await column(owner, gone, "SELECT payload FROM wire_data");
  await owner.service(VoltAPI).deleteResource({ resourceId: gone });
  await newView(owner, database, `SELECT '${marker("view")}'`);
  await share(owner, synapse, await guestOf(node.volt), "database-read", {
    extra: `volt:document-id|${marker("rule")}`,
  });
  await owner
    .service(VoltAPI)
    .setPolicy({ customPolicy: `// ${marker("policy")}\npermit (principal, action, resource);` });
  await owner.secrets.put("secret", marker("secret"));
  await owner.service(AccountAPI).createUser({ username: "ann", password: marker("password") });
  await owner.service(ForwardAPI).expose({ resource: { name: "ssh" }, address: `${marker("address")}a.invalid:1` });
  await owner.service(FleetAPI).createFleet({});
  await owner.service(FleetAPI).createFleetKey({ groups: ["gateways"], labels: { site: marker("fleet") } });

  const away = { ...(await newNode()).volt, address: await closedPort() };
  const voltJson = JSON.stringify(away);
  await owner
    .service(MessageAPI)
    .createWireForward({ wireId: wire, voltJson, challenge: marker("forward"), targetName: "copy" });
  await owner
    .service(MessageAPI)
    .createWireBridge({ wireId: wire, url: "mqtt://127.0.0.1:1", topics: [marker("bridge")] });
  const connection = { localSynapseId: synapse, remoteSynapseId: marker("connection"), voltJson };
  await owner.service(SyncAPI).createSynapseConnection(connection);
  await owner.service(SecretAPI).createDistribution({ resourceId: await owner.resources.idOf("secret"), voltJson });
  await addRelay(owner, (await newNode({ relay: "closed", challengeCode: marker("relay") })).volt, {
    challenge: marker("relay"),
  });
  await setParameters(owner, { authenticateChallenge: marker("challenge") });

  async function verify(client) {
    await three.verify(client);
    expect(String(await contentOf(client, file))).toBe(marker("file"));
    const byValue = (value) => ({ attribute: [{ ...attribute[0], value: { value: { case: "string", value } } }] });
    for (const [query, ids] of [
      [byValue(marker("attribute")), [folder]],
      [byValue("marker-a*"), [folder]],
      [byValue("other"), []],
      [{ description: [marker("description"), "marker-d*"] }, [folder]],
      [{ description: ["*scrip*"] }, [folder]],
    ])
      expect((await client.service(VoltAPI).getResources(query)).resource.map(({ id }) => id)).toEqual(ids);
  }
  return verify;
}

test.for(["before", "after"])(
  "with encrypt_store set %s they are stored, no feature's marker is in the folder, the log or a backup",
  async (when) => {
    const node = await newNode({ passphrase });
    const owner = clientFor(node.owner);
    if (when === "before") await setParameters(owner, { encryptStore: true });
    const verify = await fillAll(node, owner);
    if (when === "after") {
      const plain =
        "address append attribute attributename bridge challenge connection current deleted description file";
      expect(markersIn(stolen(node.dataDir))).toEqual(
        expect.arrayContaining([...inThree, ...`${plain} fleet partial policy rule version view`.split(" ")]),
      );
      await setParameters(owner, { encryptStore: true });
    }
    await untilEncrypted(owner);
    await verify(owner);
    expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
    const backup = await backupOf(owner);
    expect(markersIn(Buffer.concat([stolen(node.dataDir), backup, Buffer.from(JSON.stringify(node.logs))]))).toEqual(
      [],
    );

    await node.close();
    const dataDir = tempDir();
    await restoreFolder(dataDir, Readable.from([backup]));
    expect((await checkFolder(dataDir, { passphrase: async () => passphrase })).faults).toEqual([]);
    await verify(clientFor((await newNode({ dataDir, passphrase })).owner));
    expect(markersIn(stolen(dataDir))).toEqual([]);
  },
);

test.for(["before", "after"])("Volt's flag, set %s they are filled, encrypts just those that have it", async (when) => {
  const first = await newNode({ passphrase });
  const owner = clientFor(first.owner);
  async function setFlags(ids) {
    for (const id of ids)
      await owner.service(VoltAPI).saveResource({ resource: { id, attribute: attributesOf(flag) } });
  }
  await produce(owner, await storedWire(owner, {}, { name: "other" }), [marker("other")]);
  const { wire, synapse, database, verify } = await fillThree(owner, when === "before" ? setFlags : undefined);
  if (when === "after") await setFlags([wire, synapse, database]);
  await untilEncrypted(owner);
  for (const resourceId of [synapse, database])
    await owner.service(VoltAPI).copyResource({ resourceId, toResourceId: await create(owner, "copies") });
  await verify(owner);
  expect(markersIn(stolen(first.dataDir))).toEqual(["other"]);

  await first.close();
  const again = clientFor((await newNode({ dataDir: first.dataDir, passphrase })).owner);
  await verify(again);
  await produce(again, wire, [marker("later")]);
  await setWire(again, wire, { "volt:db-encrypted": false });
  await produce(again, wire, [marker("unflagged")]);
  expect(markersIn(stolen(first.dataDir))).toEqual(["other", "unflagged"]);
  expect((await again.service(AdminAPI).checkStorage({})).faults).toEqual([]);
});

test("a conversion goes on after each restart, and loses no write that comes meanwhile", async () => {
  let node = await newNode();
  const { dataDir } = node;
  let owner = clientFor(node.owner);
  const wire = await storedWire(owner);
  const expected = upTo(12).map((n) => `${n} ${marker("old").repeat(30_000)}`);
  await produce(owner, wire, expected);
  const { writeAlone } = Store.prototype;
  let allowed = 1;
  const spy = vi.spyOn(Store.prototype, "writeAlone").mockImplementation(function (change) {
    return allowed-- > 0 ? writeAlone.call(this, change) : Promise.reject(new Error("interrupted"));
  });
  onTestFinished(() => spy.mockRestore());
  await setParameters(owner, { encryptStore: true });
  let restarts = 0;
  for (; ; restarts++) {
    expected.push(marker("new") + restarts);
    await produce(owner, wire, expected.slice(-1));
    await expect.poll(async () => allowed < 0 || !(await storageOf(owner)).converting).toBe(true);
    if (allowed >= 0) break;
    await node.close();
    allowed = 2;
    node = await newNode({ dataDir });
    owner = clientFor(node.owner);
  }
  expect(restarts).toBeGreaterThan(1);
  expect((await messagesOf(owner, wire)).map(textOf)).toEqual(expected);
  expect(markersIn(stolen(dataDir))).toEqual([]);
});

test("a guest who keeps setting the flag does not keep the owner's data from being converted", async () => {
  const node = await newNode();
  const owner = clientFor(node.owner);
  const guest = await guestOf(node.volt);
  const own = await storedWire(guest);
  await produce(owner, await storedWire(owner), [marker("old")]);
  const { writeAlone } = Store.prototype;
  const spy = vi.spyOn(Store.prototype, "writeAlone").mockImplementation(async function (change) {
    for (const isOn of [false, true]) await setWire(guest, own, { "volt:db-encrypted": isOn });
    return writeAlone.call(this, change);
  });
  onTestFinished(() => spy.mockRestore());
  await setParameters(owner, { encryptStore: true });
  await expect.poll(() => markersIn(stolen(node.dataDir))).toEqual([]);
  spy.mockRestore();
  await untilEncrypted(owner);
});

test("a database that is too large stays plain, and the status says so until the limit is raised", async () => {
  const node = await newNode({ limits: { maxEncryptedSqlBytes: 100_000 } });
  const owner = clientFor(node.owner);
  const database = await newDatabase(owner, `CREATE TABLE t AS ${numbers(200)} SELECT randomblob(1000) FROM c`);
  await setParameters(owner, { encryptStore: true });
  const problem = { converting: true, conversionError: expect.stringMatching(/"db".*maxEncryptedSqlBytes/) };
  await expect.poll(() => storageOf(owner)).toMatchObject(problem);
  await node.close();
  const again = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  await untilEncrypted(again);
  expect(await column(again, database, "SELECT count(*) FROM t")).toEqual([200]);
  expect(readdirSync(join(node.dataDir, "databases"))).toEqual([]);
});

test("an encrypted record that is changed or swapped is refused, named by check, and left out of a backup", async () => {
  const node = await newNode({ dataDir: tempDir() });
  const { dataDir } = node;
  await setParameters(clientFor(node.owner), { encryptStore: true });
  const ids = [];
  for (const name of ["changed", "swapped", "sound"]) ids.push(await create(clientFor(node.owner), name));
  await node.close();
  const [records, keys] = [await recordsIn(dataDir), ids.map((id) => `!resources!${id}`)];
  records.get(keys[0])[40] ^= 1;
  await setRecords(dataDir, [
    [keys[0], records.get(keys[0])],
    [keys[1], records.get(keys[2])],
  ]);
  const unreadable = (await checkFolder(dataDir)).faults.filter(({ text }) => text.endsWith("cannot be read"));
  expect(unreadable).toHaveLength(2);
  const owner = clientFor((await newNode({ dataDir })).owner);
  for (const id of ids.slice(0, 2)) await refused(owner.resources.get(id), "DataLoss", "encrypted record");
  expect((await restoreFolder(tempDir(), Readable.from([await backupOf(owner)]))).missing.sort()).toEqual(
    keys.slice(0, 2).sort(),
  );
});

test("what a repair has set aside keeps the conversion from being called finished", async () => {
  const { node, owner } = await reach("direct");
  folderWith({ "lost+found/file": "plain" }, node.dataDir);
  await setParameters(owner, { encryptStore: true });
  await expect.poll(() => storageOf(owner)).toMatchObject({ conversionError: expect.stringContaining("lost+found") });
});
