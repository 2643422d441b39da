import { randomBytes } from "node:crypto";
import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CopyResourceMode, VoltAPI } from "../../../src/client/index.js";
import { checkFolder } from "../../../src/server/index.js";
import { contentOf, createFile, drain, refused, setParameters } from "../../support/calls.js";
import { contentFiles, describeFile, resumably, sha256, startUpload } from "../../support/files.js";
import { clientFor, newNode, reach, tempDir } from "../../support/nodes.js";
import { cli, serve } from "../../support/processes.js";
import { logged } from "../../support/relays.js";

function flipByte(path) {
  const bytes = readFileSync(path);
  bytes[100] ^= 1;
  writeFileSync(path, bytes);
}

/** A file with an acknowledged block, whose writer has not left. */
async function beingAppended(owner, dataDir) {
  const resourceId = await createFile(owner, "log", "");
  const upload = await startUpload(owner, { resourceId, streamingMode: true, eagerFlush: true });
  await upload.send(randomBytes(100_000));
  await expect.poll(() => contentFiles(dataDir)).toHaveLength(1);
  return { ...upload, resourceId, path: contentFiles(dataDir)[0] };
}

test("a byte that changes after kill -9 during an append is DATA_LOSS, also to check and to a backup", async () => {
  const dataDir = tempDir();
  const first = await serve(dataDir);
  const { resourceId, path } = await beingAppended(clientFor(first.owner), dataDir);
  await first.stop("SIGKILL");
  flipByte(path);
  const damaged = [{ text: expect.stringMatching(/log.* is damaged/), repairable: false }];
  expect((await checkFolder(dataDir)).faults).toEqual(damaged);

  const node = await newNode({ dataDir });
  const owner = clientFor(node.owner);
  await refused(owner.files.append(resourceId, "more"), "DataLoss");
  await refused(contentOf(owner, resourceId), "DataLoss");
  const env = { VOLTMESH_DATA: dataDir };
  expect(await cli(["get", "log", join(tempDir(), "log")], { env })).toMatchObject({
    status: expect.toSatisfy((status) => status > 0),
    stderr: expect.stringContaining("does not match its checksums"),
  });

  const backup = join(tempDir(), "backup");
  const restored = tempDir();
  expect((await cli(["backup", backup], { env })).status).toBe(1);
  expect((await cli(["restore", `${backup}.incomplete`, "--data", restored])).status).toBe(1);
  const lost = [{ text: expect.stringMatching(/log.* is lost/), repairable: false }];
  expect((await checkFolder(restored, { repair: true })).faults).toEqual(lost);
  await owner.files.upload(resourceId, Buffer.from("mended"));
  expect(String(await contentOf(owner, resourceId))).toBe("mended");
});

test("damage to a file that is being appended to shows in a download, and in a copy", async () => {
  const { owner, node } = await reach("direct");
  const { resourceId, path, stream } = await beingAppended(owner, node.dataDir);
  flipByte(path);
  await refused(contentOf(owner, resourceId), "DataLoss");
  const request = { resourceId, toResourceId: owner.identityId, mode: CopyResourceMode.COPY };
  const copy = (await owner.service(VoltAPI).copyResource(request)).resource.id;
  await expect.poll(() => logged(node, "could not be hashed")).toBeGreaterThan(0);
  await refused(contentOf(owner, copy), "DataLoss");
  stream.end();
  await drain(stream);
  await refused(contentOf(owner, resourceId), "DataLoss");
  for (const id of [resourceId, copy]) await owner.service(VoltAPI).deleteResource({ resourceId: id });
});

test.for(["uploaded", "appended"])("encryption does not seal the damage in an %s file", async (how) => {
  const dataDir = tempDir();
  const first = await newNode({ dataDir });
  if (how === "appended") await beingAppended(clientFor(first.owner), dataDir);
  else await createFile(clientFor(first.owner), "log", randomBytes(1000));
  flipByte(contentFiles(dataDir)[0]);
  const owner = clientFor(first.owner);
  await setParameters(owner, { encryptFileStore: true });
  await expect.poll(() => logged(first, "a file could not be encrypted")).toBeGreaterThan(0);
  await refused(contentOf(owner, (await owner.resources.children(owner.identityId))[0].id), "DataLoss");
});

test("an append does not fill a file that was cut short with zeros", async () => {
  const { owner, node } = await reach("direct");
  const { resourceId, path, stream } = await beingAppended(owner, node.dataDir);
  stream.end();
  await drain(stream);
  truncateSync(path, 10);
  await refused(owner.files.append(resourceId, "more"), "DataLoss");
  expect(readFileSync(path)).toHaveLength(10);
  await owner.service(VoltAPI).deleteResource({ resourceId });
});

test("a broken upload that was damaged while it waited is not stored", async () => {
  const { owner, node } = await reach("direct");
  const content = randomBytes(600_000);
  const resourceId = await createFile(owner, "file", "old");
  const start = { resourceId, ...resumably(content) };
  const broken = await startUpload(owner, start);
  await broken.send(content.subarray(0, 300_000));
  broken.stream.end();
  await refused(drain(broken.stream), "DataLoss", "ended after");
  flipByte(contentFiles(node.dataDir).find((path) => path.endsWith(".part")));
  const resumed = await startUpload(owner, start);
  expect(resumed.first.offset).toBe(300_000n);
  await resumed.send(content.subarray(300_000));
  resumed.stream.end();
  await refused(drain(resumed.stream), "DataLoss", "not the expected ones");
  expect((await describeFile(owner, resourceId)).sha256).toBe(sha256("old"));
});
