// Taking access away, and being told what that has and has not ended.
import { expect, test } from "vitest";
import { code, newNode } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";

test("revoke stops what is sent to a node that has never joined, and says so", async () => {
  const edge = await newNode();
  const owner = ownerOf(await newNode({ name: "hq", limits: { maxRedialMs: 100 } }));
  const copy = async () => (await ownerOf(edge).run(["secret", "get", "/hq/db"])).stdout;
  await owner.ok(["secret", "put", "db"], "one");
  await owner.ok(["secret", "distribute", "db", contact(edge), "--challenge", code]);
  await expect.poll(copy).toBe("one");
  const { stderr } = await owner.run(["revoke", edge.volt.id]);
  expect(stderr).toContain(`Stopped the secret distribution of "db" to ${edge.volt.id}`);
  await owner.ok(["secret", "put", "db"], "two");
  await expect.poll(() => owner.ok(["secret", "distribute"])).toContain("has been revoked");
  expect(await copy()).toBe("one");
  await owner.ok(["reinstate", edge.volt.id]);
  await expect.poll(copy).toBe("two");
});

test("unshare says what a guest still has, and --reclaim takes it over", async () => {
  const node = await newNode();
  const owner = ownerOf(node);
  const bob = person();
  const folder = await owner.ok(["mkdir", "team"]);
  await bob.ok(["auth", await owner.ok(["invite", "--share", "team", "--write"]), "--name", "bob"]);
  const file = await bob.ok(["put", "-", folder, "--name", "plan.txt"], "plan");
  await bob.ok(["mkdir", `${folder}/drafts`]);
  expect(await bob.ok(["ls", folder])).toContain("plan.txt");
  await bob.ok(["get", `${folder}/plan.txt`, "-"]);
  await bob.ok(["get", "-r", folder, "copy"]);
  await bob.ok(["sync", "copy", folder]);
  expect(await owner.ok(["audit", "--event", "refusal"])).toBe("");

  const notice =
    /still own, and can read and change, 2 resources there: "drafts", "plan.txt"\.\n.*unshare team bob --reclaim/;
  expect((await owner.run(["share", "team", "bob", "--deny"])).stderr).toMatch(notice);
  expect((await owner.run(["unshare", "team", "bob"])).stderr).toMatch(notice);
  expect(await bob.ok(["cat", file])).toBe("plan");
  await owner.ok(["share", "", "bob"]);
  const { stderr } = await owner.run(["unshare", "team", "bob", "--reclaim"]);
  expect(stderr).toMatch(/^Took over 2 resources there.*\nThey can still read it: rule /);
  await owner.ok(["unshare", "", "bob"]);
  await bob.fails(["cat", file], "you lack");
  await owner.fails(["unshare", "team", "bob"], "has no rule for bob");
});
