import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { describe, expect, test } from "vitest";
import { Code, FileAPI, Kind, VoltAPI, VoltError } from "../../../src/client/index.js";
import { contentOf, create, createFile, drain, MiB, refused } from "../../support/calls.js";
import { contentFiles, folderWith, link, overLink, read, sha256, startUpload } from "../../support/files.js";
import { clientFor, newNode, reach, tempDir, through, ways } from "../../support/nodes.js";
import { contact } from "../../support/people.js";
import { serve } from "../../support/processes.js";
import { everyWay, reachBy } from "../../support/relays.js";

const stored = (dataDir) => contentFiles(dataDir).map((path) => basename(path));

/** A plain upload, with no digest to guard it, that the node has received half of. */
async function halfUpload(client, target, options) {
  const { stream, send } = await startUpload(client, target, options);
  await send(randomBytes(MiB / 2));
  return stream;
}

/** A stored file and one on disk, and a check that both are as they were. */
async function oldFiles(client) {
  const disk = folderWith({ file: "old" });
  const targets = [
    { resourceId: await createFile(client, "file", "old") },
    { resourceId: await link(client, disk), filePath: "file" },
  ];
  async function expectUntouched(reader, dataDir) {
    for (const { resourceId, filePath } of targets) expect(await read(reader, resourceId, filePath)).toBe("old");
    await expect.poll(() => [stored(dataDir), readdirSync(disk)]).toEqual([[sha256("old")], ["file"]]);
    expect((await reader.resources.children(reader.identityId)).map(({ name }) => name)).toEqual(["disk", "file"]);
  }
  return { disk, targets: [...targets, { resourceId: client.identityId, filePath: "new/file" }], expectUntouched };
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

  test("an upload that is cancelled, timed out or cut halfway leaves the old content, and nothing temporary", async () => {
    const { owner, node, volt } = await reach(way);
    const { targets, expectUntouched } = await oldFiles(owner);
    const far = await overLink(volt);
    const [client, deadline] = [clientFor({ ...node.owner, volt: far.volt }), new AbortController()];
    for (const target of targets) {
      for (let round = 0; round < 10; round++) (await halfUpload(client, target)).cancel();
      await halfUpload(client, target, { signal: deadline.signal });
      await halfUpload(client, target);
    }
    deadline.abort(new VoltError(Code.DeadlineExceeded, "too late"));
    await expect.poll(() => node.openCalls).toBe(targets.length);
    far.link.cut();
    await expect.poll(() => node.openCalls).toBe(0);
    await expectUntouched(owner, node.dataDir);
  });

  test("kill -9 during an upload leaves the old content, and nothing temporary", async () => {
    const [dataDir, relay] = [tempDir(), way === "relayed" && (await newNode({ relay: "open" }))];
    const first = await serve(dataDir, relay ? ["--via", contact(relay)] : []);
    const client = clientFor(relay ? { ...first.owner, volt: through(relay.volt, first.volt) } : first.owner);
    const { disk, targets, expectUntouched } = await oldFiles(client);
    for (const target of targets) await halfUpload(client, target);
    await first.stop("SIGKILL");
    expect([stored(dataDir).length, readdirSync(disk).length]).toEqual([3, 2]);
    await expectUntouched(clientFor((await serve(dataDir)).owner), dataDir);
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

test.for(everyWay)("%s, content far past 64 MiB is refused with the streaming call's name too", async (way) => {
  const { owner } = await reachBy(way);
  const request = { resourceId: await createFile(owner, "big", ""), content: Buffer.alloc(66 * MiB) };
  await refused(owner.service(FileAPI).setFileContent(request), "ResourceExhausted", "UploadFile");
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
