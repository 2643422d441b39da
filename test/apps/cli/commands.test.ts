import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { contentOf, create, createFile, MiB } from "../../support/calls.js";
import { code, newNode, reach, ways } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";
import { readJson } from "../../support/processes.js";

describe.each(ways)("%s", (way) => {
  async function stage() {
    const { node, relay } = await reach(way);
    const guest = person();
    const did = await guest.ok([
      "auth",
      contact(node),
      "--name",
      "bob",
      "--challenge",
      code,
      ...(relay ? ["--via", contact(relay)] : []),
    ]);
    expect(Boolean(readJson(guest.cwd, "volt.config.json").volt.relay)).toBe(way === "relayed");
    return { owner: ownerOf(node), guest, did };
  }

  test("a guest joins, and stores, lists, fetches and deletes files", async () => {
    const { guest } = await stage();
    expect(statSync(join(guest.cwd, "volt.config.json")).mode & 0o777).toBe(0o600);
    const content = randomBytes(3 * MiB);
    writeFileSync(join(guest.cwd, "a b.bin"), content);
    const folder = await guest.ok(["mkdir", "-p", "x/y", "--alias", "first"]);
    expect(await guest.ok(["mkdir", "-p", "x/y", "--alias", "why"])).toBe(folder);
    expect(await guest.ok(["ls", "x"])).toContain("y  @first  @why");
    await guest.fails(["mkdir", "-p", "x", "--alias", "why"], "why");
    const id = await guest.ok(["put", "a b.bin", "x/y"]);
    expect(await guest.ok(["ls", "@why"])).toBe(`${id}  file  ${3 * MiB}  a b.bin`);
    await guest.ok(["get", id, "copy"]);
    expect(readFileSync(join(guest.cwd, "copy")).equals(content)).toBe(true);

    expect(await guest.ok(["put", "-", "@why", "--name", "a b.bin"], "replaced")).toBe(id);
    expect(await guest.ok(["get", "@why/a b.bin", "-"])).toBe("replaced");
    await guest.fails(["rm", "x"], "not empty");
    await guest.ok(["rm", "-r", "x"]);
    expect(JSON.parse(await guest.ok(["ls", "--json"]))).toEqual([]);
  });

  test("the owner shares a wire, and lines arrive as they were sent", async () => {
    const { owner, guest, did } = await stage();
    await owner.ok(["wire", "create", "temp", "--alias", "temp"]);
    await guest.fails(["wire", "sub", "@temp"], "ask its owner to share it");
    await owner.ok(["share", "temp", "bob"]);
    expect(await guest.ok(["ls", "--shared"])).toMatch(/ wire {2}- {2}temp {2}@temp$/);
    await guest.fails(["wire", "pub", "@temp", "no"], "volt:resource-publish");

    const listener = guest.launch("wire", "sub", "@temp", "-n", "5");
    await listener.until("stderr", /Subscribed/);
    await owner.ok(["wire", "pub", "temp"], Buffer.from("20.5\r\n\n\xb0C", "latin1"));
    await owner.ok(["share", "temp", did, "--write"]);
    await guest.ok(["wire", "pub", "@temp", "one", "two"]);
    expect((await listener.exited).bytes.toString("latin1")).toBe("20.5\n\n\xb0C\none\ntwo\n");
    await owner.ok(["share", "temp", "bob", "--deny"]);
    await guest.fails(["wire", "pub", "@temp", "no"], "volt:resource-publish");
  });
});

test("auth keeps its key while it is pending, and never overwrites another node's configuration", async () => {
  const [node, other, guest] = [await newNode(), await newNode(), person()];
  await guest.fails(["ls"], "voltmesh auth");
  await guest.fails(["auth", contact(node), "--challenge", "wrong"], "that challenge code did not approve you");
  await guest.fails(["ls"], "waiting for approval");
  const before = readJson(guest.cwd, "volt.config.json").credential;
  expect(await guest.ok(["auth", contact(node), "--challenge", code])).toBe(before.identity_did);
  await guest.fails(["auth", contact(other), "--challenge", code], "another node");
  await node.close();
  await guest.fails(["ls"], `cannot reach ${node.volt.address}`);
});

test("mistakes get one clear line, and change nothing", async () => {
  const { node, owner: client } = await reach("direct");
  const owner = ownerOf(node);
  await createFile(client, "file", "x");
  await Promise.all([
    create(client, "twin"),
    create(client, "twin"),
    create(client, "unfilled", { kind: ["volt:file"] }),
  ]);
  writeFileSync(join(owner.cwd, "local"), "x");
  await Promise.all(
    [
      [["put", "absent"], "cannot read absent: no such file"],
      [["put", "."], "the name"],
      [["put", "local", "file"], '"file" is not a folder'],
      [["get", "absent"], 'there is no "absent"'],
      [["get", "file", "no/such/folder"], "cannot write no/such/folder"],
      [["get", "twin"], "use an id"],
      [["get", "/"], "not a file"],
      [["mkdir", "file"], "is taken"],
      [["mkdir", "@new"], "must end in a new name"],
      [["mkdir", "a/b"], 'there is no "a/"; -p'],
      [["get", "unfilled"], "has no content"],
      [["wire", "sub", "file"], "voltmesh wire create"],
      [["rm", "-r", ""], "your home folder"],
      [["rm", "f*"], "there is no"],
      [["share", "/", "owner", "--action", "api-call"], '--extra must be "all"'],
      [["share", "file", "nobody"], "no identity named"],
      [["ls", "-c", "absent.json"], "absent.json does not exist"],
    ].map(([args, text]) => owner.fails(args, text)),
  );
  expect((await client.resources.children(client.identityId)).map(({ name }) => name)).toEqual([
    "file",
    "twin",
    "twin",
    "unfilled",
  ]);
  expect(readdirSync(owner.cwd)).toEqual(["local"]);
});

test("a name from the node cannot leave the folder, replace a file, or drive the terminal", async () => {
  const { node, owner: client } = await reach("direct");
  const owner = ownerOf(node);
  const target = join(owner.cwd, "target");
  mkdirSync(target);
  writeFileSync(join(target, "mine"), "mine");
  const get = async (name, text) => {
    const args = ["get", await createFile(client, name, name), "target"];
    await (text ? owner.fails(args, text) : owner.ok(args));
  };
  await Promise.all([
    get("../escaped", "has a slash"),
    get("..", "stands for a folder"),
    get("x".repeat(300), "longer than 255"),
    get("\u001b[2Jclear", "control character"),
    get("mine", "exists"),
    get("e\u0301.txt"),
  ]);
  expect([readdirSync(owner.cwd), readdirSync(target).sort()]).toEqual([["target"], ["e\u0301.txt", "mine"]]);
  expect(readFileSync(join(target, "mine"), "utf8")).toBe("mine");
  expect(await owner.ok(["ls"])).toContain("\\u001b[2Jclear");
});

test("an interrupted put leaves no empty file, and no changed one", async () => {
  const { node, owner: client } = await reach("direct");
  const kept = await createFile(client, "kept", "old");
  for (const name of ["new", "kept"]) {
    const put = ownerOf(node).launch("put", "-", "--name", name);
    put.child.stdin.write("half");
    await expect.poll(() => readdirSync(join(node.dataDir, "content/tmp"))).toHaveLength(1);
    expect(await put.stop("SIGINT")).toMatchObject({ status: 1, stderr: "voltmesh: interrupted\n" });
    await expect.poll(() => node.openCalls).toBe(0);
  }
  expect((await client.resources.children(client.identityId)).map(({ id }) => id)).toEqual([kept]);
  expect(String(await contentOf(client, kept))).toBe("old");
});
