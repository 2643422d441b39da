import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { FolderSyncAPI, VersionAPI, VoltAPI } from "../../../src/client/index.js";
import { checkFolder } from "../../../src/server/index.js";
import { all, create, refused, setParameters, share } from "../../support/calls.js";
import { contentFiles, read, sha256, sourceOf, usageOf, write } from "../../support/files.js";
import { movableClock, reach, ways } from "../../support/nodes.js";

const versionOf = (text) => (text === undefined ? "" : `file:${sha256(text)}`);

async function stage(way = "direct", settings = {}) {
  const reached = await reach(way, settings);
  const resourceId = await create(reached.owner, "notes", { kind: ["volt:folder"] });
  const as = (client) => ({
    /** Gives the change's result. With no `to`, it deletes. */
    async change(path, from, to, seconds = 0) {
      const action = to === undefined ? { case: "delete", value: true } : { case: "content", value: Buffer.from(to) };
      const changes = [{ path, ifVersion: versionOf(from), action }];
      return (await client.service(FolderSyncAPI).changeEntries({ resourceId, changes, keep: { seconds } })).results[0];
    },
    versions: async (filePath) =>
      (await all(client.service(VersionAPI).listVersions({ resourceId, filePath }))).flatMap(
        ({ versions }) => versions,
      ),
    restore: (filePath, id) => client.service(VersionAPI).restoreVersion({ resourceId, filePath, id }),
    purge: () => client.service(VersionAPI).deleteVersions({ resourceId }),
  });
  return { ...reached, resourceId, as, ...as(reached.owner) };
}

test.for(ways)("%s, a change needs the version that was seen, and what it replaces can be restored", async (way) => {
  const { owner, node, resourceId, change, versions, restore } = await stage(way);
  await change("sub/a", undefined, "one");
  for (const seen of [undefined, "other"])
    expect(await change("sub/a", seen, "two")).toMatchObject({ message: expect.stringContaining("has changed") });
  const target = { resourceId, filePath: "sub/a" };
  const send = (seen) =>
    owner.files.send(target, sourceOf(Buffer.from("two")), { ifVersion: versionOf(seen), keepSeconds: 0 });
  await refused(send("other"), "Aborted");
  await send("one");
  await change("sub/a", "two", undefined);
  const kept = await versions("sub");
  expect(kept.map(({ filePath, sha256, deleted }) => [filePath, sha256, deleted]).sort((a, b) => a[2] - b[2])).toEqual([
    ["a", sha256("one"), false],
    ["a", sha256("two"), true],
  ]);
  await restore("sub/a", kept.find(({ deleted }) => !deleted).id);
  expect(await read(owner, resourceId, "sub/a")).toBe("one");
  await refused(restore("sub/a", "none"), "NotFound");
  await node.close();
  expect((await checkFolder(node.dataDir)).faults).toEqual([]);
});

test("versions count against the quota, until they expire, are purged, or their folder goes", async () => {
  const pass = movableClock();
  const { owner, node, resourceId, change, versions, purge } = await stage("direct", { limits: { recheckMs: 50 } });
  const [one, two, three] = ["1", "2", "3"].map((digit) => digit.repeat(1000));
  const used = async () => Number((await usageOf(owner)).usedBytes);
  await setParameters(owner, { fileQuota: [{ identityDid: owner.identityId, maxBytes: 2500n }] });
  await change("a", undefined, one);
  await change("a", one, two, 60);
  expect(await used()).toBe(2256);
  expect(await change("a", two, three)).toMatchObject({ message: expect.stringContaining("versions --purge") });
  expect(await read(owner, resourceId, "a")).toBe(two);
  pass(61_000);
  await expect.poll(versions).toEqual([]);
  await change("a", two, three);
  expect(await purge()).toMatchObject({ count: 1n, bytes: 1000n });
  expect(await used()).toBe(1000);
  await refused(change("a", three, one, 400 * 86_400), "ResourceExhausted", "maxFileVersionLifeMs");
  await change("a", three, one);
  await owner.service(VoltAPI).deleteResource({ resourceId, recursive: true });
  expect(await used()).toBe(0);
  await expect.poll(() => contentFiles(node.dataDir)).toEqual([]);
});

test("a guest learns nothing of a file that it may not read, from a condition, a listing or a version", async () => {
  const { owner, guest, resourceId, as, change, versions } = await stage();
  const bob = await guest();
  await share(owner, resourceId, bob, "read");
  for (const name of ["open", "hidden"]) await change(name, undefined, name);
  await share(owner, await owner.resources.idOf("notes/hidden"), bob, "read", { deny: true });

  const feed = await bob.service(FolderSyncAPI).followFolder();
  async function listing(request) {
    feed.post(request);
    let text = "";
    for (let answer = await feed.read(); answer.mark.length === 0; answer = await feed.read()) text += answer.entries;
    return text;
  }
  expect(await listing({ resourceId })).toEqual(expect.stringMatching(/^(?!.*hidden).*"open"/));
  expect(await as(bob).change("hidden", "hidden", "x")).toEqual(await as(bob).change("hidden", "wrong", "x"));
  const entries = [{ path: "hidden", ifVersion: versionOf("hidden") }];
  const { results } = await bob.service(FolderSyncAPI).readEntries({ resourceId, entries });
  expect([results[0].code > 0, results[0].content.length]).toEqual([true, 0]);

  for (const name of ["open", "hidden"]) await change(name, name, undefined);
  expect(await listing({})).toBe('[["open"]]');
  expect((await as(bob).versions()).map(({ filePath }) => filePath)).toEqual(["open"]);
  const [hidden, open] = await versions();
  await refused(as(bob).restore("open", open.id), "PermissionDenied");
  await refused(as(bob).purge(), "PermissionDenied");
  await share(owner, resourceId, bob, "write");
  await refused(as(bob).restore("hidden", hidden.id), "NotFound");
  feed.cancel();
});

test("versions are encrypted with the rest, also one that had been appended to", async () => {
  const { owner, node, resourceId, change, versions, restore } = await stage();
  await write(owner, resourceId, "log", "PLAIN ");
  await owner.files.append({ resourceId, filePath: "log" }, "more");
  await change("a", undefined, "PLAIN a");
  await change("a", "PLAIN a", undefined);
  await owner.files.send({ resourceId, filePath: "log" }, sourceOf(Buffer.from("new")), { keepSeconds: 0 });
  await setParameters(owner, { encryptFileStore: true });
  await expect.poll(async () => (await usageOf(owner)).allEncrypted).toBe(true);
  await expect
    .poll(() => contentFiles(node.dataDir).filter((path) => readFileSync(path).includes("PLAIN")))
    .toEqual([]);
  for (const { filePath, id } of await versions()) await restore(filePath, id);
  expect([await read(owner, resourceId, "a"), await read(owner, resourceId, "log")]).toEqual(["PLAIN a", "PLAIN more"]);
  await node.close();
  expect((await checkFolder(node.dataDir)).faults).toEqual([]);
});
