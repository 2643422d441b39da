import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect, test } from "vitest";
import { WebSocket } from "ws";
import { VoltClient as BrowserClient } from "../../dist/client/browser/index.js";
import { queryFleet } from "../../src/client/fleet-query.js";
import { all, MiB } from "../support/calls.js";
import { cat, fleetNode, newFleet, put } from "../support/fleets.js";
import { clientFor, tempDir, through } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { launch, readJson, run } from "../support/processes.js";
import { invitationTo, ownerThrough } from "../support/relays.js";
import { buildRelease, releaseCli } from "../support/release.js";
import { machine } from "../support/two-way.js";
import { produce, storedWire } from "../support/wires.js";

async function oldNode(...flags) {
  const data = tempDir();
  const node = launch(process.execPath, [releaseCli, "serve", "--data", data, "--port", "0", "--json", ...flags]);
  await node.until("stdout", /"id"/);
  if (flags.includes("--via")) await node.until("stderr", /attached to the relay/);
  return { volt: readJson(data, "volt.json"), owner: readJson(data, "owner.json") };
}

test.runIf(thorough)("the last release's nodes, relays and clients work beside a fleet", async () => {
  buildRelease();
  const fleet = await newFleet();
  const device = await fleet.device("gw1");

  const outsider = await oldNode("--via", await invitationTo(fleet.hq));
  const invited = { ...through(fleet.hq.volt, outsider.volt) };
  invited.relay.challenge_code = "open sesame";
  const ofOutsider = clientFor({ ...outsider.owner, volt: invited });
  await put(ofOutsider, "note", "old node, new relay");
  expect(await cat(ofOutsider, "note")).toBe("old node, new relay");
  expect((await fleet.members()).map(({ name }) => name)).toEqual(["gw1"]);

  await produce(clientFor(outsider.owner), await storedWire(clientFor(outsider.owner)), ["1"]);
  const totals = await all(queryFleet(outsider.owner, [outsider.owner.volt], { aggregation: {} }));
  expect(totals).toMatchObject([{ kind: "failed", error: { message: expect.stringContaining("too old") } }]);

  const page = new BrowserClient(outsider.owner, { WebSocket });
  expect(await cat(page, "note").finally(() => page.close())).toBe("old node, new relay");

  const content = randomBytes(MiB);
  const me = await machine(outsider.owner, { file: content });
  await me.fails(["sync", "--both", "dir", "notes"], "upgrade it");
  await me.fails(["sync", "dir", "notes", "--keep", "1d"], "upgrade it");
  await me.ok(["sync", "dir", "notes"]);
  me.save({ file: Buffer.concat([content, content]) });
  expect(JSON.parse(await me.ok(["sync", "dir", "notes", "--json"])).content_bytes).toBe(2 * MiB);
  me.save({ file: content });
  expect(JSON.parse(await me.ok(["sync", "--pull", "notes", "dir", "--json"])).content_bytes).toBe(2 * MiB);

  await put(device.client, "note", "new device, old client");
  const read = await run(process.execPath, [releaseCli, "-c", join(device.dataDir, "owner.json"), "cat", "note"]);
  expect(read).toMatchObject({ status: 0, stdout: "new device, old client" });

  const relay = await oldNode("--relay-open");
  const behind = await fleetNode({ via: [relay.volt], fleetKey: await fleet.key(), name: "gw2" });
  await behind.attached();
  await put(ownerThrough(relay.volt, behind), "note", "new device, old relay");
  expect(await cat(behind.client, "note")).toBe("new device, old relay");
});
