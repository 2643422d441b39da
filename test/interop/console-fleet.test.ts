// The console's fleet, and its ways to sign in, in Chromium.

import { readFileSync } from "node:fs";
import { URI } from "otpauth";
import { expect, test } from "vitest";
import { AccountAPI, FleetDeviceAPI } from "../../src/client/index.js";
import { readFleetKey } from "../../src/client/invitation.js";
import { browserFor } from "../support/browser.js";
import { consoleOf, handle, stage } from "../support/console.js";
import { behindNat, cat, fleetNode, newFleet, put, untilState } from "../support/fleets.js";
import { certificate } from "../support/http.js";
import { newProvider, password } from "../support/logins.js";
import { clientFor, newNode, ways } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { attachedNode } from "../support/relays.js";
import { produce, storedWire, upTo } from "../support/wires.js";

test.for(ways)(
  "%s, a device is enrolled, found, opened through a closed relay, edited and retired",
  async (way, context) => {
    const [open, fleet] = await Promise.all([browserFor(context), newFleet(way)]);
    const other = await fleet.device("cam", ["cameras"]);
    const { page, press, sees, lacks, submit, field, closed, go } = await consoleOf(open, fleet.hq.owner);
    await press("Fleet", "link");
    await press("Keys", "link");
    await press("New key");
    await submit("Create", { Groups: "gateways", Labels: "site=north" });
    const device = await fleetNode({
      name: "gw1",
      ...behindNat,
      enableTerminal: true,
      fleetKey: await field("Key").inputValue(),
    });
    await press("Close");
    await press("Invite a person");
    await submit("Create", { Groups: "ops" });
    expect(await field("Invitation").inputValue()).toMatch(/^volt-invite:/);
    await press("Close");
    await press("Rules", "link");
    await press("New rule");
    await submit("Save", { "The group that gets the right": "owner", "On the devices of the group": "gateways" });
    await closed();
    await press("Edit");
    for (const verb of ["change", "add to", "run programs on"]) await field(verb).check();
    await submit("Save");
    await closed();
    expect(
      (await fleet.hq.api.listFleetRules({})).rules
        .filter(({ on }) => on === "gateways")
        .map(({ actions }) => actions.length),
    ).toEqual([4]);

    await untilState(device, "member");
    await device.attached();
    await put(device.client, "note.txt", "on the device");
    const wire = await storedWire(device.client);
    await produce(device.client, wire, ['{"celsius":21}']);
    await other.close();
    await put(fleet.hq.client, "config/a", "1");
    await fleet.hq.api.saveFleetOrder({ kind: "push", path: "config", groups: ["*"] });
    await press("Devices", "link");
    await sees(/2 devices · 1 online[\s\S]*cam\s+offline[\s\S]*behind[\s\S]*gw1\s+online[\s\S]*current/);
    await field("Find by name, group, label or state").fill("site=north online");
    await lacks("cam");
    await press("gw1", "link");
    const [download] = await Promise.all([page.waitForEvent("download"), press("Download note.txt")]);
    expect(readFileSync(await download.path(), "utf8")).toBe("on the device");
    await page
      .locator("input[type=file]")
      .setInputFiles({ name: "up.txt", mimeType: "text/plain", buffer: Buffer.from("up") });
    await expect.poll(() => cat(device.client, "up.txt")).toBe("up");
    await press("wire", "link");
    await sees("celsius 21");
    await page.reload();
    await press("Terminal", "link");
    await press("Start a shell");
    await sees(/[$#]/);
    await page.keyboard.type("echo $((6 * 7))answer; exit 3\n");
    await sees(/with the code 3[\s\S]*42answer/);

    await go("on", other.volt.id, "files");
    await sees("The device cannot be opened");
    await press("Back to the fleet", "link");
    await press("Edit gw1");
    await submit("Save", { Labels: "floor=2" });
    await expect.poll(async () => (await fleet.member("gw1")).labels).toEqual({ floor: "2" });
    await press("Retire gw1");
    await submit("Retire");
    await untilState(device, "retired");
  },
);

test.runIf(thorough)("a fleet of 1,000 devices is searched", { timeout: 400_000 }, async (context) => {
  const { newIdentity } = await import("../../.tools/scripts/bench/bare-uplink.js");
  const [open, fleet] = await Promise.all([browserFor(context), newFleet()]);
  const { volt, code } = await readFleetKey(await fleet.key(["gateways"], { uses: 1000 })).open();
  for (const number of upTo(1000)) {
    const { key, caPem } = await newIdentity();
    const client = clientFor({ volt, credential: { key: key.export({ type: "pkcs8", format: "pem" }) } });
    await client.service(FleetDeviceAPI).enrolDevice({ code, name: `gw${number}`, caPem });
    client.close();
  }
  const { page, sees, field, go } = await consoleOf(open, fleet.hq.owner);
  await go("fleet");
  await sees(/1,000 devices[\s\S]*Show more of the other 800/);
  await field("Find by name, group, label or state").fill("gw999");
  await expect.poll(() => page.locator("tbody a").allInnerTexts()).toEqual(["gw999"]);
});

test("a relay shows its nodes' ids, and those that it has lost", async (context) => {
  const { node, sees, go, control } = await stage(context, { relay: "open" });
  const behind = await attachedNode([node.volt], { name: "shed" });
  await go("mesh");
  await sees(new RegExp(`${behind.volt.id}[\\s\\S]*attached`));
  await behind.close();
  await sees(new RegExp(`${behind.volt.id}[\\s\\S]*lost`));
  expect(await control("Fleet", "link").count()).toBe(0);
});

test("over TLS, a provider signs a person in", async (context) => {
  const [open, node] = await Promise.all([
    browserFor(context),
    certificate(context).then((httpTls) => newNode({ httpTls })),
  ]);
  const url = `${node.volt.http_address}/console/`;
  const provider = await newProvider([url], { carol: {} }, { client: { application_type: "web" } });
  await provider.saveOn(clientFor(node.owner), [{ claim: "sub", pattern: "*" }]);
  const { page, sees } = handle(await open(url, { ignoreHTTPSErrors: true }));
  await page.getByRole("button", { name: /^Sign in with/ }).click();
  await page.getByRole("button", { name: "Sign out" }).waitFor();
  await sees("This folder is empty");
  expect(page.url()).toBe(`${url.replace(/^\w+/, "https")}#/files`);
});

test("users with and without codes sign in, are told of each change, and get the form back", async (context) => {
  const [open, node] = await Promise.all([browserFor(context), newNode()]);
  const accounts = clientFor(node.owner).service(AccountAPI);
  for (const username of ["ann", "ben"]) await accounts.createUser({ username, password });
  const { page, press, sees, submit, field, control } = handle(await open(`${node.volt.http_address}/console/`));
  async function signIn(username, given = password) {
    await field("User name").fill(username);
    await field("Password").fill(given);
    await press("Sign in");
  }
  await signIn("ann");
  await press("Account", "link");
  await press("Set a password");
  await submit("Save", { "New password": "another horse", "The same again": "another horse" });
  await sees("Your password has been changed");
  await press("Turn on");
  await control("QR code", "img").waitFor();
  const app = URI.parse(await control("your authenticator app", "link").getAttribute("href"));
  await submit("Confirm", { Code: app.generate() });
  await sees("Codes are on");
  await press("Sign out");
  await signIn("ann", "another horse");
  await field("Code").waitFor();
  await signIn("ben");
  await control("Sign out").waitFor();

  const { dataDir, volt } = node;
  await node.close();
  await press("Sign out");
  await sees("You are not signed in");
  await newNode({ dataDir, httpPort: Number(new URL(volt.http_address).port) });
  await signIn("ben");
  await page.getByRole("link", { name: "Account" }).waitFor();
});
