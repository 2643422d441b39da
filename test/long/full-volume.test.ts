import { randomBytes } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { AdminAPI, Code, VoltAPI } from "../../src/client/index.js";
import { checkFolder } from "../../src/server/index.js";
import { contentOf, create, createFile, createSynapse, MiB, refused, setSession, share } from "../support/calls.js";
import { column, newDatabase } from "../support/databases.js";
import { folderWith, link, sha256, write } from "../support/files.js";
import { clientFor, code, guestOf } from "../support/nodes.js";
import { cli, launchCli, serve } from "../support/processes.js";
import { fillVolume, smallVolume } from "../support/volumes.js";
import { messagesOf, produce, setWire, storedWire, upTo } from "../support/wires.js";

const noise = (bytes) => randomBytes((bytes * 3) / 4).toString("base64");
const remove = (client, resourceId) => client.service(VoltAPI).deleteResource({ resourceId, recursive: true });

/** Writes in ever smaller pieces, until even the smallest is refused. */
async function untilFull(sizes, writeSome) {
  let count = 0;
  for (const bytes of sizes) {
    let refusal: unknown;
    while (!refusal)
      refusal = await writeSome(bytes, count++).then(
        () => undefined,
        (error) => error,
      );
    expect(refusal).toMatchObject({ code: Code.ResourceExhausted, message: expect.stringContaining("disk is full") });
  }
}

const sizes = [MiB / 2, 32_768, 2048];

/** Each fills the volume, and returns the way to give its room back. */
const fillers = {
  async "a wire"({ owner }) {
    const wire = await storedWire(owner);
    await untilFull(sizes, (bytes) => produce(owner, wire, [noise(bytes)], { name: "filler" }));
    expect(await messagesOf(owner, wire, { limit: 1 })).toHaveLength(1);
    return (client) => remove(client, wire);
  },
  async "a wire that is then trimmed"({ owner }) {
    const wire = await storedWire(owner);
    await untilFull(sizes, (bytes) => produce(owner, wire, [noise(bytes)], { name: "filler" }));
    return (client) => setWire(client, wire, { maxMessages: 1 });
  },
  async documents({ owner }) {
    const synapse = await createSynapse(owner);
    await untilFull(sizes, (bytes, count) => owner.documents.set(synapse, `d${count}`, "$.m.text", noise(bytes)));
    expect(await owner.documents.get(synapse, "d0", "$.m.text")).toHaveLength(sizes[0]);
    return (client) => remove(client, synapse);
  },
  async "a database"({ owner }) {
    const db = await newDatabase(owner, "CREATE TABLE t (v)");
    await untilFull([2 * MiB, ...sizes], (bytes) => column(owner, db, `INSERT INTO t VALUES (randomblob(${bytes}))`));
    expect(await column(owner, db, "SELECT length(v) FROM t LIMIT 1")).toEqual([2 * MiB]);
    return (client) => remove(client, db);
  },
  async appends({ owner }) {
    const file = await createFile(owner, "log", "");
    await untilFull([4 * MiB, ...sizes], (bytes) => owner.files.append(file, randomBytes(bytes)));
    return (client) => remove(client, file);
  },
  async "a linked folder"({ owner, root, inside }) {
    mkdirSync(join(root, "linked"));
    const folder = await link(owner, join(inside, "linked"));
    await untilFull([2 * MiB, 65_536], (bytes, count) => write(owner, folder, `f${count}`, randomBytes(bytes)));
    return async (_client, env) => {
      const names = upTo(8).map((count) => `disk/f${count}`);
      expect(await cli(["rm", ...names], { env })).toMatchObject({ status: 0 });
    };
  },
  async "another program"({ root }) {
    return fillVolume(root);
  },
};

test.for(Object.keys(fillers))(
  "on a volume that is filled by %s, a node starts, reads, revokes, deletes and recovers",
  async (name, context) => {
    const { root, inside, wrapper } = await smallVolume(context, 48);
    const dataDir = join(root, "node");
    const env = { VOLTMESH_DATA: dataDir };
    let node = await serve(dataDir, ["--challenge", code], { wrapper });
    let owner = clientFor(node.owner);
    const content = randomBytes(4 * MiB);
    const file = await createFile(owner, "large", content);
    const guest = await guestOf(node.volt);
    await share(owner, file, guest, "read");

    const giveBack = await fillers[name]({ owner, root, inside });
    await untilFull([MiB], (bytes, count) => write(owner, owner.identityId, `f${count}`, randomBytes(bytes)));
    await untilFull([100_000], (bytes, count) => create(guest, `more${count}`, { description: noise(bytes) }));
    await setSession(owner, guest, "REVOKED");
    await refused(contentOf(guest, file), "Unauthenticated", "revoked");

    await node.stop("SIGKILL");
    node = await serve(dataDir, [], { wrapper });
    owner = clientFor(node.owner);
    expect(sha256(await contentOf(owner, file))).toBe(sha256(content));
    await giveBack(owner, env);
    await expect.poll(() => write(owner, owner.identityId, "after", randomBytes(3 * MiB))).toBeDefined();
    await remove(owner, file);
    await node.stop("SIGTERM");
    expect((await checkFolder(dataDir)).faults).toEqual([]);
  },
);

test("when a wire and `sync` have filled the volume, `rm` works, the node starts again, and the room is used", async (context) => {
  const dataDir = join((await smallVolume(context, 96)).root, "node");
  const env = { VOLTMESH_DATA: dataDir };
  const node = await serve(dataDir);
  const owner = clientFor(node.owner);
  await createFile(owner, "large", randomBytes(20 * MiB));
  await fillers["a wire"]({ owner });
  const folder = folderWith(Object.fromEntries(upTo(16).map((index) => [`f${index}`, randomBytes(MiB)])));
  const sync = () => cli(["sync", folder, ":synced"], { env });
  expect((await sync()).stderr).toContain("disk is full");
  expect(await cli(["rm", "large"], { env })).toMatchObject({ status: 0 });
  await node.stop("SIGTERM");
  await serve(dataDir);
  expect(await sync()).toMatchObject({ status: 0 });
});

test("on a full volume a guest cannot spend the reserve through the audit log, and the owner's acts are still logged", async (context) => {
  const { root } = await smallVolume(context, 32);
  const dataDir = join(root, "node");
  const node = await serve(dataDir, ["--challenge", code, "--limit", "maxAuditedRefusalsPerMinute=1000000"]);
  const owner = clientFor(node.owner);
  const guest = await guestOf(node.volt);
  fillVolume(root);
  await Promise.all(upTo(200).map(() => refused(guest.service(VoltAPI).shutdown({}), "PermissionDenied")));
  await setSession(owner, guest, "REVOKED");
  const { stdout } = await cli(["audit"], { env: { VOLTMESH_DATA: dataDir } });
  expect(stdout).toContain("to revoked");
  expect(stdout).not.toContain("Shutdown");
});

test.for([["--both"], ["--checksum"]])(
  "`sync %s --watch` that starts on a full volume waits for room",
  async ([flag], context) => {
    const { root } = await smallVolume(context, 32);
    const dataDir = join(root, "node");
    const owner = clientFor((await serve(dataDir)).owner);
    const folder = folderWith({ note: "text" });
    const free = fillVolume(root);
    await refused(owner.service(AdminAPI).checkStorage({}), "ResourceExhausted", "disk is full");
    const watch = launchCli(["sync", flag, "--watch", folder, "synced"], { env: { VOLTMESH_DATA: dataDir } });
    await watch.until("stderr", /disk is full/);
    free();
    await watch.until("stderr", /Watching/);
    await expect
      .poll(async () => String(await contentOf(owner, await owner.resources.idOf("synced/note"))))
      .toBe("text");
  },
);
