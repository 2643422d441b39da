import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { all, contentOf, createFile, drain, MiB, refused, setParameters, share } from "../../support/calls.js";
import {
  bytesToSend,
  contentFiles,
  describeFile,
  link,
  overLink,
  resumably,
  sha256,
  startUpload,
  usageOf,
} from "../../support/files.js";
import { clientFor, movableClock, reach, tempDir, ways } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";

const content = randomBytes(20 * MiB);
const small = content.subarray(0, MiB);
const homes = {
  stored: async (client) => client.identityId,
  encrypted: (client) => setParameters(client, { encryptFileStore: true }).then(() => client.identityId),
  linked: (client) => link(client, tempDir()),
};

/** A resumable upload of which the node has received this share. */
async function partly(client, target, bytes, part) {
  const upload = await startUpload(client, { ...target, ...resumably(bytes) });
  await upload.send(bytes.subarray(0, Math.round(part * bytes.length)));
  return upload.stream;
}

describe.each(Object.keys(homes))("%s", (home) => {
  test.for(ways)("%s, a transfer cut at 60% resumes with about 40% of the bytes, and its hash matches", async (way) => {
    const { owner, node, volt } = await reach(way);
    const target = { resourceId: await homes[home](owner), filePath: "big" };
    const far = await overLink(volt);
    const client = clientFor({ ...node.owner, volt: far.volt });
    /** What the link carries from now on, as a share of the content. */
    function cut() {
      far.link.cut();
      const before = far.link.bytes;
      return () => (far.link.bytes - before) / content.length;
    }

    await partly(client, target, content, 0.6);
    const uploaded = cut();
    await bytesToSend(client, target, content, { retryMs: 60_000 });
    expect(uploaded()).toBeCloseTo(0.4, 1);

    const { tag } = await describeFile(owner, target.resourceId, "big");
    const had = await all(client.files.download(target, { length: 0.6 * content.length, ifTag: tag }));
    const downloaded = cut();
    const rest = await all(
      client.files.download(target, { offset: 0.6 * content.length, ifTag: tag, retryMs: 60_000 }),
    );
    expect(downloaded()).toBeCloseTo(0.4, 1);
    expect(sha256(Buffer.concat([...had, ...rest]))).toBe(sha256(content));
    expect((await usageOf(owner)).unfinishedBytes).toBe(0n);
  });

  test("an upload goes on after kill -9", async () => {
    const dataDir = tempDir();
    const first = await serve(dataDir);
    const target = { resourceId: await homes[home](clientFor(first.owner)), filePath: "big" };
    const { send } = await startUpload(clientFor(first.owner), { ...target, ...resumably(content) });
    for (let at = 0; at < 12 * MiB; at += MiB / 4) await send(content.subarray(at, at + MiB / 4));
    await first.stop("SIGKILL");
    const owner = clientFor((await serve(dataDir)).owner);
    expect((await bytesToSend(owner, target, content)) / content.length).toBeCloseTo(0.4, 1);
    expect(sha256(await contentOf(owner, target))).toBe(sha256(content));
  });

  test("a range notices a changed file, and a resumed download never joins two versions", async () => {
    const { owner, node, volt } = await reach("direct");
    const target = { resourceId: await homes[home](owner), filePath: "big" };
    await owner.files.upload(target, content);
    const { tag } = await describeFile(owner, target.resourceId, "big");
    const range = (options) => all(owner.files.download(target, { ifTag: tag, ...options })).then(Buffer.concat);
    expect(await range({ offset: 65_535, length: 3 })).toEqual(content.subarray(65_535, 65_538));
    expect(await range({ offset: content.length - 1, length: 9 })).toEqual(content.subarray(-1));
    expect(await range({ offset: content.length })).toHaveLength(0);
    await refused(range({ offset: content.length + 1 }), "OutOfRange", `has ${content.length} bytes`);

    const far = await overLink(volt);
    const blocks = clientFor({ ...node.owner, volt: far.volt }).files.download(target, { retryMs: 60_000 });
    await blocks.next();
    await owner.files.upload(target, Buffer.from(content).reverse());
    far.link.cut();
    await refused(all(blocks), "Aborted", "replaced or changed");
    await refused(range({ offset: 1 }), "Aborted", "replaced or changed");
  });
});

test.for(ways)("%s, both directions go on by themselves through cut after cut", async (way) => {
  const { owner, node, volt } = await reach(way);
  const [far, target] = [await overLink(volt), { resourceId: owner.identityId, filePath: "big" }];
  const client = clientFor({ ...node.owner, volt: far.volt });
  let retries = 0;
  const patiently = { retryMs: 60_000, onRetry: () => retries++ };
  const cutsLeft = [7 * MiB, 14 * MiB];
  const onProgress = (position) => position > cutsLeft[0] && cutsLeft.shift() && far.link.cut();
  await client.files.send(
    target,
    { size: content.length, sha256: sha256(content), read: (at) => content.subarray(at) },
    { ...patiently, onProgress },
  );
  const blocks = [];
  for await (const block of client.files.download(target, patiently)) if (blocks.push(block) === 3) far.link.cut();
  expect([retries >= 3, sha256(Buffer.concat(blocks))]).toEqual([true, sha256(content)]);

  far.link.close();
  await refused(bytesToSend(client, target, small, { retryMs: 1 }), "Unavailable");
});

test("no bytes are sent for content that the caller can read, and all for content that it cannot", async () => {
  const { owner, node, guest } = await reach("direct");
  const [bob, secret] = [await guest(), await createFile(owner, "secret", small)];
  const at = (client, filePath) => ({ resourceId: client.identityId, filePath });
  expect(await bytesToSend(owner, at(owner, "again"), small)).toBe(0);
  const claim = await startUpload(bob, { ...at(bob, "stolen"), ...resumably(small) });
  expect(claim.first).toMatchObject({ offset: 0n, ack: 0 });
  claim.stream.end();
  await refused(drain(claim.stream), "DataLoss", "0 of 1048576");
  await share(owner, secret, bob, "read");
  expect(await bytesToSend(bob, at(bob, "shared"), small)).toBe(0);
  expect((await contentOf(bob, at(bob, "shared"))).equals(small)).toBe(true);

  writeFileSync(
    contentFiles(node.dataDir).find((path) => path.endsWith(sha256(small))),
    Buffer.alloc(MiB),
  );
  expect(await bytesToSend(owner, secret, small)).toBe(MiB);
  expect((await contentOf(owner, secret)).equals(small)).toBe(true);
});

test("what is kept serves only its sender and its content, and a call on a dead link gives way", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, resourceId] = [await guest(), await createFile(owner, "file", "old")];
  await share(owner, resourceId, bob, "write");
  const zombie = await partly(owner, { resourceId }, small, 0.5);
  const offsetFor = async (client, bytes) =>
    (await startUpload(client, { resourceId, ...resumably(bytes) })).first.offset;
  expect(await offsetFor(bob, small)).toBe(0n);
  expect(await offsetFor(owner, small)).toBe(BigInt(MiB / 2));
  await refused(drain(zombie), "Aborted", "taken this upload over");
  expect(await offsetFor(owner, content)).toBe(0n);
});

test("wrong, surplus and damaged bytes are never committed", async () => {
  const { owner, node } = await reach("direct");
  const resourceId = await createFile(owner, "file", "old");
  for (const [bytes, why] of [
    [Buffer.alloc(MiB), "not the expected"],
    [content.subarray(0, MiB + 1), "more than the expected"],
  ]) {
    const { stream } = await startUpload(owner, { resourceId, ...resumably(small) });
    stream.post({ payload: { case: "block", value: bytes } });
    stream.end();
    await refused(drain(stream), "DataLoss", why);
    expect(contentFiles(node.dataDir)).toHaveLength(1);
  }
  await refused(startUpload(owner, { resourceId, resumable: true }), "InvalidArgument", "expected");

  (await partly(owner, { resourceId }, small, 0.5)).cancel();
  await expect.poll(() => node.openCalls).toBe(0);
  const kept = contentFiles(node.dataDir).find((path) => path.includes("partial"));
  writeFileSync(kept, readFileSync(kept).fill(0));
  expect(await bytesToSend(owner, resourceId, small)).toBe(1.5 * MiB);
  expect((await contentOf(owner, resourceId)).equals(small)).toBe(true);
});

test("abandoned uploads give their space back: the oldest past the limit, and all after a day", async () => {
  const advance = movableClock();
  const { owner, node } = await reach("direct", { now: Date.now, limits: { maxPartialUploads: 2, recheckMs: 20 } });
  const disk = tempDir();
  const folders = [owner.identityId, owner.identityId, await link(owner, disk)];
  for (const [index, resourceId] of folders.entries()) {
    (await partly(owner, { resourceId, filePath: `${index}` }, small, (index + 1) / 4)).cancel();
    await expect.poll(() => node.openCalls).toBe(0);
    advance(1000);
  }
  const sizes = () =>
    [...contentFiles(node.dataDir), ...readdirSync(disk).map((name) => join(disk, name))].map(
      (path) => statSync(path).size,
    );
  await expect.poll(sizes).toEqual([MiB / 2, 0.75 * MiB]);
  advance(24 * 60 * 60 * 1000);
  await expect.poll(sizes).toEqual([]);
});
