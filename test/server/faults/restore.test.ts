import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { expect, test } from "vitest";
import { AdminAPI } from "../../../src/client/index.js";
import { checkFolder, restoreFolder, startNode } from "../../../src/server/index.js";
import { all, createFile, refused } from "../../support/calls.js";
import { intercept, systemError } from "../../support/file-system.js";
import { clientFor, newNode, tempDir } from "../../support/nodes.js";
import { cli } from "../../support/processes.js";

async function someBackup() {
  const owner = clientFor((await newNode()).owner);
  await createFile(owner, "file", "text");
  return Buffer.concat((await all(owner.service(AdminAPI).backUp({}))).map(({ block }) => block));
}

test("a second restore is refused while one runs, from this process or another", async () => {
  const [bytes, dataDir, slow] = [await someBackup(), tempDir(), new PassThrough()];
  const first = restoreFolder(dataDir, slow);
  slow.write(bytes.subarray(0, -32));
  await expect.poll(() => existsSync(join(dataDir, "content"))).toBe(true);
  await refused(restoreFolder(dataDir, Readable.from([bytes])), "FailedPrecondition", "another restore");
  expect(await cli(["restore", "-", "--data", dataDir], { input: bytes })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("another restore"),
  });
  slow.end(bytes.subarray(-32));
  await first;
  expect(readdirSync(dataDir).sort()).toEqual(["content", "node.key", "store"]);
  expect((await checkFolder(dataDir)).faults).toEqual([]);
});

test("a lock that a crash has torn does not stop a restore", async () => {
  const dataDir = tempDir();
  mkdirSync(join(dataDir, "restore.lock"));
  writeFileSync(join(dataDir, "restore.lock/CURRENT"), "");
  await restoreFolder(dataDir, Readable.from([await someBackup()]));
  expect(readdirSync(dataDir).sort()).toEqual(["content", "node.key", "store"]);
});

test("no node starts on what a failed restore could not clear", async () => {
  const [bytes, dataDir] = [await someBackup(), tempDir()];
  const key = join(dataDir, "node.key");
  const undo = intercept("rm", (rm, path, options) =>
    path === key && existsSync(key) ? Promise.reject(systemError("EIO")) : rm(path, options),
  );
  await refused(restoreFolder(dataDir, Readable.from([bytes.subarray(0, -1)])), "DataLoss");
  undo();
  await refused(startNode({ dataDir }), "FailedPrecondition", "has not finished");
});
