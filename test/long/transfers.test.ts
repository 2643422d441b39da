import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import {
  appendFileSync,
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { listLocal } from "../../src/apps/cli/transfer/local-listing.js";
import { LocalSide } from "../../src/apps/cli/transfer/local-side.js";
import { brokenNameRule } from "../../src/base/fs/file-names.js";
import { FolderAPI } from "../../src/client/index.js";
import { create, createFile, createWire, MiB, refused } from "../support/calls.js";
import { folderWith, link, overLink, pathsIn, read, sha256, snapshot, usageOf, write } from "../support/files.js";
import { reach, tempDir, ways } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { person } from "../support/people.js";
import { entry, launch } from "../support/processes.js";

/** The node's owner at a terminal, behind a link that can be cut. */
async function stage(way = "direct", linkOptions = {}) {
  const { node, volt, owner: client } = await reach(way);
  const [me, far] = [person(), await overLink(volt, linkOptions)];
  writeFileSync(join(me.cwd, "volt.config.json"), JSON.stringify({ ...node.owner, volt: far.volt }));
  const counts = async (...args) => JSON.parse(await me.ok([...args, "--json"]));
  return { me, client, node, far: far.link, counts, here: (...path) => join(me.cwd, ...path), home: client.identityId };
}

describe.each(ways)("%s", (way) => {
  test("a tree goes up and comes back identical, and each later sync moves only what it must", async () => {
    const { me, counts, here } = await stage(way);
    const tree = folderWith(
      { "a/b/big": randomBytes(2 * MiB), "a/empty": "", "bare/": "", "locked/run": "#!", old: "x" },
      here("tree"),
    );
    chmodSync(join(tree, "locked/run"), 0o711);
    chmodSync(join(tree, "locked"), 0o500);
    onTestFinished(() => ["tree", "back"].forEach((top) => void chmodSync(here(top, "locked"), 0o700)));
    symlinkSync("/nowhere", join(tree, "a/link"));
    expect(await counts("put", "-r", "tree/")).toMatchObject({ copied: 5, failed: 0 });
    await me.ok(["get", "-r", "tree", "back"]);
    expect(snapshot(here("back"))).toEqual(snapshot(tree));
    expect(await counts("sync", "tree", "tree")).toMatchObject({ copied: 0, unchanged: 5, content_bytes: 0 });

    renameSync(join(tree, "a/b"), join(tree, "renamed"));
    rmSync(join(tree, "old"));
    folderWith({ "old/now a folder": "four" }, tree);
    writeFileSync(join(tree, "locked/run"), "#!/");
    utimesSync(join(tree, "a/empty"), 1, 1.001);
    const plan = await me.ok(["sync", "tree", "tree", "--delete", "--dry-run"]);
    expect(plan.split("\n").sort()).toEqual([
      ...[
        "copy   locked/run",
        "copy   old/now a folder",
        "copy   renamed/big",
        "delete a/b",
        "delete a/b/big",
        "delete old",
      ],
      ...["mkdir  old", "mkdir  renamed", "touch  a/empty"],
    ]);
    expect(await counts("sync", "tree", "tree", "--delete")).toMatchObject({ copied: 3, deleted: 3, content_bytes: 7 });
    await me.ok(["sync", "--pull", "tree", "back", "--delete"]);
    expect(snapshot(here("back"))).toEqual(snapshot(tree));
  });

  test("each name comes back exactly, or is refused with its rule, and nothing is overwritten or escapes", async () => {
    const { me, client, here } = await stage(way);
    const names = ["e\u0301", "\u00e9", "A.txt", "a.txt", "CON", "a:b", "a.", " ", "*", "@x", "-n", "a\nb", "a\\b"];
    const tree = folderWith(Object.fromEntries(names.map((name) => [name, name])), here("names"));
    writeFileSync(Buffer.concat([Buffer.from(`${tree}/`), Buffer.of(0xff)]), "");
    const up = await me.run(["put", "-r", "names"]);
    expect([up.status, ...up.stderr.split("\n").slice(0, 2)]).toEqual([
      1,
      expect.stringContaining("NFC"),
      expect.stringContaining("not UTF-8"),
    ]);
    await me.fails(["put", "names/\u00e9", "names"], "NFC");

    const folder = await client.resources.idOf("names");
    for (const name of ["..", "../escaped", "x".repeat(300), "twin", "twin"])
      await createFile(client, name, "bad", folder);
    await createFile(client, "escaped", "bad", await create(client, ".", { parent: folder, kind: ["volt:folder"] }));
    const down = await me.run(["get", "-r", "names", "back"]);
    for (const rule of ["stands for a folder", "slash", "longer than 255", "several resources", "5 entries failed"])
      expect(down.stderr).toContain(rule);
    const arrived = Object.fromEntries(
      readdirSync(here("back")).map((name) => [name, readFileSync(here("back", name), "utf8")]),
    );
    expect(arrived).toEqual(Object.fromEntries(names.filter((name) => name !== "\u00e9").map((name) => [name, name])));
    expect([down.status, readdirSync(me.cwd).sort()]).toEqual([1, ["back", "names", "volt.config.json"]]);
  });

  test("put and get outlast a cut link, and after kill -9 go on from where they were", async () => {
    const { me, client, far, counts, here } = await stage(way, { bytesPerSecond: 40 * MiB });
    const content = randomBytes(40 * MiB);
    folderWith({ "up/big": content }, me.cwd);
    const partSize = () => readdirSync(here("down")).reduce((sum, name) => sum + statSync(here("down", name)).size, 0);
    for (const args of [
      ["up", "up"],
      ["--pull", "up", "down"],
    ]) {
      const [running, start] = [me.launch("sync", ...args), far.bytes];
      await expect.poll(() => far.bytes - start).toBeGreaterThan(8 * MiB);
      far.cut();
      await running.until("stderr", /Trying again/);
      await expect.poll(() => far.bytes - start).toBeGreaterThan(24 * MiB);
      far.freeze();
      await running.stop("SIGKILL");
      far.cut();
      const kept = async () => (args[0] === "up" ? Number((await usageOf(client)).unfinishedBytes) : partSize());
      await expect.poll(kept).toSatisfy((bytes) => bytes > 8 * MiB && bytes < content.length);
      const had = await kept();
      expect(await counts("sync", ...args)).toMatchObject({ copied: 1, content_bytes: content.length - had });
    }
    expect(snapshot(here("down"))).toEqual(snapshot(here("up")));
  });
});

test("a name that Windows would alter is refused there, and one that the file system has taken is never overwritten", async () => {
  for (const name of ["CON", "nul.txt", "a:b", "a.", "a ", "a\\b"]) {
    expect([brokenNameRule(name, "win32"), brokenNameRule(name, "linux")]).toEqual([
      "is not allowed on Windows",
      undefined,
    ]);
  }
  // As on a file system that folds case: the listing had no such name, and yet it leads to a file.
  const [from, to] = [folderWith({ a: "new" }), folderWith({ a: "A" })];
  const side = (top) => new LocalSide(top, new AbortController().signal);
  const file = await side(from).open({ path: "a" });
  await refused(
    side(to)
      .write(file, false, () => {})
      .finally(file.close),
    "AlreadyExists",
    "upper from lower case",
  );
  await refused(side(to).make({ path: "a", kind: "folder" }, false), "AlreadyExists", "upper from lower case");
  expect([readdirSync(to), readFileSync(join(to, "a"), "utf8")]).toEqual([["a"], "A"]);
});

test("sync never deletes or writes through what is not plainly its own", async () => {
  const { me, client, here, home } = await stage();
  const [disk, outside] = [folderWith({ precious: "" }), tempDir()];
  await write(client, home, "to/sub/extra", "");
  await write(client, home, "to/through/file", "");
  await createWire(client, await client.resources.idOf("to/sub"));
  await link(client, disk, { parent: await client.resources.idOf("to") });
  folderWith({ "from/": "", "local/": "" }, me.cwd);
  symlinkSync(outside, here("local/through"));
  execFileSync("mkfifo", [here("from/pipe")]);

  const pulled = await me.run(["sync", "--pull", "to", "local"]);
  expect([pulled.status, pulled.stderr, readdirSync(outside)]).toEqual([
    1,
    expect.stringContaining("a link is in its place"),
    [],
  ]);
  await me.fails(["sync", "absent", "to", "--delete"], 'there is no "absent"');
  await me.fails(["sync", "from", "", "--delete"], "must be named");
  await me.fails(["sync", "volt.config.json", "to", "--delete"], "a folder is in its place");
  expect((await me.run(["sync", "from", "to", "--delete"])).stderr).toContain('Skipped "from/pipe"');
  expect([await pathsIn(client, home, "to"), readdirSync(disk)]).toEqual([
    ["to/disk", "to/sub", "to/sub/wire"],
    ["precious"],
  ]);
});

test("no command reaches past a link at its top, or into a folder that is elsewhere too", async () => {
  const { me, client, here, home } = await stage();
  const disk = folderWith({ "v1/file": "" });
  symlinkSync("v1", join(disk, "current"));
  await link(client, disk);
  await client
    .service(FolderAPI)
    .saveEntry({ resourceId: home, filePath: "trap", make: { case: "linkTarget", value: disk } });
  await Promise.all(["photos/a", "site/page"].map((path) => write(client, home, path, "x")));
  folderWith({ "empty/": "" }, me.cwd);
  await Promise.all([
    me.fails(["sync", "--pull", "trap", "target"], "is a symbolic link"),
    me.fails(["mv", "disk/current", "disk/old"], "is a symbolic link"),
    me.ok(["ln", "photos", "site"]),
  ]);
  await me.ok(["sync", "empty", "site", "--delete"]);
  expect([await pathsIn(client, home, "site"), await pathsIn(client, home, "photos")]).toEqual([[], ["photos/a"]]);
  expect([existsSync(here("target")), existsSync(join(disk, "v1/file"))]).toEqual([false, true]);
});

test("a pull leaves alone what is excluded and the key in use, and names what the node cannot", async () => {
  const { me, client, here } = await stage();
  const disk = folderWith({ file: "", ".git/theirs": "", "a.tmp": "" });
  const badName = Buffer.concat([Buffer.from(`${disk}/`), Buffer.of(0xff)]);
  writeFileSync(badName, "");
  await link(client, disk);
  folderWith({ ".git/mine": "", extra: "" }, me.cwd);
  const pull = "sync --pull disk . --delete --exclude .git --exclude *.tmp".split(" ");
  const { status, stderr } = await me.run(pull);
  expect([status, stderr]).toEqual([1, expect.stringContaining("not UTF-8")]);
  // What was refused may be this file under a new name.
  expect(existsSync(here("extra"))).toBe(true);
  rmSync(badName);
  await me.ok(pull);
  expect(Object.keys(snapshot(here())).sort()).toEqual([".git", ".git/mine", "file", "volt.config.json"]);
  await me.fails(["sync", ".", "/", "--delete"], "everyone's home");
});

test("a copy of a folder says that it leaves out a synapse's documents", async () => {
  const { me } = await stage();
  await me.ok(["mkdir", "project"]);
  await me.ok(["doc", "create", "project/plan"]);
  expect((await me.run(["get", "-r", "project", "copy"])).stderr).toContain('Of "project/plan" only files are copied');
});

test("--checksum finds a change that size and time hide", async () => {
  const { me, client, counts, here } = await stage();
  const disk = tempDir();
  await link(client, disk);
  const save = (text) => utimesSync(join(folderWith({ file: text }, here("tree")), "file"), 5, 5);
  save("one");
  await me.ok(["sync", "tree", "disk"]);
  save("two");
  expect([
    (await counts("sync", "tree", "disk")).copied,
    (await counts("sync", "tree", "disk", "--checksum")).copied,
  ]).toEqual([0, 1]);
  expect(snapshot(disk)).toEqual(snapshot(here("tree")));
});

test("sync --watch follows changes in both directions, until Ctrl-C", async () => {
  const { me, far, here } = await stage();
  folderWith({ "a/first": "1" }, me.cwd);
  const push = me.launch("sync", "a", "shared", "--watch", "--delete");
  await push.until("stderr", /Watching/);
  const pull = me.launch("sync", "--pull", "shared", "b", "--watch", "--delete");
  await pull.until("stderr", /Watching/);
  const inStep = () => expect.poll(() => snapshot(here("b"))).toEqual(snapshot(here("a")));
  folderWith({ "new/deep/file": "2" }, here("a"));
  await inStep();
  far.cut();
  rmSync(here("a/first"));
  appendFileSync(here("a/new/deep/file"), "3");
  await inStep();
  renameSync(here("a"), here("earlier"));
  await push.until("stderr", /there is no "a"/);
  await me.ok(["rm", "-r", "shared"]);
  folderWith({ "a/replaced": "4" }, me.cwd);
  await inStep();
  expect([(await push.stop("SIGINT")).status, (await pull.stop("SIGINT")).status]).toEqual([0, 0]);
});

test("sync --watch says only once what it skips", async () => {
  const { me, here } = await stage();
  folderWith({ "a/first": "1" }, me.cwd);
  execFileSync("mkfifo", [here("a/pipe")]);
  const push = me.launch("sync", "a", "shared", "--watch");
  await push.until("stderr", /Watching/);
  folderWith({ second: "2" }, here("a"));
  await push.until("stderr", /Watching.*Copied/s);
  expect((await push.stop("SIGINT")).stderr.match(/Skipped/g)).toHaveLength(1);
});

test("a log that never stops growing is fetched all the same", async () => {
  const { me, client, here } = await stage("direct", { roundTripMs: 20 });
  const disk = folderWith({ log: randomBytes(MiB) });
  await link(client, disk);
  const timer = setInterval(() => appendFileSync(join(disk, "log"), "line\n"), 1);
  await me.ok(["get", "disk/log"]).finally(() => clearInterval(timer));
  const got = readFileSync(here("log"));
  expect([got.length > MiB, sha256(got)]).toEqual([
    true,
    sha256(readFileSync(join(disk, "log")).subarray(0, got.length)),
  ]);
});

test("a folder on disk is linked, listed, copied, moved, followed and unlinked like any other", async () => {
  const { me, client, home } = await stage();
  const disk = folderWith({ "sub/a.txt": "0123456789" });
  await me.ok(["link", "d", disk, "--alias", "d"]);
  await me.ok(["link", "m", disk, "--mirror"]);
  expect(
    await Promise.all([
      me.ok(["ls", "@d/sub"]),
      me.ok(["cat", "d/sub/a.txt", "m/sub/a.txt", "--last", "3", "--length", "2"]),
    ]),
  ).toEqual(["-  file  10  a.txt", "7878"]);
  const following = me.launch("cat", "-f", "d/sub/a.txt", "--offset", "8");
  await following.until("stdout", /^89$/);
  await me.ok(["put", "-", "m/sub", "--name", "a.txt", "--append"], "!");
  await following.until("stdout", /^89!$/);
  expect((await following.stop("SIGINT")).status).toBe(0);

  await me.ok(["cp", "-r", "d/sub", "stored"]);
  await me.ok(["mkdir", "-p", "d/x/y"]);
  await Promise.all([
    me.fails(["cp", "stored/a.txt", "d/sub"], "exists"),
    me.fails(["mv", "d/x", "d/x/y"], "lies inside"),
    me.fails(["rm", "d/x"], "-r deletes"),
    me.fails(["get", "d/absent"], "there is no"),
  ]);
  await me.ok(["mv", "d/sub", "d/x/y"]);
  expect([
    await read(client, home, "stored/a.txt"),
    await read(client, home, "d/x/y/sub/a.txt"),
    existsSync(join(disk, "sub")),
  ]).toEqual(["0123456789!", "0123456789!", false]);
  await me.fails(["share", "d/x", "owner"], "shared as a whole");
  const before = snapshot(disk);
  await Promise.all([me.ok(["mv", "d", "stored"]), me.ok(["mv", "m", "renamed"])]);
  expect(snapshot(disk)).toEqual(before);
  await me.ok(["rm", "-r", "renamed", "stored/d/x/y", "stored/d"]);
  expect(Object.keys(snapshot(disk))).toEqual(["x"]);
});

test("a quota is set, shown and met, and a copy that it refuses costs no old file", async () => {
  const { me, client, here, home } = await stage();
  await write(client, home, "kept/old name", "x");
  writeFileSync(here("file"), Buffer.alloc(2000));
  expect(await me.ok(["quota", "owner", "--set", "1K"])).toMatch(/^did:volt:\S+ +1\.0 KiB$/);
  await me.fails(["put", "file"], "file_quota is 1024 bytes");
  folderWith({ "kept/new name": Buffer.alloc(2000) }, me.cwd);
  expect((await me.run(["sync", "kept", "kept", "--delete"])).stderr).toContain("Nothing more is deleted");
  expect(await pathsIn(client, home, "kept")).toEqual(["kept/old name"]);
  await me.ok(["quota", "owner", "--clear"]);
  await me.ok(["put", "file"]);
  expect(await me.ok(["quota"])).toMatch(/^used +2\.0 KiB\n.*\nquota +none/);
});

test("on a terminal a bar shows the rate and the time left, and is gone at the end", async (context) => {
  const script = needProgram(context, "script");
  const { me, here } = await stage("direct", { bytesPerSecond: 10 * MiB });
  writeFileSync(here("file"), randomBytes(12 * MiB));
  const env = { NODE: process.execPath, ENTRY: entry, TERM: "xterm" };
  const { stdout } = await launch(script, ["-qec", '"$NODE" "$ENTRY" put file', "/dev/null"], { cwd: me.cwd, env })
    .exited;
  expect(stdout).toMatch(/\r\[#+-+\] +\d+% +[\d.]+ MiB of 12\.0 MiB +[\d.]+ .iB\/s +\d+:\d\d left/);
  expect(stdout.split("\r\u001b[K").at(-1)).toMatch(/^[\da-f-]{36}\r\n$/);
});

test("a time just before a millisecond ends is not rounded into the next", async () => {
  const file = join(tempDir(), "file");
  execFileSync("touch", ["-d", "2030-01-01T00:00:00.807999990Z", file]);
  const [{ modifiedMs }] = await listLocal(file, new AbortController().signal, {});
  expect(new Date(modifiedMs).toISOString()).toBe("2030-01-01T00:00:00.807Z");
});
