import { describe, expect, test } from "vitest";
import { FileAPI, FolderAPI, Kind } from "../../../src/client/index.js";
import { create, createFile, createWire, refused, share } from "../../support/calls.js";
import { describeFile, pathsIn, read, sha256, write } from "../../support/files.js";
import { reach, ways } from "../../support/nodes.js";

describe.each(ways)("%s", (way) => {
  test("a write by path makes the file and its folders, once however many write together", async () => {
    const { owner } = await reach(way);
    const home = owner.identityId;
    await Promise.all(["a", "b", "b", "c.TXT"].map((name) => write(owner, home, `x/y/${name}`, name)));
    expect(await pathsIn(owner, home)).toEqual(["x", "x/y", "x/y/a", "x/y/b", "x/y/c.TXT"]);
    expect(await describeFile(owner, home, "./x//y/c.TXT")).toMatchObject({
      ...{ filePath: "x/y/c.TXT", fileName: "c.TXT", extension: "txt", mediaType: "text/plain", size: 5n },
      ...{ isDirectory: false, absolutePath: "", ownerResourceId: home, sha256: sha256("c.TXT") },
      resourceId: await owner.resources.idOf("x/y/c.TXT"),
    });
    await refused(read(owner, home, "x/nothing"), "NotFound", '"x/nothing"');
    await refused(write(owner, home, "x/y/a/below", ""), "FailedPrecondition", '"a" is not a folder');
    await refused(write(owner, home, "x/y", ""), "FailedPrecondition", "not a file");
    await refused(write(owner, home, "x/../a", ""), "InvalidArgument", '".."');
    await refused(write(owner, home, "a/".repeat(3000), ""), "ResourceExhausted", "maxPathBytes");
  });

  test("store_name gives the extension kind and the media type", async () => {
    const { owner } = await reach(way);
    const resourceId = await create(owner, "data.txt", { kind: [Kind.file, "tdx:ext:old"] });
    await owner.service(FileAPI).setFileContent({ resourceId, storeName: "x.PNG" });
    expect((await owner.resources.get(resourceId)).kind).toEqual([Kind.file, "volt:ext:png"]);
    expect(await describeFile(owner, resourceId)).toMatchObject({ extension: "png", mediaType: "image/png" });
    const bare = await describeFile(owner, await createFile(owner, "json", ""));
    expect(bare).toMatchObject({ extension: "", mediaType: "application/octet-stream" });
  });
});

test("GetFileDescendants filters, and holds only what the caller may read", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxListBytes: 3000 } });
  const [bob, top] = [await guest(), await create(owner, "of no kind")];
  for (const path of ["a.json", ".git/b.json", "sub/c.txt", "secret/d.json"]) await write(owner, top, path, "x");
  await share(owner, top, bob, "read");
  await share(owner, (await describeFile(owner, top, "secret")).resourceId, bob, "read", { deny: true });
  const listed = async (request) =>
    (await bob.service(FileAPI).getFileDescendants({ resourceId: top, ...request })).descendant.map(
      (file) => file.filePath,
    );
  expect(await listed({})).toEqual(["a.json", "sub", "sub/c.txt"]);
  expect(await listed({ extension: "tdx:ext:JSON", includeHidden: true })).toEqual([".git/b.json", "a.json"]);
  expect(await listed({ foldersOnly: true })).toEqual(["sub"]);
  expect(await listed({ filePath: "sub" })).toEqual(["sub/c.txt"]);
  expect(await listed({ descendantId: (await describeFile(owner, top, "sub/c.txt")).resourceId })).toEqual([
    "sub/c.txt",
  ]);
  expect((await describeFile(bob, top)).isDirectory).toBe(true);
  await refused(read(bob, top, "secret/d.json"), "NotFound");
  await refused(write(bob, top, "a.json", ""), "PermissionDenied", "volt:resource-write");
  await refused(write(bob, top, "new", ""), "PermissionDenied", "volt:resource-create");
  await refused(bob.service(FolderAPI).deleteEntry({ resourceId: top, filePath: "a.json" }), "PermissionDenied");

  await Promise.all(Array.from({ length: 20 }, (_, index) => write(owner, top, `many/${index}`, "")));
  await refused(listed({}), "ResourceExhausted", "ListEntries");
  expect(await pathsIn(bob, top, "many")).toHaveLength(20);
});

test("the right to create lets a guest drop a file, and neither read nor replace the others", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, box] = [await guest(), await create(owner, "box", { kind: [Kind.folder] })];
  await write(owner, box, "theirs", "theirs");
  await share(owner, box, bob, "create");
  await write(bob, box, "mine", "mine");
  await refused(write(bob, box, "theirs", "mine"), "PermissionDenied");
  await refused(read(bob, box, "theirs"), "PermissionDenied");
  expect([await read(owner, box, "mine"), await read(owner, box, "theirs")]).toEqual(["mine", "theirs"]);
});

test("entries are made, touched and deleted by path, and nothing else is taken for one", async () => {
  const { owner } = await reach("direct");
  const [api, resourceId] = [owner.service(FolderAPI), owner.identityId];
  const save = async (filePath, fields) => (await api.saveEntry({ resourceId, filePath, ...fields })).entry;
  const [folder, toFile] = [
    { case: "folder", value: true },
    { case: "linkTarget", value: "file" },
  ];
  await write(owner, resourceId, "d/file", "x");
  await createWire(owner);
  expect(await save("d", { make: folder, mode: 0o700 })).toMatchObject({ isDirectory: true, mode: 0o700 });
  expect(await save("d/link", { make: toFile })).toMatchObject({ linkTarget: "file" });
  expect(await save("d/file", { mode: 0o755, modified: 5n })).toMatchObject({ mode: 0o755, modified: 5n });
  await write(owner, resourceId, "d/file", "newer");
  expect(await describeFile(owner, resourceId, "d/file")).toMatchObject({
    mode: 0o755,
    modified: expect.toSatisfy((ms) => ms > 5n),
  });
  await refused(save("d/file", { make: toFile }), "AlreadyExists", "not a link");
  await refused(save("d/file", { make: folder }), "AlreadyExists", "not a folder");
  await refused(save("d/file", { mode: 0o4755 }), "InvalidArgument", "mode");
  await refused(save("absent", { mode: 0o644 }), "NotFound");
  await refused(read(owner, resourceId, "d/link"), "FailedPrecondition", "not a file");
  await refused(api.deleteEntry({ resourceId, filePath: "d" }), "FailedPrecondition", "not empty");
  await refused(api.deleteEntry({ resourceId, filePath: "wire" }), "InvalidArgument", "DeleteResource");
  for (const filePath of ["d/file", "d/link", "d"]) await api.deleteEntry({ resourceId, filePath });
  expect(await pathsIn(owner, resourceId)).toEqual(["wire"]);
});
