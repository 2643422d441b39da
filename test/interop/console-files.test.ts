// The console's files and sharing, in Chromium.

import { randomBytes } from "node:crypto";
import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { FolderSyncAPI, VoltAPI } from "../../src/client/index.js";
import {
  all,
  canRead,
  create,
  createFile,
  createGroup,
  createSynapse,
  MiB,
  setMember,
  setParameters,
  setSession,
  share,
} from "../support/calls.js";
import { consoleOf, refusalsOn, stage } from "../support/console.js";
import { newDatabase } from "../support/databases.js";
import { folderWith, link, pathsIn, read, write } from "../support/files.js";
import { guestOf } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { contact, person } from "../support/people.js";
import { produce, storedWire } from "../support/wires.js";

const folderIn = (client, name, parent) => create(client, name, { kind: ["volt:folder"], parent });
const fileOf = (name, content) => ({ name, mimeType: "text/plain", buffer: Buffer.from(content) });

test("names are checked, and files are found, sorted, previewed, renamed, moved, restored and deleted", async (context) => {
  const { page, owner, press, sees, lacks, submit, field, closed, go } = await stage(context);
  const home = owner.identityId;
  const files = {
    "a.txt": "short",
    "b.txt": "much <b>longer</b>",
    "old/deep/needle.md": "",
    "p.txt": "theirs",
    "p.conflict-pc-20261231-120000.txt": "mine",
  };
  for (const [path, text] of Object.entries(files)) await write(owner, home, path, text);
  await press("New folder");
  for (const [name, rule] of Object.entries({
    "2026/27 taxes": "cannot contain “/”",
    "  ": "more than spaces",
    old: "already something named",
  })) {
    await submit("Create", { Name: name });
    await sees(rule);
  }
  await submit("Create", { Name: "new" });
  await closed();

  await field("Find by name").fill("needle");
  await sees(/Found further down[\s\S]*needle.md/);
  await field("Find by name").fill("");
  await field("Order").selectOption("size");
  await sees(/b\.txt[\s\S]*p\.txt[\s\S]*a\.txt/);
  await press("b.txt");
  await sees("much <b>longer</b>");
  await press("Close");

  await field("Select a.txt").check();
  await press("Rename");
  await submit("Rename", { Name: "b.txt" });
  await sees("already something named");
  await submit("Rename", { Name: "c.txt" });
  await field("Select b.txt").check();
  await press("Move");
  await page.getByRole("dialog").getByRole("button", { name: "new", exact: true }).click();
  await submit("Move here");
  await closed();
  await press("Resolve p.conflict-pc-20261231-120000.txt");
  await page.getByRole("radio").last().check();
  await submit("Keep it");
  await lacks("conflict");
  expect(await read(owner, home, "p.txt")).toBe("mine");
  await press("Earlier versions");
  await press("Restore p.txt");
  await sees("Restored p.txt");
  await press("Close");
  expect(await read(owner, home, "p.txt")).toBe("theirs");
  for (const name of ["old", "p.txt"]) await field(`Select ${name}`).check();
  await press("Delete 2 items");
  await submit("Delete");
  await expect.poll(() => pathsIn(owner, home)).toEqual(["new", "new/b.txt", "new/c.txt"]);

  for (const kind of ["wire", "synapse", "database", "secret"]) {
    await press("New…");
    await field("Kind").selectOption(kind);
    await submit("Create", { Name: kind, ...(kind === "secret" && { Value: "hush" }) });
    await closed();
    expect((await owner.resources.get(kind)).kind.join()).toContain(kind);
  }
  expect(String(Buffer.from(await owner.secrets.get("secret")))).toBe("hush");

  const disk = folderWith({ "full/inner/file": "x", stays: "" });
  await go("files", await link(owner, disk));
  await press("Delete full");
  await submit("Delete");
  await expect.poll(() => readdirSync(disk)).toEqual(["stays"]);
});

test("each upload arrives or is named, whatever else the page does", async (context) => {
  const { page, owner, link, press, sees, lacks, go, closed } = await stage(
    context,
    {},
    { linkOptions: { roundTripMs: 80 } },
  );
  const folder = await folderIn(owner, "docs");
  await write(owner, folder, "taken.txt", "old");
  await setParameters(owner, { fileQuota: [{ identityDid: owner.identityId, maxBytes: BigInt(MiB) }] });
  const resume = link.stall();
  await go("files", folder);
  await sees("Loading…");
  await page
    .locator("input[type=file]")
    .setInputFiles([fileOf("taken.txt", "new"), fileOf("huge.bin", randomBytes(2 * MiB)), fileOf("fine.txt", "fine")]);
  resume();
  await press("New folder");
  await expect.poll(() => pathsIn(owner, folder)).toEqual(["fine.txt", "taken.txt"]);
  await sees(/Replace what is there\?[\s\S]*taken.txt[\s\S]*Not uploaded[\s\S]*huge.bin.*quota/);
  await press("Cancel");
  await closed();
  expect(await read(owner, folder, "taken.txt")).toBe("old");

  await press("Sessions", "link");
  const warned = page.waitForEvent("dialog");
  await page.evaluate(() => void setTimeout(() => location.reload()));
  expect((await warned).type()).toBe("beforeunload");
  await (await warned).dismiss();
  await press("Replace");
  await press("Dismiss");
  await lacks("taken.txt");
  expect(await read(owner, folder, "taken.txt")).toBe("new");

  await go("files", folder);
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press("Upload a folder")]);
  await chooser.setFiles(`${folderWith({ "trip/day 1/a.txt": "a", "trip/b.txt": "b" })}/trip`);
  await expect.poll(() => pathsIn(owner, folder)).toEqual(expect.arrayContaining(["trip/b.txt", "trip/day 1/a.txt"]));
});

test("a share is one row that tells the truth, and the guest's page follows it and offers only what works", async (context) => {
  const { open, node, page, owner, press, sees, field, go } = await stage(context);
  const [bob, team, outer] = [
    await guestOf(node.volt, "bob"),
    await createGroup(owner, "team"),
    await folderIn(owner, "outer"),
  ];
  const folder = await folderIn(owner, "plans", outer);
  await createFile(owner, "plan.txt", "text", folder);
  const [wire, synapse] = [await storedWire(owner), await createSynapse(owner, folder)];
  await owner.service(VoltAPI).moveResource({ resourceId: wire, toResourceId: folder });
  await owner.documents.set(synapse, "doc", "$.m.a", 1);
  const guest = await consoleOf(open, bob.config);
  await guest.go("files", folder);
  await guest.sees("not shared with you");

  await go("files", outer);
  await press("Share plans");
  await field("With").selectOption(bob.identityId);
  await field("Right").selectOption("write");
  await press("Share");
  await guest.sees(/Upload[\s\S]*plan.txt/);
  const subscription = await bob.wires.subscribe(wire);
  await field("Right").selectOption("read");
  await press("Share");
  await guest.lacks("Upload");
  await expect(write(bob, folder, "plan.txt", "x")).rejects.toThrow("you lack");
  const before = await refusalsOn(owner);
  expect(await page.getByRole("listitem").filter({ hasText: "bob" }).count()).toBe(1);
  expect(await guest.text()).not.toMatch(/Delete|Share\b|New folder/);
  for (const [place, shown, hidden] of [
    [["wire", wire], "Waiting for a message", "Publish"],
    [["synapse", synapse, "doc"], "a: 1", /Edit|Delete|Add/],
    [["sessions"], "this tab", "Approve"],
    [["requests"], "Nobody is waiting", "Approve"],
    [["files"], /Shared with you[\s\S]*plans/, "Whole node"],
  ]) {
    await guest.go(...place);
    await guest.sees(shown);
    expect(await guest.text()).not.toMatch(hidden);
  }
  expect([before.length, await refusalsOn(owner)]).toEqual([1, before]);
  // The change from writing to reading has left no moment without either.
  await produce(owner, wire, ["still here"]);
  subscription.stop();
  expect((await all(subscription)).map(String)).toEqual(["still here"]);

  await guest.go("database", await newDatabase(owner, "CREATE TABLE t (v)", { parent: folder }));
  await guest.field("SQL").fill("DELETE FROM t");
  await guest.press("Run");
  await guest.sees("You may not change the data in this");
  await guest.go("files");
  await guest.sees("plans");

  await setMember(owner, team, bob);
  await share(owner, outer, team, "read");
  await field("Right of bob").selectOption("none");
  await sees("they can still read it");
  await sees(/owns it[\s\S]*team[\s\S]*can read, through “outer”/);
  await setMember(owner, team, bob, false);
  await guest.lacks("plans");

  await press("Make a link");
  const url = await field("Link").inputValue();
  await sees("Anyone with the link can download “plans”");
  expect((await fetch(url, { method: "HEAD" })).status).toBe(200);
  await press("Withdraw");
  await expect.poll(async () => (await fetch(url, { method: "HEAD" })).status).toBe(403);
});

test("requests show a code, cover a folder's files, and are audited in plain words", async (context) => {
  const { node, page, owner, press, sees, submit, go } = await stage(context);
  const { stderr } = await person().run(["auth", contact(node), "--name", "carol"]);
  await press("Requests 1", "link");
  await sees(/the code (\w{4}-\w{4})/.exec(stderr)[1]);
  await press("Deny carol");

  const [bob, folder] = [await guestOf(node.volt, "bob"), await folderIn(owner, "plans")];
  const file = await createFile(owner, "plan.txt", "text", folder);
  await bob.service(VoltAPI).requestAccess({ resourceId: folder, access: "read" });
  await press("Approve bob");
  await submit("Approve");
  await expect.poll(() => canRead(bob, file)).toBe(true);

  await setSession(owner, bob, "REVOKED");
  await go("sessions");
  await press("Show 2 ended");
  await press("Approve bob");
  await sees("Let bob in again?");
  await expect(canRead(bob, file)).rejects.toThrow("revoked");
  await submit("Approve");
  await expect.poll(() => canRead(bob, file).catch(() => false)).toBe(true);

  await go("audit");
  await sees("set the rule that “bob” may read “plans” and below");
  expect(await page.getByRole("row").filter({ hasText: "revoked a session of “bob”" }).innerText()).toContain(
    "removed",
  );
});

test.runIf(thorough)("a folder of 20,000 files opens, and is searched", async (context) => {
  const { page, owner, sees, field, go } = await stage(context);
  const resourceId = await folderIn(owner, "many");
  for (let start = 0; start < 20_000; start += 250) {
    const changes = Array.from({ length: 250 }, (_, index) => ({
      path: `file ${start + index}`,
      action: { case: "content", value: Buffer.of(1) },
    }));
    await owner.service(FolderSyncAPI).changeEntries({ resourceId, changes });
  }
  await go("files", resourceId);
  await page.getByText("Show more of the other 19,800").waitFor({ timeout: 120_000 });
  await field("Find by name").fill("file 19999");
  await sees("file 19999");
  expect(await page.locator("tbody tr").count()).toBe(1);
});
