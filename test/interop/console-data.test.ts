// The console's wires, documents and databases, in Chromium.

import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createSynapse, createWire } from "../support/calls.js";
import { phone, stage } from "../support/console.js";
import { column, newDatabase } from "../support/databases.js";
import { movableClock } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { messagesOf, produce, storedWire, textOf, upTo } from "../support/wires.js";

const slow = { linkOptions: { roundTripMs: 80 } };

test("an action hits what was shown, and only once", async (context) => {
  const { page, owner, press, sees, submit, control, field, go, closed } = await stage(context, {}, slow);
  const synapse = await createSynapse(owner);
  const list = () => owner.documents.get(synapse, "doc", "$.m.list");
  await owner.documents.set(synapse, "doc", "$.m.list", ["a", "b", "c", "d", "e", "e", "e"]);
  await go("synapse", synapse, "doc");
  for (const [verb, confirm] of [
    ["Delete", "Delete"],
    ["Edit", "Save"],
  ]) {
    await sees(`0: ${JSON.stringify((await list())[0])}`);
    await page.getByRole("button", { name: new RegExp(`^${verb} .*list.*\\[1\\]`) }).click();
    await owner.documents.delete(synapse, "doc", "$.m.list[0]");
    await submit(confirm);
    await sees("Someone has changed this part");
    await press("Cancel");
  }
  expect(await list()).toEqual(["c", "d", "e", "e", "e"]);
  await sees('0: "c"');
  await page.getByRole("button", { name: /^Delete .*list.*\[2\]/ }).click();
  await control("Delete").dblclick();
  await closed();

  const wire = await storedWire(owner);
  await go("wire", wire);
  await field("Message").fill("once");
  await control("Publish").dblclick();
  await sees("1 message,");
  await expect.poll(() => field("Message").inputValue()).toBe("");
  expect([await list(), (await messagesOf(owner, wire)).map(textOf)]).toEqual([["c", "d", "e", "e"], ["once"]]);
});

test("a wire stays live under retention and bursts, and the page tells the node's present state", async (context) => {
  const { owner, link, press, sees, lacks, field, go, text } = await stage(context, {}, slow);
  const wire = await storedWire(owner, { maxMessages: 100 });
  const producer = await owner.wires.producer(wire);
  for (const number of upTo(200)) await producer.send(`${number}`);
  await go("wire", wire);
  while (!/live[\s\S]*steady/.test(await text())) await producer.send("steady").then(() => sleep(50));
  for (const number of upTo(50_000)) await producer.send(`burst ${number}`);
  await producer.close();
  await sees("burst 49999");

  const resume = link.stall();
  await sees("The node does not answer");
  await lacks(/\blive\b/);
  resume();
  await sees(/\blive\b/);
  const cutting = setInterval(() => link.cut(), 5);
  await sees("The node does not answer");
  await field("Message").fill("lost");
  await press("Publish");
  await sees("The node cannot be reached");
  clearInterval(cutting);
  await lacks(/cannot be reached|does not answer/);
  await sees(/\blive\b/);

  const live = await createWire(owner);
  await go("wire", live);
  await sees(/live[\s\S]*Waiting/);
  const publisher = await owner.wires.publisher(live);
  for (const number of upTo(5000)) await publisher.publish(`burst ${number}`);
  await sees("burst 4999");
});

test("a wire is paged from any time, and charted by key on a true axis, with its gaps", async (context) => {
  // It catches up with the browser's.
  const pass = movableClock(Date.now() - 45_000);
  const { page, owner, press, sees, field, go } = await stage(context, {}, { timezoneId: "UTC" });
  const wire = await storedWire(owner);
  const producer = await owner.wires.producer(wire);
  for (const step of upTo(80)) {
    pass(step === 40 ? 30_000 : 200);
    for (const key of ["north", "south"])
      await producer.send(JSON.stringify({ ts: Date.now(), pascal: 101325.1 + (step % 9) / 10 }), { key });
    await producer.flush();
  }
  await go("wire", wire);
  await sees(/pascal 101325[\s\S]*north[\s\S]*south[\s\S]*160 messages/);
  await expect.poll(() => page.locator("polyline").count()).toBe(4);
  const labels = await page.locator(".value-tick").allTextContents();
  expect([new Set(labels).size, labels[0]]).toEqual([labels.length, expect.stringMatching(/^101,325/)]);
  await field("Series").selectOption("producer");
  await field("Range").selectOption("15m");
  await expect.poll(() => page.locator("polyline").count()).toBeLessThan(3);

  const newest = () => page.locator("tbody td").first().innerText();
  for (const [button, number] of [
    ["Older", "110"],
    ["Start", "50"],
    ["Newer", "100"],
    ["Latest", "160"],
  ]) {
    await press(button);
    await expect.poll(newest).toBe(number);
  }
  const { time } = (await messagesOf(owner, wire))[80];
  await field("Time to go to").fill(new Date(Number(time) - 5000).toISOString().slice(0, 19).replace(/:00$/, ""));
  await press("Go");
  await expect.poll(newest).toBe("130");
});

test.runIf(thorough)("a wire of 1,000,000 messages opens, is paged, and is charted", async (context) => {
  const { page, owner, press, sees, go } = await stage(context);
  const wire = await storedWire(owner);
  await produce(owner, wire, upTo(1_000_000));
  await go("wire", wire);
  await sees(/1,000,000 messages[\s\S]*999999/);
  await press("Start");
  await expect.poll(() => page.locator("tbody td").first().innerText()).toBe("50");
  await page.getByRole("img", { name: /^value: / }).waitFor({ timeout: 120_000 });
});

test("a database is imported into, queried and exported, and long names fit a phone", async (context) => {
  const { page, owner, press, sees, submit, field, go, overflow } = await stage(context, {}, phone);
  const [database, long] = [await newDatabase(owner, "CREATE TABLE first (v)"), "long_name".repeat(9)];
  await go("database", database);
  await press("Import CSV");
  await field("File").setInputFiles({
    name: "meters.csv",
    mimeType: "text/csv",
    buffer: Buffer.from(`id;${long}\n1;=A1\n2;b\n`),
  });
  await submit("Import");
  await sees("Imported 2 rows");
  await press("meters");
  await sees("=A1");
  expect(await overflow()).toBe(0);
  const [download] = await Promise.all([page.waitForEvent("download"), press("Export CSV")]);
  expect(readFileSync(await download.path(), "utf8")).toBe(`id,${long}\n1,'=A1\n2,b\n`);
  for (const [statement, answer] of [
    ["DELETE FROM meters WHERE id = 1", "It changed 1 row"],
    ["SELECT * FROM missing", "no such table"],
  ]) {
    await field("SQL").fill(statement);
    await press("Run");
    await sees(answer);
  }
  expect(await column(owner, database, "SELECT id FROM meters")).toEqual([2]);

  const [synapse, wire, uuid] = [await createSynapse(owner), await storedWire(owner), crypto.randomUUID()];
  await owner.documents.set(synapse, "doc", "$.m", { [uuid]: { [uuid]: { [long]: 1 } } });
  await produce(
    owner,
    wire,
    [1, 2].map((value) => [JSON.stringify({ [long]: value, [`${long}2`]: 0 }), { key: `${uuid}${value}` }]),
  );
  for (const place of [
    ["synapse", synapse, "doc"],
    ["wire", wire],
  ]) {
    await go(...place);
    await sees(uuid);
    expect(await overflow()).toBe(0);
  }
});
