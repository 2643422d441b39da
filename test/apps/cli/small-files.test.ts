import { chmodSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { FolderSyncAPI } from "../../../src/client/index.js";
import { createFile, refused, setParameters, share } from "../../support/calls.js";
import { folderWith, sha256, snapshot } from "../../support/files.js";
import { reach, tempDir } from "../../support/nodes.js";
import { cli } from "../../support/processes.js";
import { upTo } from "../../support/wires.js";

const files = Object.fromEntries(upTo(600).map((n) => [`folder ${n % 7}/file ${n}`, `content ${n + 1000}`]));

test("a sync's new small files go without an upload each, arrive whole, and are not sent a second time", async () => {
  const { node, owner } = await reach("direct");
  const run = async (...args) =>
    JSON.parse((await cli(["-c", join(node.dataDir, "owner.json"), "--json", ...args])).stdout);
  const limitUploads = (maxRequestsPerMinute) =>
    setParameters(owner, { grpcRpcRateLimit: [{ methodFullName: "/FileAPI/UploadFile", maxRequestsPerMinute }] });
  const [from, back] = [folderWith(files), tempDir()];
  chmodSync(join(from, "folder 1/file 1"), 0o700);

  await limitUploads(1);
  expect(await run("sync", from, "first")).toMatchObject({ copied: 600, failed: 0, content_bytes: 600 * 12 });
  await limitUploads(0);
  expect(await run("sync", from, "first")).toMatchObject({ copied: 0, unchanged: 600 });
  expect(await run("sync", from, "second")).toMatchObject({ copied: 600, content_bytes: 0 });
  await run("sync", "--pull", "first", back);
  expect(snapshot(back)).toEqual(snapshot(from));
  expect(statSync(join(back, "folder 1/file 1")).mode & 0o777).toBe(0o700);
});

test("FindContent tells only of content that the caller may read", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest("bob");
  const file = await createFile(owner, "file", "private");
  const find = async (...hashes) => (await bob.service(FolderSyncAPI).findContent({ sha256: hashes })).found;
  expect(await find(sha256("private"), sha256("other"))).toEqual([false, false]);
  await share(owner, file, bob, "read");
  expect(await find(sha256("private").toUpperCase(), sha256("other"))).toEqual([true, false]);
  await refused(find("abc"), "InvalidArgument", "64 hex digits");
});
