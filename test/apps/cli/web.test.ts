import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith } from "../../support/files.js";
import { ask } from "../../support/http.js";
import { newNode } from "../../support/nodes.js";
import { ownerOf, person } from "../../support/people.js";
import { attachedNode, invitationTo } from "../../support/relays.js";

test("url and token let an HTTP client fetch a file", async () => {
  const node = await newNode();
  const owner = ownerOf(node);
  const id = await owner.ok(["put", "-", "--name", "a.txt"], "hello");
  expect(await (await fetch(await owner.ok(["url", "a.txt", "--expires", "5m"]))).text()).toBe("hello");
  const headers = { authorization: `Bearer ${await owner.ok(["token", "create", "--read", "a.txt"])}` };
  expect((await ask(node.volt.http_address, `/files/${id}`, { headers })).text).toBe("hello");
  const put = await ask(node.volt.http_address, `/files/${id}`, {
    method: "PUT",
    body: "x",
    headers: { ...headers, "if-match": '"x"' },
  });
  expect(put.json.message).toContain("if-match on a PUT is not supported");

  const guest = person();
  await guest.ok(["auth", await owner.ok(["invite"])]);
  expect(await guest.ok(["console"])).toContain(`${node.volt.http_address}/console/#code=`);

  const far = { ...node.owner, volt: { ...node.volt, http_address: "http://192.0.2.1:8051" } };
  writeFileSync(join(owner.cwd, "far.json"), JSON.stringify(far));
  await owner.fails(["console", "-c", "far.json"], "no safe way");
});

test("publish says what the relay's owner must do, and then puts a folder on the web", async () => {
  const relay = await newNode({ relay: "closed" });
  const [owner, operator] = [ownerOf(await attachedNode([await invitationTo(relay)])), ownerOf(relay)];
  folderWith({ "site/index.html": "home" }, owner.cwd);
  const publish = ["publish", "site", "--path", "blog"];
  for (const _step of ["the privilege", "the parameter"])
    await operator.ok(/`voltmesh (.*)`/.exec((await owner.run(publish)).stderr)[1].split(" "));
  const { stdout, stderr } = await owner.run(publish);
  expect(stderr).toContain("the relay can read");
  expect(await (await fetch(stdout)).text()).toBe("home");
  expect(await owner.ok(["publish"])).toContain(`${stdout.trim()}  ${join(owner.cwd, "site")}`);
  await owner.ok(["unpublish", stdout.trim()]);
  expect((await fetch(stdout)).status).toBe(404);
});
