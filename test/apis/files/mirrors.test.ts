import { chmodSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ConnectResourceEvent, CopyResourceMode, FolderAPI, Kind, VoltAPI } from "../../../src/client/index.js";
import { all, create, refused, share } from "../../support/calls.js";
import { folderWith, link, pathsIn, read, write } from "../../support/files.js";
import { clientFor, newNode, reach, tempDir } from "../../support/nodes.js";

const mirror = { mirror: true };

test("the resources follow the disk, and each keeps its id while its name is there", async () => {
  const { owner } = await reach("direct");
  const disk = folderWith({ "a.txt": "a", "sub/deep/b": "b", swap: "" });
  const id = await link(owner, disk, mirror);
  const file = await owner.resources.get("disk/a.txt");
  expect(file).toMatchObject({ size: 1n, kind: [Kind.file, "volt:ext:txt"], store: "" });
  const events = (await owner.connect({ subscribeResourceEvents: true }))[Symbol.asyncIterator]();

  writeFileSync(join(disk, ".new"), "saved by an editor");
  renameSync(join(disk, ".new"), join(disk, "a.txt"));
  expect((await events.next()).value.value).toMatchObject({
    event: ConnectResourceEvent.UPDATE,
    resource: { id: file.id, size: 18n },
  });
  expect(await read(owner, file.id)).toBe("saved by an editor");

  renameSync(join(disk, "sub"), join(disk, "moved"));
  rmSync(join(disk, "swap"));
  folderWith({ "swap/inner/c": "", "e\u0301": "decomposed", "\u00e9": "composed" }, disk);
  const expected = [
    "a.txt",
    "moved",
    "moved/deep",
    "moved/deep/b",
    "swap",
    "swap/inner",
    "swap/inner/c",
    "e\u0301",
    "\u00e9",
  ];
  const paths = async () => (await pathsIn(owner, id)).sort();
  chmodSync(disk, 0o750);
  await expect.poll(paths).toEqual(expected.sort());
  expect([await read(owner, id, "e\u0301"), await read(owner, id, "\u00e9")]).toEqual(["decomposed", "composed"]);

  // The same name is now another folder, which needs a watch of its own.
  rmSync(join(disk, "moved/deep"), { recursive: true });
  mkdirSync(join(disk, "moved/deep"));
  await expect.poll(paths).not.toContain("moved/deep/b");
  writeFileSync(join(disk, "moved/deep/later"), "");
  await expect.poll(paths).toContain("moved/deep/later");
});

test("a mirror catches up after a restart, and keeps its resources while its folder is away", async () => {
  const [dataDir, outer] = [tempDir(), folderWith({ "disk/kept": "", "disk/gone": "" })];
  const first = await newNode({ dataDir });
  const id = await link(clientFor(first.owner), join(outer, "disk"), mirror);
  await first.close();
  renameSync(join(outer, "disk"), join(outer, "away"));
  renameSync(join(outer, "away/gone"), join(outer, "away/new"));

  const node = await newNode({ dataDir, limits: { mirrorRescanMs: 100 } });
  await expect.poll(() => node.logs.map(({ msg }) => msg).join()).toContain("cannot be read");
  const owner = clientFor(node.owner);
  expect((await owner.resources.children(id)).map(({ name }) => name)).toEqual(["gone", "kept"]);
  await refused(pathsIn(owner, id), "FailedPrecondition", "cannot be read");
  renameSync(join(outer, "away"), join(outer, "disk"));
  await expect.poll(() => pathsIn(owner, id)).toEqual(["kept", "new"]);
});

test("each entry has its own rules, which no path or symbolic link gets around", async () => {
  const { owner, guest } = await reach("direct", { limits: { mirrorDelayMs: 600_000 } });
  const [bob, disk] = [await guest(), folderWith({ open: "open", "secret/file": "secret" })];
  symlinkSync("secret/file", join(disk, "shortcut"));
  const id = await link(owner, disk, mirror);
  await share(owner, id, bob, "read");
  await share(owner, id, bob, "create");
  await share(owner, await owner.resources.idOf("disk/secret"), bob, "read", { deny: true });
  expect([await pathsIn(bob, id), await read(bob, id, "open")]).toEqual([["open", "shortcut"], "open"]);
  await refused(read(bob, id, "secret/file"), "NotFound");
  await refused(read(bob, id, "shortcut"), "FailedPrecondition", "not a file");
  await refused(write(bob, id, "open", "mine"), "PermissionDenied");
  writeFileSync(join(disk, "unseen"), "not mirrored yet");
  await refused(write(bob, id, "unseen", "mine"), "AlreadyExists");
  const racing = await Promise.allSettled([write(bob, id, "one", "first"), write(bob, id, "one", "second")]);
  expect(racing.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
  await write(bob, id, "new/file", "mine");
  expect(await owner.resources.get("disk/new/file")).toMatchObject({ size: 4n, owner: owner.identityId });
});

test("the tree's own calls cannot contradict the disk", async () => {
  const { owner } = await reach("direct");
  const id = await link(owner, folderWith({ "sub/file": "" }), mirror);
  const [api, resourceId, toResourceId] = [
    owner.service(VoltAPI),
    await owner.resources.idOf("disk/sub/file"),
    owner.identityId,
  ];
  for (const attempt of [
    () => api.saveResource({ resource: { id: resourceId, name: "other" } }),
    () => api.moveResource({ resourceId, toResourceId }),
    () => api.copyResource({ resourceId, toResourceId, mode: CopyResourceMode.LINK }),
    () => api.copyResource({ resourceId, toResourceId, mode: CopyResourceMode.COPY }),
    () => api.deleteResource({ resourceId }),
    () => create(owner, "child", { parent: id }),
    async () => api.moveResource({ resourceId: await create(owner, "outsider"), toResourceId: id }),
  ])
    await refused(attempt(), "FailedPrecondition", "the node's disk");
  await api.saveResource({ resource: { id: resourceId, alias: ["it"] } });
  await write(owner, "@it", "", "by alias");
  expect(await owner.resources.get("@it")).toMatchObject({ size: 8n });
  await owner.service(FolderAPI).deleteEntry({ resourceId: id, filePath: "sub/file" });
  await refused(owner.resources.get("@it"), "NotFound");
});

test.for([false, true])(
  "mirrored: %s, a folder that cannot be read is never listed as an empty one",
  async (mirror) => {
    const { owner } = await reach("direct", { limits: { maxDiskDepth: 2 } });
    const resourceId = await link(owner, folderWith({ "a/b/file": "" }), { mirror });
    const [{ entries }] = await all(owner.service(FolderAPI).listEntries({ resourceId }));
    expect(entries.map(({ filePath, isSpecial }) => [filePath, isSpecial])).toEqual([
      ["a", false],
      ["a/b", true],
    ]);
    await refused(write(owner, resourceId, "a/b/new", ""), "ResourceExhausted", "maxDiskDepth");
  },
);
