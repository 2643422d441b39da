import { X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { create, createFile } from "../../support/calls.js";
import { code, newNode, reach, tempDir, ways } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";
import { readJson, serve } from "../../support/processes.js";

async function stage() {
  const { node, owner: client } = await reach("direct");
  const [owner, bob] = [ownerOf(node), person()];
  const did = await bob.ok(["auth", contact(node), "--name", "bob", "--challenge", code]);
  await createFile(client, "a.txt", "hello", await create(client, "docs", { alias: ["docs"], kind: ["volt:folder"] }));
  return { node, client, owner, bob, did };
}

describe.each(ways)("%s", (way) => {
  test("one string is all that a guest needs, once", async () => {
    const { node, relay, owner: client } = await reach(way);
    const [owner, guest] = [ownerOf(node), person()];
    const file = await createFile(client, "a.txt", "hello");
    const invitation = await owner.ok([
      "invite",
      "--share",
      "a.txt",
      "--expires",
      "5m",
      ...(relay ? ["--via", contact(relay)] : []),
    ]);
    await guest.ok(["auth", invitation]);
    expect(await guest.ok(["get", file, "-"])).toBe("hello");
    expect(Boolean(readJson(guest.cwd, "volt.config.json").volt.relay)).toBe(way === "relayed");
    await person().fails(["auth", invitation], "used or expired");
  });
});

test("a guest waits, is approved, asks for a right, adds a device, rotates its key and is revoked", async () => {
  const { node, owner: client } = await reach("direct");
  const [owner, guest, phone] = [ownerOf(node), person(), person()];
  const firstRequest = async () => (await owner.ok(["requests"])).split(" ")[0];
  const waiting = guest.launch("auth", contact(node), "--name", "carol", "--wait");
  await waiting.until("stderr", /Waiting/);
  await owner.ok(["approve", await firstRequest()]);
  const did = (await waiting.exited).stdout.trim();

  const file = await createFile(client, "a.txt", "hello");
  expect(await guest.ok(["request", file])).toBe("waiting");
  await owner.ok(["deny", await firstRequest()]);
  await guest.fails(["request", file], "denied");
  await guest.ok(["rotate-key"]);
  expect(await phone.ok(["auth", await guest.ok(["invite", "--self"])])).toBe(did);
  await owner.ok(["revoke", "carol"]);
  await Promise.all([guest.fails(["ls"], "the session is revoked"), phone.fails(["auth"], "turned the request down")]);
  expect((await owner.ok(["sessions", "carol"])).match(/revoked/g)).toHaveLength(2);
  expect(await owner.ok(["audit", "--who", "carol", "--event", "join"])).toMatch(/waits for approval\n.*was approved/);
});

test("can names what decided: a group's rule, a policy's statement, or nothing", async () => {
  const { owner, bob } = await stage();
  const can = async (...flags) =>
    Object.values(await owner.run(["can", "bob", "read", "docs/a.txt", ...flags]))
      .slice(0, 2)
      .join(" ");
  expect(await can()).toBe("1 no: no rule or policy permits it\n");
  await owner.ok(["group", "create", "staff"]);
  await Promise.all([owner.ok(["group", "add", "staff", "bob"]), owner.ok(["share", "docs", "staff"])]);
  const [rule] = (await owner.ok(["rules", "docs"])).split(" ");
  expect(await can()).toContain(`0 yes: rule ${rule} permits`);

  writeFileSync(
    join(owner.cwd, "policy"),
    Buffer.from("\ufeff\r\nforbid(principal, action, resource) when { context.weekday > 5 };\r\n", "utf16le"),
  );
  await owner.ok(["policy", "set", "policy"]);
  expect(await can("--at", "2031-01-04T12:00")).toBe("1 no: the custom policy forbids it: line 2\n");
  await Promise.all([owner.ok(["policy", "clear"]), owner.ok(["unshare", "docs", "staff"])]);
  await bob.fails(["ls", "@docs"], "ask its owner");
});

test("a credential is issued, presented and revoked", async () => {
  const { owner, bob } = await stage();
  await owner.ok(["share", "docs", "--credential", "$[?@.credentialSubject.team == 'red']"]);
  const json = await owner.ok(["credential", "issue", "bob", "Staff", "team=red", "--expires", "1d"]);
  writeFileSync(join(bob.cwd, "staff.json"), json);
  await bob.ok(["auth", "--credential", "staff.json"]);
  expect(await bob.ok(["get", "@docs/a.txt", "-"])).toBe("hello");
  await owner.ok(["credential", "revoke", JSON.parse(json).id]);
  await bob.fails(["credential", "verify", "staff.json"], "it was revoked");
});

test("mv, cp, ln and rm work by path, and watch tells of it", async () => {
  const { owner, client } = await stage();
  const watcher = owner.launch("watch");
  await watcher.until("stderr", /Watching/);
  await owner.ok(["cp", "-r", "docs", "backup"]);
  const id = await owner.ok(["mv", "docs/a.txt", "b.txt"]);
  await owner.ok(["ln", "b.txt", "backup"]);
  await Promise.all([
    owner.fails(["cp", "docs/../x", "y"], ".."),
    owner.fails(["mv", "b.txt", "backup/a.txt"], "exists"),
    owner.fails(["cp", "backup", "z"], "-r"),
  ]);
  await owner.ok(["rm", "b.txt"]);
  expect((await client.resources.children(await client.resources.idOf("backup"))).map(({ name }) => name)).toEqual([
    "a.txt",
    "b.txt",
  ]);
  await watcher.until("stdout", new RegExp(`create .* a.txt\n(.*\n)*update  ${id}  b.txt`));
});

test("a command renews a certificate that is near its end", async () => {
  const node = await newNode({ limits: { certificateLifeMs: 3_600_000 } });
  const guest = person();
  await guest.ok(["auth", contact(node), "--challenge", code]);
  const serial = () => new X509Certificate(readJson(guest.cwd, "volt.config.json").credential.cert).serialNumber;
  const before = serial();
  await guest.ok(["ls"]);
  expect(serial()).not.toBe(before);
});

test("settings, a passphrase and shutdown reach a node's process", async () => {
  const dataDir = tempDir();
  const [server, owner] = [await serve(dataDir), ownerOf({ dataDir })];
  expect(
    await owner.ok(["settings", "catch_all_auth_decision=deny", "grpc_rpc_rate_limit=/VoltAPI/GetResources:5"]),
  ).toMatch(/catch_all_auth_decision +deny\n/);
  await Promise.all([
    owner.fails(["settings", "enable_outbound_smtp=true"], "parameters.enable_outbound_smtp"),
    owner.fails(["passphrase"], "the same twice", "a\nb\n"),
  ]);
  await owner.ok(["passphrase"], "secret\nsecret\n");
  await owner.fails(["shutdown"], "has an encrypted key");
  await owner.ok(["passphrase"], "secret\nanother\nanother\n");
  await person({ VOLTMESH_DATA: dataDir, VOLTMESH_PASSPHRASE: "another" }).ok(["shutdown"]);
  expect((await server.exited).status).toBe(0);

  await owner.fails(["serve", "--port", "0"], "has a passphrase");
  writeFileSync(join(dataDir, "passphrase"), "another\r\n");
  expect((await serve(dataDir, ["--passphrase-file", join(dataDir, "passphrase")])).volt.id).toBe(server.volt.id);
});
