import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { FileAPI } from "../../src/client/index.js";
import { all, contentOf, create, createFile, drain, MiB, refused, setParameters, share } from "../support/calls.js";
import { bytesToSend, contentFiles, folderWith, link, resumably, sha256, startUpload } from "../support/files.js";
import { newFleet, put } from "../support/fleets.js";
import { flipBit } from "../support/folders.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, reach } from "../support/nodes.js";
import { closedPort } from "../support/relays.js";
import { machine } from "../support/two-way.js";

const size = 8 * MiB;
const withInsertion = (bytes, at = 1_234_567) =>
  Buffer.concat([bytes.subarray(0, at), randomBytes(3), bytes.subarray(at)]);

test.for([
  ["direct", "stored"],
  ["relayed", "encrypted"],
  ["direct", "on disk"],
])("%s and %s, each command sends an insertion and not the file", async ([way, kept]) => {
  const { owner } = await reach(way);
  if (kept === "encrypted") await setParameters(owner, { encryptFileStore: true });
  if (kept === "on disk") await link(owner, folderWith({}), { name: "notes" });
  let content = randomBytes(size);
  const me = await machine(owner.config, { file: content });
  await me.ok(["sync", "dir", "notes"]);
  const target = await owner.resources.locate("notes/file");
  const both = ["sync", "--both", "dir", "notes"];
  const commands = [
    ["up", ["put", "dir/file", "notes"]],
    ["down", ["get", "notes/file", "dir/file"]],
    ["up", ["sync", "dir", "notes"]],
    ["down", ["sync", "--pull", "notes", "dir"]],
    ...(kept === "on disk"
      ? []
      : [
          ["neither", both],
          ["up", both],
          ["down", both],
        ]),
  ];
  for (const [direction, args] of commands) {
    if (direction !== "neither") content = withInsertion(content);
    if (direction === "up") me.save({ file: content });
    else await owner.files.upload(target, content);
    const before = me.link.bytes;
    await me.ok(args);
    expect(me.link.bytes - before, args.join(" ")).toBeLessThan(size / 40);
    expect([sha256(readFileSync(me.at("file"))), sha256(await contentOf(owner, target))]).toEqual(
      Array(2).fill(sha256(content)),
    );
  }
});

test("any change arrives exactly, and a damaged copy on the node is not built on", async () => {
  const { owner, node } = await reach("direct");
  const first = Buffer.concat([randomBytes(MiB), Buffer.alloc(MiB), randomBytes(MiB)]);
  const id = await createFile(owner, "file", first);
  const changes = {
    appended: Buffer.concat([first, Buffer.from("ab")]),
    "cut at the start": first.subarray(1001),
    swapped: Buffer.concat([first.subarray(2 * MiB), first.subarray(1001, 2 * MiB)]),
    doubled: Buffer.concat([first.subarray(1001), first.subarray(1001)]),
  };
  for (const [what, content] of Object.entries(changes)) {
    expect(await bytesToSend(owner, id, content), what).toBeLessThan(MiB / 8);
    expect(sha256(await contentOf(owner, id)), what).toBe(sha256(content));
  }
  await expect.poll(() => contentFiles(node.dataDir)).toHaveLength(1);
  flipBit(contentFiles(node.dataDir)[0], 5000);
  const last = withInsertion(changes.doubled);
  await bytesToSend(owner, id, last);
  expect(sha256(await contentOf(owner, id))).toBe(sha256(last));
  node.logs.length = 0;
});

test("a guest gets no chunks of what it may not read, and can copy nothing from it", async () => {
  const { owner, guest } = await reach("direct");
  const [content, bob] = [randomBytes(MiB), await guest()];
  const folder = await create(owner, "drop", { kind: ["volt:folder"] });
  const resourceId = await createFile(owner, "file", content, folder);
  for (const access of ["write", "create"]) await share(owner, folder, bob, access);
  await share(owner, resourceId, bob, "read", { deny: true });
  await refused(all(bob.service(FileAPI).downloadFile({ resourceId, chunks: true })), "PermissionDenied");
  const similar = withInsertion(content, 9);
  const start = { wantsChunks: true, ...resumably(similar) };
  await refused(startUpload(bob, { resourceId, ...start }), "PermissionDenied");
  const { stream, first } = await startUpload(bob, { resourceId: folder, filePath: "other", ...start });
  expect(first.chunks).toHaveLength(0);
  stream.post({ payload: { case: "copy", value: { offset: 0n, length: 9n } } });
  await refused(drain(stream), "InvalidArgument", "copy");
  expect(await bytesToSend(bob, { resourceId: folder, filePath: "other" }, similar)).toBe(MiB + 3);
});

test("ranges that overlap, or lie past the end, are refused", async () => {
  const { owner } = await reach("direct");
  const resourceId = await createFile(owner, "file", "0123456789");
  for (const ranges of [[0], [0, 5, 4, 2], [8, 3], [2 ** 60, 1]])
    await refused(
      all(owner.service(FileAPI).downloadFile({ resourceId, ranges: ranges.map(BigInt) })),
      "InvalidArgument",
      "ranges",
    );
});

test("a fleet's push sends an insertion and not the file", async () => {
  const port = Number((await closedPort()).split(":")[1]);
  const far = await forwarder(`127.0.0.1:${port}`);
  const fleet = await newFleet("direct", { port, advertise: far.address });
  const near = clientFor({ ...fleet.hq.owner, volt: { ...fleet.hq.volt, address: `127.0.0.1:${port}` } });
  const device = await fleet.device("gw1");
  let content = randomBytes(size);
  await put(near, "app/image", content);
  await fleet.hq.api.saveFleetOrder({ kind: "push", path: "app", groups: ["gateways"] });
  await fleet.settled();
  const before = far.bytes;
  content = withInsertion(content);
  await put(near, "app/image", content);
  const target = await device.client.resources.locate("app/image");
  await expect.poll(async () => sha256(await contentOf(device.client, target).catch(() => ""))).toBe(sha256(content));
  expect(before).toBeGreaterThan(size);
  expect(far.bytes - before).toBeLessThan(size / 40);
});
