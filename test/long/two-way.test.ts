import { randomBytes } from "node:crypto";
import {
  chmodSync,
  cpSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { AdminAPI } from "../../src/client/index.js";
import { restoreFolder } from "../../src/server/index.js";
import { all, createWire, MiB, share } from "../support/calls.js";
import { folderWith, link, pathsIn, read, write } from "../support/files.js";
import { clientFor, newNode, reach, tempDir, ways } from "../support/nodes.js";
import { machine } from "../support/two-way.js";

const conflictName = /^(.*)\.conflict-[\w-]+-\d{8}-\d{6}(\.txt)?$/;
const nothing = { copied: 0, moved: 0, deleted: 0, conflicts: 0 };
/** With "*" for the machine and the date. */
const withConflicts = ({ contents }) =>
  Object.fromEntries(Object.entries(contents()).map(([path, text]) => [path.replace(conflictName, "$1.*$2"), text]));

/** Two machines that are in step. */
async function pair(files, way = "direct", options = {}) {
  const reached = await reach(way);
  const { config } = reached.owner;
  const [a, b] = [await machine(config, files, options), await machine(config)];
  await a.sync();
  await b.sync();
  const round = async () => [await a.sync(), await b.sync(), await a.sync()];
  return { ...reached, a, b, round, folder: await reached.owner.resources.idOf("notes") };
}

test.for(ways)("%s, edits on both sides are both kept, an edit beats a deletion, and a deletion stays", async (way) => {
  const files = { "both.txt": "0", same: "0", edited: "0", "gone/deep/file": "0", "kept/old": "0", swap: "0", run: "" };
  const { a, b, round } = await pair(files, way);
  a.save({ "both.txt": "a", same: "1", "empty/": "" });
  b.save({ "both.txt": "b", same: "1", edited: "b", "kept/new": "b", swap: "b" });
  for (const path of ["edited", "gone", "kept", "swap"]) rmSync(a.at(path), { recursive: true });
  a.save({ "swap/inner": "a" });
  symlinkSync("../outside", a.at("link"));
  chmodSync(a.at("run"), 0o755);
  const [, second] = await round();
  expect(second).toMatchObject({ conflicts: 2, said: expect.stringContaining('Conflict: "both.txt"') });
  expect(withConflicts(a)).toEqual({
    "both.txt": "a",
    "both.*.txt": "b",
    same: "1",
    edited: "b",
    "empty/": "",
    "kept/": "",
    "kept/new": "b",
    "swap/": "",
    "swap/inner": "a",
    "swap.*": "b",
    link: "-> ../outside",
    run: "",
  });
  expect(b.contents()).toEqual(a.contents());
  expect(statSync(b.at("run")).mode & 0o777).toBe(0o755);
  expect(await b.sync()).toMatchObject(nothing);
});

test("a home can be synced too", async () => {
  const a = await machine((await reach("direct")).owner.config, { one: "1" }, { remote: "." });
  await a.sync();
  renameSync(a.at("one"), a.at("two"));
  expect(await a.sync()).toMatchObject({ ...nothing, moved: 1 });
});

test("a rename moves no content, also of case alone, and a folder keeps its shares", async () => {
  const { a, b, round, owner, guest } = await pair({ "big.bin": randomBytes(MiB), readme: "r", "docs/x": "x" });
  const [bob, docs] = [await guest(), await owner.resources.idOf("notes/docs")];
  await share(owner, docs, bob, "read");
  for (const [from, to] of Object.entries({ docs: "Docs", readme: "README", "big.bin": "Docs/large.bin" }))
    renameSync(a.at(from), a.at(to));
  const [sent, received] = await round();
  for (const pass of [sent, received]) expect(pass).toMatchObject({ ...nothing, moved: 3, content_bytes: 0 });
  expect(Object.keys(b.contents()).sort()).toEqual(["Docs/", "Docs/large.bin", "Docs/x", "README"]);
  expect(await read(bob, docs, "x")).toBe("x");
});

test.for([
  ["direct", -1],
  ["relayed", -1],
  ["relayed", 1],
])("%s, with a clock that is %i day off, the edit wins and not the later time", async ([way, off]) => {
  const preload = join(
    folderWith({ "clock.cjs": `const { now } = Date; Date.now = () => now() + ${off * 864e5};` }),
    "clock.cjs",
  );
  const { a, b, round } = await pair({ one: "0", two: "0" }, way, {
    env: { NODE_OPTIONS: `--require ${preload}` },
  });
  const saveAt = (each, name, days) => {
    each.save({ [name]: "1" });
    utimesSync(each.at(name), 0, Date.now() / 1000 + days * 86_400);
  };
  saveAt(a, "one", -1);
  utimesSync(b.at("one"), 0, Date.now() / 1000 + 86_400);
  saveAt(b, "two", 1);
  await round();
  expect([a.contents(), b.contents()]).toEqual(Array(2).fill({ one: "1", two: "1" }));
  // The same size and the same time as before.
  const { mtime } = statSync(a.at("two"));
  a.save({ two: "2" });
  utimesSync(a.at("two"), mtime, mtime);
  await round();
  expect(b.contents()).toEqual({ one: "1", two: "2" });
});

describe("a file that changes during a pass is not overwritten", () => {
  const slow = { bytesPerSecond: MiB };
  async function midway(each) {
    const [before, pass] = [each.link.bytes, each.start()];
    await expect.poll(() => each.link.bytes - before).toBeGreaterThan(MiB / 4);
    return { resume: each.link.stall(), exited: pass.exited };
  }
  const large = randomBytes(3 * MiB).toString("latin1");

  test.for(["on the node", "locally"])("%s", async (where) => {
    const { a, owner, folder } = await pair({ file: "0" }, "direct", slow);
    const [here, there] = [
      (text) => a.save({ file: Buffer.from(text, "latin1") }),
      (text) => owner.files.upload({ resourceId: folder, filePath: "file" }, Buffer.from(text, "latin1")),
    ];
    const [first, second] = where === "locally" ? [there, here] : [here, there];
    await first(large);
    const { resume, exited } = await midway(a);
    await second("meanwhile");
    resume();
    expect(await exited).toMatchObject({ status: 0, stderr: expect.stringContaining("Conflict") });
    const kept = Object.values(a.contents()).map((text) => (text === large ? "large" : text));
    expect(kept.sort()).toEqual(["large", "meanwhile"]);
    expect(await pathsIn(owner, folder)).toHaveLength(2);
  });
});

test("a guest who may only read gets changes, keeps its own, and changes nothing", async () => {
  const { a, owner, guest, folder } = await pair({ one: "0", two: "0", three: "0", hidden: "secret" });
  const bob = await guest();
  await share(owner, folder, bob, "read");
  await share(owner, await owner.resources.idOf("notes/hidden"), bob, "read", { deny: true });
  const reader = await machine(bob.config, {}, { remote: folder });
  await reader.sync();
  reader.save({ one: "mine", own: "mine" });
  rmSync(reader.at("three"));
  a.save({ one: "1", two: "1" });
  await a.sync();
  for (let pass = 0; pass < 2; pass++) {
    const { status, stderr } = await reader.attempt();
    expect([status, stderr]).toEqual([1, expect.stringMatching(/the node refuses 3 changes .* you lack volt:/)]);
    expect(withConflicts(reader)).toEqual({ one: "1", "one.*": "mine", two: "1", own: "mine" });
  }
  expect(await a.sync()).toMatchObject(nothing);
});

describe("nothing is deleted", () => {
  const files = { one: "1", "sub/two": "2" };
  const whole = { ...files, "sub/": "" };

  test("for a folder that is emptied, unmounted or has lost its state, and each says so", async () => {
    const { a, b } = await pair(files);
    const empty = () => ["one", "sub"].map((name) => rmSync(a.at(name), { recursive: true }));
    const state = a.at(".voltmesh-sync");
    const mishaps = [
      [empty, "suddenly empty"],
      [() => [renameSync(a.dir, `${a.dir}-away`), mkdirSync(a.dir)], "has no state"],
      [() => [rmSync(state, { recursive: true }), rmSync(a.at("one"))], "has no state"],
      [() => [writeFileSync(join(state, readdirSync(state)[0], "CURRENT"), "x"), rmSync(a.at("one"))], "has no state"],
    ];
    for (const [happen, words] of mishaps) {
      happen();
      expect(await a.sync()).toMatchObject({ deleted: 0, conflicts: 0, said: expect.stringContaining(words) });
      expect(a.contents()).toEqual(whole);
    }
    empty();
    await a.sync("--delete");
    await b.sync();
    expect(b.contents()).toEqual({});
  });

  test("when the node's folder is emptied or deleted by hand", async () => {
    const { a } = await pair(files);
    for (const [paths, words] of [
      [["notes/one", "notes/sub"], "suddenly empty"],
      [["notes"], "so it is made"],
    ]) {
      for (const path of paths) await a.ok(["rm", "-r", path]);
      expect(await a.sync()).toMatchObject({ sent: 2, deleted: 0, said: expect.stringContaining(words) });
    }
  });

  test("for a node that was restored from a backup", async () => {
    const { a, b, node, owner, round } = await pair(files);
    const backup = (await all(owner.service(AdminAPI).backUp({}))).map(({ block }) => block);
    a.save({ one: "newer", three: "3" });
    await round();
    await node.close();
    const dataDir = tempDir();
    await restoreFolder(dataDir, Readable.from([Buffer.concat(backup)]));
    const restored = await newNode({ dataDir, port: Number(node.volt.address.split(":")[1]) });
    // It has gone on further than it had before.
    for (let count = 0; count < 20; count++)
      await write(clientFor(restored.owner), owner.identityId, "other", `${count}`);
    for (const { said, deleted } of (await round()).slice(0, 2))
      expect([said, deleted]).toEqual([expect.stringContaining("restored from a backup"), 0]);
    expect(withConflicts(a)).toEqual({ ...whole, "one.*": "newer", three: "3" });
    expect([b.contents(), Object.keys(a.contents()).length]).toEqual([a.contents(), 5]);
  });

  test("when a folder goes from under a watch", async () => {
    const { a, owner, folder } = await pair(files);
    const watching = await a.watch();
    renameSync(a.dir, `${a.dir}-away`);
    mkdirSync(a.dir);
    await write(owner, folder, "three", "3");
    await watching.until("stderr", /unmounted or has lost its state, so nothing is deleted/);
    expect([readdirSync(a.dir), (await pathsIn(owner, folder)).length]).toEqual([[], 4]);
    rmSync(a.dir, { recursive: true });
    renameSync(`${a.dir}-away`, a.dir);
    await expect.poll(a.contents).toEqual({ ...whole, three: "3" });
  });
});

test("a dry run shows the plan and changes nothing, and what is ignored stays where it is", async () => {
  const rules = "*.log\n!keep.log\n/build/\n**/cache\n";
  const { a, b, round, owner, folder } = await pair({ old: "0", both: "0", stays: "0", "later.tmp": "0" });
  a.save({
    ".voltmeshignore": rules,
    "x.log": "",
    "keep.log": "",
    "build/o": "",
    "src/build/o": "",
    "src/cache/c": "",
  });
  await write(owner, folder, "both", "node");
  a.save({ both: "a" });
  rmSync(a.at("old"));
  const [before, listed] = [a.contents(), await pathsIn(owner, folder)];
  const plan = (await a.attempt("--dry-run")).stdout
    .trim()
    .split("\n")
    .map((line) => line.replace(/ +/g, " "));
  expect(plan.sort()).toEqual([
    expect.stringMatching(/^conflict both -> both.conflict-/),
    "copy node .voltmeshignore",
    "copy node keep.log",
    "copy node src/build/o",
    "delete node old",
    "mkdir node src",
    "mkdir node src/build",
  ]);
  expect([a.contents(), await pathsIn(owner, folder)]).toEqual([before, listed]);

  await round();
  b.save({ "y.log": "b", ".voltmeshignore": `${rules}*.tmp\n` });
  rmSync(b.at("later.tmp"));
  rmSync(b.at("src"), { recursive: true });
  await round();
  expect(
    Object.keys(a.contents())
      .filter((path) => !path.startsWith("both"))
      .sort(),
  ).toEqual([
    ".voltmeshignore",
    "build/",
    "build/o",
    "keep.log",
    "later.tmp",
    "src/",
    "src/cache/",
    "src/cache/c",
    "stays",
    "x.log",
  ]);
  expect((await pathsIn(owner, folder)).filter((path) => /log$|^build|cache|tmp/.test(path))).toEqual([
    "keep.log",
    "later.tmp",
  ]);
});

test.for(ways)(
  "%s, watches follow an editor that saves by renaming, outlast a cut, and are silent when idle",
  async (way) => {
    const { a, b, owner, folder } = await pair({ "text.md": "0", other: "0" }, way);
    const watches = [await a.watch(), await b.watch()];
    const id = await owner.resources.idOf("notes/text.md");
    expect(await a.attempt()).toMatchObject({ status: 1, stderr: expect.stringContaining("another sync") });
    const saves = [
      () => [a.save({ ".text.md.swp": "1" }), renameSync(a.at(".text.md.swp"), a.at("text.md"))],
      () => [renameSync(a.at("text.md"), a.at("text.md~")), a.save({ "text.md": "2" }), rmSync(a.at("text.md~"))],
      () => [a.link.cut(), b.link.cut(), a.save({ "text.md": "3" })],
    ];
    for (const [index, save] of saves.entries()) {
      save();
      await expect.poll(b.contents).toEqual({ "text.md": `${index + 1}`, other: "0" });
    }
    expect(await owner.resources.idOf("notes/text.md")).toBe(id);

    cpSync(folderWith({ "new/deep/file": "b" }), b.dir, { recursive: true });
    rmSync(b.at("other"));
    await write(owner, folder, "direct", "node");
    const expected = { "text.md": "3", "new/": "", "new/deep/": "", "new/deep/file": "b", direct: "node" };
    await expect.poll(() => [a.contents(), b.contents()]).toEqual([expected, expected]);
    const bytesInTwoSeconds = async () => {
      const { bytes } = a.link;
      await sleep(2000);
      return a.link.bytes - bytes;
    };
    await expect.poll(bytesInTwoSeconds).toBe(0);
    for (const { stop } of watches)
      expect(await stop("SIGINT")).toMatchObject({ stderr: expect.not.stringContaining("Conflict") });
  },
);

test("what is not a file is left alone, and a folder on the node's disk is refused", async () => {
  const { a, owner, folder } = await pair({ one: "1" });
  await createWire(owner, folder);
  expect(await a.sync()).toMatchObject({ ...nothing, said: expect.stringContaining('Skipped "wire"') });
  await link(owner, folderWith({}));
  await a.fails(["sync", "--both", "dir", "disk"], "needs a folder that the node stores");
  await a.fails(["sync", "--both", "dir/one", "notes"], "is not a folder");
});

test("`versions` lists and restores what a sync replaced or deleted, and one way warns of a newer target", async () => {
  const { a, owner, folder } = await pair({ one: "first", "sub/two": "2", stays: "" });
  a.save({ one: "second" });
  rmSync(a.at("sub"), { recursive: true });
  await a.sync();
  expect(await a.ok(["versions", "notes"])).toMatch(/^\w+ +replaced .* notes\/one\n\w+ +deleted .* notes\/sub\/two$/);
  await a.ok(["versions", "notes", "--restore"]);
  await a.ok(["versions", "notes/one", "--restore"]);
  await a.sync();
  expect(a.contents()).toEqual({ one: "first", "sub/": "", "sub/two": "2", stays: "" });
  await a.ok(["versions", "notes", "--purge"]);
  a.save({ one: "third" });
  await a.sync("--keep", "0");
  await a.fails(["versions", "notes/one", "--restore"], "has no deleted file or earlier version");

  utimesSync(a.at("one"), 0, 1000);
  await write(owner, folder, "one", "newer");
  const pushed = await a.run(["sync", "dir", "notes", "--keep", "1h"]);
  expect(pushed).toMatchObject({ status: 0, stderr: expect.stringMatching(/replaced 1 newer file: .*one.*--both/) });
  expect(await pathsIn(owner, folder)).not.toContain(".voltmesh-sync");
  await a.ok(["versions", "notes/one", "--restore"]);
  expect(await read(owner, folder, "one")).toBe("newer");
});

test("a watch outlasts a node whose clock keeps jumping", async () => {
  const { now } = Date;
  let isJumping = false;
  let jumps = 0;
  const spy = vi
    .spyOn(Date, "now")
    .mockImplementation(() => now() + (isJumping ? (1 + (jumps++ % 997)) * 3_600_000 : 0));
  onTestFinished(() => spy.mockRestore());
  const { a, owner } = await pair({});
  const watch = await a.watch();
  isJumping = true;
  a.save({ note: "text" });
  await watch.until("stderr", /check both clocks; waiting/);
  isJumping = false;
  await expect.poll(() => owner.resources.idOf("notes/note")).toBeDefined();
});
