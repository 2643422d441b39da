import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { newNode } from "../../support/nodes.js";
import { ownerOf } from "../../support/people.js";

test("a document is written, read, watched, given a schema and taken back to a version", async () => {
  const owner = ownerOf(await newNode());
  const doc = (verb, ...args) => ["doc", verb, "home", "state", ...args];
  await owner.ok(["doc", "create", "home"]);
  await owner.fails(["doc", "create", "home"], "is taken");
  await owner.fails(doc("get"), 'there is no document "state"');
  await owner.fails(["doc", "ls", "/"], "`voltmesh doc create` makes one");
  await owner.ok(doc("set", "rooms.hall"), '{"lux": 80, "note": "a\\u001bb"}');
  const watch = owner.launch(...doc("watch", "rooms.*.lux"));
  await watch.until("stdout", /add {5}\$\.rooms\.hall\.lux {2}80\n/);
  const version = await owner.ok(doc("history", "--save", "first"));

  writeFileSync(
    join(owner.cwd, "schema.json"),
    '\ufeff{"additionalProperties": {"properties": {"lux": {"maximum": 100}}}}',
  );
  await owner.fails(doc("schema", "rooms.hall", "schema.json"), "a schema is for a whole root");
  await owner.ok(doc("schema", "rooms", "schema.json"));
  await owner.fails(doc("set", "rooms.hall.lux", "101"), "$.rooms.hall.lux must be <= 100 (maximum)");
  await owner.fails(doc("set", "rooms.hall.note", "plain words"), "add --text");
  await owner.ok(doc("set", "rooms.hall.lux", "-5"));
  await watch.until("stdout", /update {2}\$\.rooms\.hall\.lux {2}80 -> -5\n/);
  await owner.ok(doc("set", "notes", "--text"), "línea 1\r\n");
  expect((await owner.run(doc("get", "notes", "--text"))).stdout).toBe("línea 1\r\n");
  expect(await owner.ok(["doc", "ls", "home"])).toBe("state  ready  rooms (map, schema)");
  expect(await owner.ok(doc("get", "$..lux", "--at", version))).toBe("80");

  await owner.ok(doc("history", "--revert", version));
  expect(await owner.ok([...doc("get"), "--json"])).toBe('{"rooms":{"hall":{"lux":80,"note":"a\\u001bb"}}}');
  expect((await owner.ok(doc("history"))).split("\n")).toEqual(
    [/reverted to/, /before reverting/, /first$/].map((pattern) => expect.stringMatching(pattern)),
  );
  await owner.ok(doc("set", "rooms.hall", "--delete"));
  await owner.fails(doc("get", "rooms.hall"), "nothing matches");
});

test("two nodes are connected with an invitation, and the connection is listed and stopped", async () => {
  const [near, far] = [ownerOf(await newNode()), ownerOf(await newNode())];
  for (const owner of [near, far]) await owner.ok(["doc", "create", "plan", "--alias", "plan"]);
  await far.ok(["doc", "set", "plan", "today", "jobs[0]", '"paint"']);
  const invitation = await far.ok(["invite", "--share", "plan", "--write"]);
  const id = await near.ok(["doc", "connect", "plan", invitation]);
  await expect.poll(() => near.ok(["doc", "connect", "plan"])).toMatch(new RegExp(`^${id} +did:\\S+ +@plan +in step$`));
  expect(await near.ok(["doc", "get", "plan", "today", "jobs[0]"])).toBe('"paint"');
  await near.ok(["doc", "connect", "plan", "--stop", id]);
  expect(await near.ok(["doc", "connect", "plan", "--json"])).toBe("[]");
});
