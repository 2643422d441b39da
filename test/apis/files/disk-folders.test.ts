import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import {
  appendFileSync,
  chmodSync,
  existsSync,
  linkSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { CopyResourceMode, FolderAPI, Kind, TreeAPI, VoltAPI, WireAPI } from "../../../src/client/index.js";
import { all, create, drain, MiB, refused, share } from "../../support/calls.js";
import { describeFile, folderWith, link, pathsIn, read, snapshot, startUpload, write } from "../../support/files.js";
import { reach, tempDir, ways } from "../../support/nodes.js";

const cases = [false, true].flatMap((mirror) => ways.map((way) => [mirror ? "mirrored" : "linked", way, mirror]));

function openFilesIn(folder) {
  const links = existsSync("/proc/self/fd") ? readdirSync("/proc/self/fd").map((fd) => `/proc/self/fd/${fd}`) : [];
  return links.filter((path) => existsSync(path) && readlinkSync(path).startsWith(folder));
}

describe.each(cases)("%s, %s", (_kind, way, mirror) => {
  test("files are read, written and deleted by path, also through a root that is a symbolic link", async () => {
    const { owner } = await reach(way);
    const [disk, root] = [folderWith({ "sub/run.sh": "old", ".hidden": "" }), join(tempDir(), "root")];
    symlinkSync(disk, root);
    chmodSync(join(disk, "sub/run.sh"), 0o750);
    const resourceId = await link(owner, root, { mirror });
    await write(owner, resourceId, "sub/run.sh", "new");
    await write(owner, resourceId, "a/b/c.png", "made");
    expect([await read(owner, resourceId, "sub/run.sh"), readFileSync(join(disk, "a/b/c.png"), "utf8")]).toEqual([
      "new",
      "made",
    ]);
    expect(await describeFile(owner, resourceId, "sub/run.sh")).toMatchObject({
      ...{ absolutePath: join(root, "sub/run.sh"), size: 3n, mode: 0o750 },
      modified: statSync(join(disk, "sub/run.sh"), { bigint: true }).mtimeMs,
    });
    await owner.service(FolderAPI).deleteEntry({ resourceId, filePath: "sub/run.sh" });
    expect(await pathsIn(owner, resourceId)).toEqual([".hidden", "a", "a/b", "a/b/c.png", "sub"]);
    await refused(read(owner, resourceId, "sub/run.sh"), "NotFound");
    await refused(read(owner, resourceId, ""), "FailedPrecondition", "not a file");
    await refused(write(owner, resourceId, "x".repeat(300), ""), "InvalidArgument", "longer than 255 bytes");

    const before = snapshot(disk);
    await owner.service(VoltAPI).deleteResource({ resourceId });
    expect(snapshot(disk)).toEqual(before);
  });

  test("`..`, an absolute path, a symbolic link out and a pipe are refused", async () => {
    const { owner } = await reach(way);
    const outer = folderWith({ "inside/sub/": "", "outside/secret": "secret" });
    const [disk, outside] = [join(outer, "inside"), join(outer, "outside")];
    const links = {
      dir: outside,
      file: join(outside, "secret"),
      up: "../outside",
      "sub/far": "../../outside",
      dangling: "../outside/new",
      loop: "loop",
    };
    for (const [path, target] of Object.entries(links)) symlinkSync(target, join(disk, path));
    execFileSync("mkfifo", [join(disk, "pipe")]);
    const [resourceId, before, api] = [
      await link(owner, disk, { mirror }),
      snapshot(outside),
      owner.service(FolderAPI),
    ];
    const paths = [
      "../outside/secret",
      join(outside, "secret"),
      "sub/../../outside/secret",
      "a\0b",
      "dir/secret",
      "dir/new",
      "file",
      "up/secret",
      "sub/far/secret",
      "dangling",
      "loop",
      "pipe",
    ];
    for (const filePath of paths) {
      const tries = [
        read(owner, resourceId, filePath),
        write(owner, resourceId, filePath, "written"),
        owner.files.append({ resourceId, filePath }, Buffer.from("appended")),
        api.saveEntry({ resourceId, filePath, mode: 0o777 }),
        api.saveEntry({ resourceId, filePath, make: { case: "folder", value: true } }),
        ...(filePath.includes("/") ? [api.deleteEntry({ resourceId, filePath })] : []),
      ];
      expect(
        (await Promise.allSettled(tries)).filter(({ status }) => status === "fulfilled"),
        filePath,
      ).toEqual([]);
    }
    await refused(
      read(owner, resourceId, "dir/secret"),
      mirror ? "FailedPrecondition" : "PermissionDenied",
      mirror ? "not a folder" : "leads out",
    );
    await refused(
      api.saveEntry({ resourceId, filePath: "new", make: { case: "linkTarget", value: "sub" } }),
      "PermissionDenied",
      "symbolic link",
    );
    expect((await pathsIn(owner, resourceId)).filter((path) => path.includes("secret"))).toEqual([]);
    await api.deleteEntry({ resourceId, filePath: "file" });
    expect(snapshot(outside)).toEqual(before);
    expect(openFilesIn(outer)).toEqual([]);
  });

  test.for([
    ["its folder", "sub", false],
    ["the file", "sub/file", false],
    ["its folder, in streaming mode", "sub", true],
    ["the file, in streaming mode", "sub/file", true],
  ])("a symbolic link that is swapped in for %s during a write is refused", async ([, swapped, streamingMode]) => {
    const { owner, node } = await reach(way);
    const [disk, outside, away] = [folderWith({ "sub/file": "old" }), folderWith({ "sub/file": "theirs" }), tempDir()];
    const [resourceId, before] = [await link(owner, disk, { mirror }), snapshot(outside)];
    const { stream } = await startUpload(owner, { resourceId, filePath: "sub/file", streamingMode });
    renameSync(join(disk, swapped), join(away, "moved"));
    symlinkSync(join(outside, swapped), join(disk, swapped));
    stream.post({ payload: { case: "block", value: Buffer.from("new") } });
    stream.end();
    await expect(drain(stream)).rejects.toThrow(/symbolic link|moved or replaced|no resource/);
    await expect.poll(() => node.openCalls).toBe(0);
    expect(snapshot(outside)).toEqual(before);
    const moved = swapped === "sub" ? join(away, "moved/file") : join(away, "moved");
    expect([readFileSync(moved, "utf8"), Object.keys({ ...snapshot(away), ...snapshot(disk) }).join()]).toEqual([
      "old",
      expect.not.stringContaining(".part"),
    ]);
  });

  test("nothing of the node's own is reached, by any name", async () => {
    const disk = folderWith({ "ours.txt": "", phrase: "secret" });
    const settings = {
      dataDir: join(disk, "data"),
      certsDir: join(disk, "certs"),
      privatePaths: [join(disk, "phrase")],
    };
    const { owner } = await reach(way, settings);
    symlinkSync("data", join(disk, "alias"));
    linkSync(join(disk, "data/node.key"), join(disk, "hard"));
    for (const path of ["data", "alias", "data/content/tmp", "certs"])
      await refused(link(owner, join(disk, path), { mirror }), "PermissionDenied", "own data");
    await refused(link(owner, "/proc/self", { mirror }), "PermissionDenied", "own data");
    const resourceId = await link(owner, disk, { mirror });
    expect(await pathsIn(owner, resourceId)).toEqual(["alias", "ours.txt"]);
    const key = readFileSync(join(disk, "hard"));
    for (const filePath of ["data/node.key", "alias/node.key", "hard", "certs/owner.key", "phrase", "data/new"]) {
      await expect(read(owner, resourceId, filePath)).rejects.toThrow(/own data|there is no|not a folder/);
      await expect(write(owner, resourceId, filePath, "x")).rejects.toThrow(/own data|not a folder/);
      await expect(owner.files.append({ resourceId, filePath }, Buffer.of(1))).rejects.toThrow(/own data|not a folder/);
    }
    expect([readFileSync(join(disk, "data/node.key")), readdirSync(join(disk, "data"))]).toEqual([
      key,
      expect.not.arrayContaining(["new"]),
    ]);
  });
});

test("a linked folder follows symbolic links that stay inside it", async () => {
  const { owner } = await reach("direct");
  const disk = folderWith({ "a/b/file": "text" });
  symlinkSync("../a/b", join(disk, "a/relative"));
  symlinkSync(join(disk, "a/relative/file"), join(disk, "a/b/absolute"));
  const resourceId = await link(owner, disk);
  await write(owner, resourceId, "a/relative/absolute", "through both");
  expect([await read(owner, resourceId, "a/b/absolute"), readFileSync(join(disk, "a/b/file"), "utf8")]).toEqual(
    Array(2).fill("through both"),
  );
});

test("only the privilege ties a resource to a path, and no other call can", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, disk, other] = [await guest(), folderWith({ file: "text" }), folderWith({ file: "other" })];
  const api = bob.service(VoltAPI);
  await refused(link(bob, disk), "PermissionDenied", "volt:save-symbolic-link");
  await refused(link(bob, disk, { mirror: true }), "PermissionDenied", "volt:save-mirrored-link");
  await refused(link(owner, "relative"), "InvalidArgument", "absolute");
  await refused(link(owner, join(disk, "absent")), "NotFound", "absent");
  await refused(link(owner, join(disk, "file")), "FailedPrecondition", "not a directory");

  const id = await link(owner, disk);
  await share(owner, id, bob, "write");
  const fresh = { create: true, resource: { name: "x", store: other, kind: [Kind.linkedFolder] } };
  for (const attempt of [
    () => api.saveResource({ resource: { id, store: other } }),
    () => owner.service(VoltAPI).saveResource(fresh),
    () => owner.service(WireAPI).saveWire(fresh),
    () => owner.service(TreeAPI).applyChanges({ changes: [{ change: { case: "save", value: fresh } }] }),
    () => owner.service(VoltAPI).saveIdentity({ identity: { resource: { id: bob.identityId, store: other } } }),
  ])
    await refused(attempt(), "PermissionDenied", "resource.store");
  await refused(
    api.copyResource({ resourceId: id, toResourceId: bob.identityId, mode: CopyResourceMode.COPY }),
    "FailedPrecondition",
    "cannot copy",
  );
  await refused(create(owner, "child", { parent: id }), "FailedPrecondition", "file_path");
  await api.saveResource({ resource: { ...(await bob.resources.get(id)), name: "renamed" } });
  expect(await read(bob, id, "file")).toBe("text");
  await refused(bob.service(FolderAPI).deleteEntry({ resourceId: id, filePath: "file" }), "PermissionDenied", "delete");
  expect((await api.getResources({ store: [disk] })).resource).toMatchObject([{ id, store: disk }]);

  await share(owner, owner.nodeId, bob, "volt:api-call", { extra: "volt:save-symbolic-link" });
  await refused(
    api.saveSymbolicLink({ resource: { id: bob.identityId, store: other } }),
    "InvalidArgument",
    "this method made",
  );
  const blocks = bob.files.download({ resourceId: id, filePath: "file" }, { follow: true });
  await blocks.next();
  await api.saveSymbolicLink({ resource: { id, store: other } });
  await refused(blocks.next(), "Aborted");
  expect(await read(bob, id, "file")).toBe("other");
});

test("a download of a file that another program changes fails, unless the file only grew", async () => {
  const { owner } = await reach("direct");
  const content = randomBytes(16 * MiB);
  const disk = folderWith({ file: content });
  const target = { resourceId: await link(owner, disk), filePath: "file" };
  async function meanwhile(change) {
    const blocks = owner.files.download(target);
    const { value } = await blocks.next();
    change(join(disk, "file"));
    return Buffer.concat([value, ...(await all(blocks))]);
  }
  expect((await meanwhile((path) => appendFileSync(path, "more"))).equals(content)).toBe(true);
  await refused(
    meanwhile((path) => writeFileSync(path, Buffer.alloc(17 * MiB), { flag: "r+" })),
    "Aborted",
    "changed while",
  );
});

test("the data folder stays private when the way to it changes", async () => {
  const disk = folderWith({ "real/": "" });
  symlinkSync("real", join(disk, "data"));
  const { owner } = await reach("direct", { dataDir: join(disk, "data") });
  const resourceId = await link(owner, disk);
  await refused(owner.service(FolderAPI).deleteEntry({ resourceId, filePath: "data" }), "PermissionDenied", "own data");
  rmSync(join(disk, "data"));
  renameSync(join(disk, "real"), join(disk, "renamed"));
  await refused(read(owner, resourceId, "renamed/node.key"), "PermissionDenied", "own data");
  symlinkSync("renamed", join(disk, "data"));
});
