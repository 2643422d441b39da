import { createHash, randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { FileAPI, Kind, VoltAPI } from "../../src/client/index.js";
import { contentOf, create, createFile, drain, MiB, refused } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, reach, tempDir, ways } from "../support/nodes.js";
import { serve } from "../support/processes.js";

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const stored = (dataDir) =>
  readdirSync(join(dataDir, "content"), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ name }) => name);

/** A plain upload, with no digest to guard it, that the node has received half of. */
async function halfUpload(client, resourceId, options) {
  const stream = await client.service(FileAPI).uploadFile(options);
  stream.post({ payload: { case: "start", value: { resourceId } } });
  stream.post({ payload: { case: "block", value: randomBytes(MiB / 2) } });
  while ((await stream.read()).ack < 1);
  return stream;
}

describe.each(ways)("%s", (way) => {
  test("size and content_hash follow the content, whatever its length", async () => {
    const { owner } = await reach(way);
    const id = await create(owner, "photo.JPG", { kind: [Kind.file] });
    expect(await contentOf(owner, id)).toHaveLength(0);
    for (const size of [1, 256 * 1024, 5 * MiB + 1, 0]) {
      const content = randomBytes(size);
      await owner.files.upload(id, content);
      expect((await contentOf(owner, id)).equals(content)).toBe(true);
      expect(await owner.resources.get(id)).toMatchObject({
        size: BigInt(size),
        contentHash: sha256(content),
        kind: [Kind.file, "volt:ext:jpg"],
      });
    }
  });

  test("one message can hold 64 MiB of content, and more is refused with the streaming call's name", async () => {
    const { owner } = await reach(way);
    const [resourceId, files] = [await createFile(owner, "big", ""), owner.service(FileAPI)];
    const content = randomBytes(64 * MiB + 1);
    await files.setFileContent({ resourceId, content: content.subarray(1) });
    expect(content.subarray(1).equals((await files.getFileContent({ resourceId })).content)).toBe(true);
    await refused(files.setFileContent({ resourceId, content }), "ResourceExhausted", "UploadFile");
    await owner.files.upload(resourceId, content);
    await refused(files.getFileContent({ resourceId }), "ResourceExhausted", "DownloadFile");
  });

  test("an upload that is cancelled or cut halfway leaves the old content, and nothing temporary", async () => {
    const { owner, node, volt } = await reach(way);
    const id = await createFile(owner, "file", "old");
    const link = await forwarder((volt.relay ?? volt).address);
    const linked = volt.relay
      ? { ...volt, relay: { ...volt.relay, address: link.address } }
      : { ...volt, address: link.address };
    const client = clientFor({ ...node.owner, volt: linked });
    for (let round = 0; round < 20; round++) (await halfUpload(client, id)).cancel();
    await halfUpload(client, id);
    link.cut();
    await expect.poll(() => node.openCalls).toBe(0);
    expect(String(await contentOf(owner, id))).toBe("old");
    expect(stored(node.dataDir)).toEqual([sha256("old")]);
  });

  test("an upload whose source fails, or whose digest is wrong or missing, changes nothing", async () => {
    const { owner } = await reach(way);
    const resourceId = await createFile(owner, "file", "old");
    async function* failing() {
      yield Buffer.from("half");
      throw new Error("the source broke");
    }
    await expect(owner.files.upload(resourceId, failing())).rejects.toThrow("the source broke");
    for (const digest of [{ size: 3n, sha256: sha256("NEW") }, undefined]) {
      const stream = await owner.service(FileAPI).uploadFile();
      stream.post({ payload: { case: "start", value: { resourceId, digestFollows: true } } });
      stream.post({ payload: { case: "block", value: Buffer.from("new") } });
      if (digest) stream.post({ payload: { case: "digest", value: digest } });
      stream.end();
      await refused(drain(stream), "DataLoss", "digest");
    }
    expect(String(await contentOf(owner, resourceId))).toBe("old");
  });

  test("a download keeps the content that it began with, and a stalled one holds nobody up", async () => {
    const { owner } = await reach(way);
    const content = randomBytes(40 * MiB);
    const id = await createFile(owner, "file", content);
    const blocks = [];
    for await (const block of owner.files.download(id)) {
      if (blocks.push(block) > 1) continue;
      await owner.files.upload(id, Buffer.from("new"));
      expect(String(await contentOf(owner, id))).toBe("new");
    }
    expect(Buffer.concat(blocks).equals(content)).toBe(true);
  });
});

test("kill -9 during an upload leaves the old content, and nothing temporary", async () => {
  const dataDir = tempDir();
  const first = await serve(dataDir);
  const id = await createFile(clientFor(first.owner), "file", "old");
  await halfUpload(clientFor(first.owner), id);
  await first.stop("SIGKILL");
  expect(stored(dataDir)).toHaveLength(2);
  expect(String(await contentOf(clientFor((await serve(dataDir)).owner), id))).toBe("old");
  expect(stored(dataDir)).toEqual([sha256("old")]);
});

test("equal content is stored once, and goes with its last resource", async () => {
  const { owner, node } = await reach("direct");
  const [a, b] = await Promise.all([createFile(owner, "a", "same"), createFile(owner, "b", "same")]);
  expect(stored(node.dataDir)).toEqual([sha256("same")]);
  await owner.service(VoltAPI).deleteResource({ resourceId: a });
  await owner.files.upload(await createFile(owner, "c", "passing"), Buffer.from("other"));
  await expect.poll(() => stored(node.dataDir).sort()).toEqual([sha256("same"), sha256("other")].sort());
  await owner.service(VoltAPI).deleteResource({ resourceId: b });
  await expect.poll(() => stored(node.dataDir)).toEqual([sha256("other")]);
});

test("a flipped bit or a missing file is reported, and a new upload mends it", async () => {
  const { owner, node } = await reach("direct");
  const id = await createFile(owner, "file", "precious");
  const path = join(node.dataDir, "content", sha256("precious").slice(0, 2), sha256("precious"));
  writeFileSync(
    path,
    readFileSync(path).map((byte, index) => (index === 3 ? byte ^ 1 : byte)),
  );
  await refused(contentOf(owner, id), "DataLoss", "does not match its hash");
  rmSync(path);
  await refused(contentOf(owner, id), "DataLoss", "is missing");
  await owner.files.upload(id, Buffer.from("precious"));
  expect(String(await contentOf(owner, id))).toBe("precious");
});
