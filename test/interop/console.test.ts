// The console, in Chromium.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { printable } from "../../src/base/text.js";
import { join, Kind, SessionStatus, VoltAPI, WebAPI } from "../../src/client/index.js";
import { canRead, contentOf, create, createFile, createSynapse, MiB, setParameters } from "../support/calls.js";
import { stage } from "../support/console.js";
import { folderWith, link } from "../support/files.js";
import { hostileNames } from "../support/http.js";
import { clientFor, guestOf, newNode } from "../support/nodes.js";
import { attachedNode } from "../support/relays.js";
import { storedWire } from "../support/wires.js";

test("approves a request, moves a file, and follows a wire and another client's edits", async (context) => {
  const { node, page, press, sees, go, owner } = await stage(context);
  const { config } = await join({ client_name: "bob", volt: node.volt });
  await press("Requests 1", "link");
  await press("Approve bob");
  await sees("Nobody is waiting");
  const bob = clientFor((await join(config)).config);
  expect(await canRead(bob, bob.identityId)).toBe(true);

  const buffer = randomBytes(3 * MiB);
  await press("Files", "link");
  await page.locator("input[type=file]").setInputFiles({ name: "a.bin", mimeType: "text/plain", buffer });
  await sees("3.0 MiB");
  const file = await owner.resources.idOf("a.bin");
  expect((await contentOf(owner, file)).equals(buffer)).toBe(true);
  const [download] = await Promise.all([page.waitForEvent("download"), press("Download a.bin")]);
  expect([download.suggestedFilename(), readFileSync(await download.path()).equals(buffer)]).toEqual(["a.bin", true]);
  await press("Share a.bin");
  await page.getByLabel("With", { exact: true }).selectOption(bob.identityId);
  await press("Share");
  await expect.poll(() => canRead(bob, file)).toBe(true);
  await press("Close");

  const wire = await storedWire(owner);
  const producer = await owner.wires.producer(wire);
  await producer.send('{"celsius":20.5}');
  await go("wire", wire);
  await sees('{"celsius":20.5}');
  await producer.send('{"celsius":21.25}');
  await sees("celsius 21.25");
  await page.getByRole("img", { name: /celsius/ }).waitFor();

  const synapse = await createSynapse(owner);
  await owner.documents.set(synapse, "doc", "$.hall.lux", 1);
  await go("synapse", synapse, "doc");
  await sees("lux: 1");
  await owner.documents.set(synapse, "doc", "$.hall.lux", 2);
  await sees("lux: 2");
  await page.getByRole("button", { name: /^Edit .*lux/ }).click();
  await page.getByLabel("Value, as JSON").fill("3");
  await press("Save");
  await expect.poll(() => owner.documents.get(synapse, "doc", "$.hall.lux")).toBe(3);

  await press("Sessions", "link");
  await press("Revoke bob");
  await press("Revoke");
  await expect.poll(() => canRead(bob, file).catch(({ message }) => message)).toContain("revoked");
  await press("Audit log", "link");
  await sees("revoked");
});

test("hostile names stay text in each view", async (context) => {
  const { node, page, sees, go, owner } = await stage(context, { relay: "open" });
  const [markup] = hostileNames;
  const folder = await link(owner, folderWith(Object.fromEntries(hostileNames.map((name) => [name, ""]))));
  const [wire, synapse] = [await create(owner, markup, { kind: [Kind.wire] }), await createSynapse(owner)];
  const named = await create(owner, markup, { kind: [Kind.folder] });
  for (const name of hostileNames) await owner.documents.set(synapse, markup, `$.m[${JSON.stringify(name)}]`, markup);
  await join({ client_name: markup, volt: node.volt });
  await attachedNode([node.volt], { name: markup });
  const publisher = await owner.wires.publisher(wire);

  const places = [
    ["files", folder],
    ["synapse", synapse, markup],
    ["wire", wire],
  ];
  for (const place of [
    ...places,
    ["files", named],
    ["synapse", synapse],
    ["requests"],
    ["sessions"],
    ["mesh"],
    ["audit"],
  ]) {
    await go(...place);
    if (place[0] === "wire") await sees("live");
    for (const name of hostileNames) await publisher.publish(name);
    for (const name of places.includes(place) ? hostileNames : [markup]) await sees(printable(name));
    expect(await page.evaluate(() => [window.hacked, document.querySelector("main img")])).toEqual([undefined, null]);
  }
});

test("a link signs in once, and signing out ends the session", async (context) => {
  const { open, url, page, press, sees, owner } = await stage(context);
  expect(page.url()).not.toContain("code");
  const other = await open(url);
  await other.getByText("That link has been used").waitFor();
  await page.reload();
  await sees("This folder is empty");
  const live = async () => (await owner.service(VoltAPI).getSessions({ status: SessionStatus.LIVE })).session;
  expect((await live()).map(({ expires }) => Math.round(Math.max(0, Number(expires) - Date.now()) / 3.6e6))).toEqual([
    0, 12,
  ]);
  await press("Sign out");
  await sees("You are not signed in");
  expect(await live()).toHaveLength(1);
});

test("works by keyboard on a phone, and shows a relay going down", async (context) => {
  const relay = await newNode({ relay: "open", name: "hub" });
  const { page, sees, go, owner } = await stage(
    context,
    { via: [relay.volt] },
    { viewport: { width: 360, height: 640 } },
  );
  const focused = () => page.evaluate(() => document.activeElement.textContent);
  for (let tabs = 0; tabs < 5 && (await focused()) !== "New folder"; tabs++) await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await page.getByRole("dialog").waitFor();
  await page.keyboard.type(`${"long".repeat(30)}\n`);
  await sees("longlong");
  expect((await owner.resources.children(owner.identityId)).length).toBe(1);
  const overflow = () => page.evaluate(() => document.documentElement.scrollWidth - innerWidth);
  expect(await overflow()).toBe(0);
  await go("mesh");
  await sees("in use");
  await relay.close();
  await sees("down");
  expect(await overflow()).toBe(0);
});

test("users' content cannot reach the console's storage", async (context) => {
  const { node, page, owner } = await stage(context);
  const html =
    "<body><script>try { document.body.append(Object.keys(sessionStorage)) } catch ({ name }) { document.body.append(name) }</script>";
  await setParameters(owner, { enableHttpForwarding: true });
  const { url } = await owner
    .service(VoltAPI)
    .publishFolder({ path: folderWith({ "index.html": html }), pathPrefix: "/site" });
  await page.goto(url);
  expect(await page.locator("body").innerText()).toBe("SecurityError");

  const guest = await guestOf(node.volt);
  const made = await guest.service(WebAPI).createLink({ resourceId: await createFile(guest, "a.html", html) });
  const [download] = await Promise.all([page.waitForEvent("download"), page.goto(made.url).catch(() => {})]);
  expect(download.suggestedFilename()).toBe("a.html");
});
