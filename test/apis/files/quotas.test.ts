import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Level } from "level";
import { expect, test } from "vitest";
import { CopyResourceMode, FolderAPI, VoltAPI } from "../../../src/client/index.js";
import { all, contentOf, createFile, MiB, refused, setParameters, share } from "../../support/calls.js";
import { bytesToSend, contentFiles, resumably, startUpload, usageOf } from "../../support/files.js";
import { clientFor, newNode, reach, ways } from "../../support/nodes.js";

async function limited(way = "direct") {
  const reached = await reach(way);
  await setParameters(reached.owner, { fileQuota: [{ maxBytes: BigInt(2 * MiB) }] });
  const bob = await reached.guest();
  return { ...reached, bob, at: (filePath) => ({ resourceId: bob.identityId, filePath }) };
}
const overQuota = (promise) => refused(promise, "ResourceExhausted", "file_quota is 2097152 bytes");

test.for(ways)("%s, every way of adding bytes meets the quota, and giving some up never does", async (way) => {
  const { owner, node, bob, at } = await limited(way);
  const [api, content] = [bob.service(VoltAPI), randomBytes(1.5 * MiB)];
  const resourceId = await createFile(bob, "file", content);
  await overQuota(startUpload(bob, { ...at("declared"), ...resumably(randomBytes(MiB)) }));
  await overQuota(bob.files.upload(at("streamed"), randomBytes(MiB)));
  await overQuota(bytesToSend(bob, at("known"), content));
  await overQuota(api.copyResource({ resourceId, toResourceId: bob.identityId, mode: CopyResourceMode.COPY }));
  await bob.files.upload(resourceId, randomBytes(2 * MiB));
  await overQuota(bob.files.append(resourceId, Buffer.of(1)));
  expect(await usageOf(bob)).toMatchObject({ usedBytes: BigInt(2 * MiB), maxBytes: BigInt(2 * MiB) });
  await createFile(owner, "the owner's", randomBytes(3 * MiB));
  await refused(bob.service(FolderAPI).getUsage({ identityDid: owner.identityId }), "PermissionDenied");

  await setParameters(owner, { fileQuota: [{ maxBytes: 1n }] });
  await bob.files.upload(resourceId, content);
  await setParameters(owner, { fileQuota: [{ maxBytes: 1n }, { identityDid: bob.identityId }] });
  await createFile(bob, "exempt", content);
  await owner.service(VoltAPI).deleteResource({ resourceId: bob.identityId, recursive: true });
  await expect.poll(() => contentFiles(node.dataDir)).toHaveLength(1);
});

test("uploads count while they are under way, and broken ones make room", async () => {
  const { node, bob, at } = await limited();
  const first = await startUpload(bob, { ...at("a"), ...resumably(randomBytes(1.5 * MiB)) });
  await first.send(Buffer.alloc(1.25 * MiB));
  await overQuota(bob.files.upload(at("b"), randomBytes(MiB)));
  first.stream.cancel();
  await expect.poll(async () => (await usageOf(bob)).unfinishedBytes).toBe(BigInt(1.25 * MiB));
  await Promise.all(["b", "c"].map((name) => bytesToSend(bob, at(name), randomBytes(MiB))));
  expect(contentFiles(node.dataDir)).toHaveLength(2);
});

test("a store of format 1 opens whole, with its content counted and found by hash", async () => {
  const { owner, node } = await reach("direct");
  const content = randomBytes(1000);
  const ids = [await createFile(owner, "a", content), await createFile(owner, "b", content)];
  await node.close();
  // That format is this one, less the two tables.
  const db = new Level(join(node.dataDir, "store"));
  for (const table of ["content-holders", "content-usage"]) await db.clear({ gt: `!${table}!`, lt: `!${table}"` });
  await db.put("!meta!format", "1");
  await db.close();

  for (const name of ["upgraded", "and only once"]) {
    const upgraded = await newNode({ dataDir: node.dataDir });
    const client = clientFor(upgraded.owner);
    for (const id of ids) expect(await contentOf(client, id)).toEqual(content);
    expect((await usageOf(client)).usedBytes).toBe(name === "upgraded" ? 2000n : 3000n);
    expect(await bytesToSend(client, { resourceId: client.identityId, filePath: name }, content)).toBe(0);
    await upgraded.close();
  }
});

test("deleted content counts against whoever keeps it on disk by reading slowly", async () => {
  const { owner, bob, at } = await limited();
  const resourceId = await createFile(owner, "large", randomBytes(16 * MiB));
  await share(owner, resourceId, bob, "read");
  const blocks = bob.files.download(resourceId);
  await blocks.next();
  await owner.files.upload(resourceId, Buffer.of(1));
  await overQuota(bob.files.upload(at("a"), Buffer.of(1)));
  await overQuota(bob.files.append(at("a"), Buffer.of(1)));
  await all(blocks);
  await bob.files.upload(at("a"), Buffer.of(1));
});

test("past the limit, one identity's file calls wait their turn, and nobody else's", async () => {
  const { owner, node, guest } = await reach("direct", { limits: { maxFileCallsPerIdentity: 1 } });
  const [bob, order, impatient] = [await guest(), [], new AbortController()];
  const { stream } = await startUpload(bob, { resourceId: bob.identityId, filePath: "open" });
  const givenUp = bob.service(FolderAPI).getUsage({}, { signal: impatient.signal });
  const waiting = usageOf(bob).then(() => order.push("bob"));
  await expect.poll(() => node.openCalls).toBe(3);
  impatient.abort();
  await refused(givenUp, "Cancelled");
  await createFile(owner, "file", "x").then(() => order.push("owner"));
  stream.cancel();
  await waiting;
  await usageOf(bob);
  expect(order).toEqual(["owner", "bob"]);
});
