import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { configForNode, FleetDeviceAPI, SecretAPI, VoltAPI } from "../../../src/client/index.js";
import { all, create, MiB, refused } from "../../support/calls.js";
import { folderWith, link, sha256, sourceOf } from "../../support/files.js";
import { cat, newFleet, put, restarted, secretIn, untilState } from "../../support/fleets.js";
import { clientFor, ways } from "../../support/nodes.js";
import { messagesOf, produce, storedWire, textOf, upTo } from "../../support/wires.js";

const gone = expect.stringContaining("there is no");
const order = (fleet, kind, path, more) => fleet.hq.api.saveFleetOrder({ kind, path, groups: ["gateways"], ...more });
const remove = async (client, path) =>
  client.service(VoltAPI).deleteResource({ resourceId: await client.resources.idOf(path), recursive: true });

describe.each(ways)("%s", (way) => {
  test("a push reaches a device that is there, one that was away and one that joins later, and no other", async () => {
    const fleet = await newFleet(way);
    const hq = fleet.hq.client;
    const [here, away, other] = [
      await fleet.device("gw1"),
      await fleet.device("gw2"),
      await fleet.device("cam", ["cameras"]),
    ];
    for (const path of ["a", "sub/b", "empty", "becomes-folder"])
      await put(hq, `etc/app/${path}`, path === "empty" ? "" : "1");
    await hq.secrets.put("etc/app/db/password", "one");
    await put(here.client, "etc/app/own", "mine");
    await order(fleet, "push", "etc/app");
    await fleet.settled();
    await away.close();

    await put(hq, "etc/app/a", "2");
    for (const path of ["sub", "becomes-folder"]) await remove(hq, `etc/app/${path}`);
    await put(hq, "etc/app/becomes-folder/c", "3");
    await hq.secrets.put("etc/app/db/password", "two");
    await expect
      .poll(fleet.behind)
      .toEqual([
        expect.stringContaining("gw2: the latest membership: offline since"),
        expect.stringMatching(/^gw2: push etc.app: it has version 1 and not \d+, offline since/),
      ]);
    const devices = [here, await restarted(away), await fleet.device("gw3")];
    await fleet.settled();
    for (const { client } of devices) {
      const texts = await Promise.all(
        ["a", "sub", "empty", "becomes-folder/c"].map((path) => cat(client, `etc/app/${path}`)),
      );
      expect([...texts, await secretIn(client, "etc/app/db/password")]).toEqual(["2", gone, "", "3", "two"]);
    }
    expect(await cat(here.client, "etc/app/own")).toBe("mine");
    expect(await cat(other.client, "etc/app/a")).toEqual(gone);
    const asCamera = clientFor(await configForNode(other.owner, "controller")).service(FleetDeviceAPI);
    await refused(all(asCamera.fetchPush({ path: "etc/app", entryPath: "db/password" })), "PermissionDenied");

    await put(here.client, "etc/app/a", "changed here");
    await expect.poll(() => cat(here.client, "etc/app/a")).toBe("2");

    expect((await fleet.hq.api.retireFleetMember({ member: "gw1" })).secrets).toEqual(["etc/app/db/password"]);
    await hq.secrets.put("etc/app/db/password", "three");
    await fleet.settled();
    await expect.poll(() => secretIn(here.client, "etc/app/db/password")).toBeUndefined();
    expect(await secretIn(devices[2].client, "etc/app/db/password")).toBe("three");
    await order(fleet, "push", "etc/app", { stop: true });
    await expect.poll(() => secretIn(devices[2].client, "etc/app/db/password")).toBeUndefined();
    expect(await cat(devices[2].client, "etc/app/a")).toBe("2");
  });

  test("a collection brings each message once, under its device's name, through outages and a change of groups", async () => {
    const fleet = await newFleet(way);
    const [first, second] = [await fleet.device("gw1"), await fleet.device("gw2")];
    const early = await storedWire(first.client, {}, { name: "readings" });
    await produce(first.client, early, upTo(3));
    await order(fleet, "collect", "readings");
    await fleet.settled();
    const late = await storedWire(second.client, {}, { name: "readings" });
    await produce(second.client, late, upTo(2));
    await fleet.settled();

    await fleet.hq.close();
    await produce(first.client, early, upTo(3, 3));
    await expect.poll(async () => (await first.api.getFleetStatus({})).membership.progress[0].queued).toBe(3n);
    fleet.hq = await restarted(fleet.hq);
    for (const group of ["spare", "gateways"]) {
      await fleet.hq.api.updateFleetMember({ member: "gw1", groups: [group] });
      await fleet.settled();
      await produce(first.client, early, [group]);
    }
    await fleet.settled();

    const wireId = await fleet.hq.client.resources.idOf("readings");
    const asSecond = clientFor(await configForNode(second.owner, "controller"));
    await produce(asSecond, wireId, ["forged"], { name: "gw1" });
    await refused(messagesOf(asSecond, wireId), "PermissionDenied");
    await fleet.hq.api.retireFleetMember({ member: "gw2" });
    await untilState(second, "retired");
    await produce(second.client, late, ["after"]);
    const messages = await messagesOf(fleet.hq.client, wireId);
    const from = (name) => messages.filter(({ producerName }) => producerName === name).map(textOf);
    expect(from("gw1")).toEqual([...upTo(6).map(String), "spare", "gateways"]);
    expect(from("gw2")).toEqual(["0", "1", "forged"]);
    expect(messages).toHaveLength(11);
  });
});

test.for([false, true])("files land whole on a linked disk (mirror: %s), and secrets never do", async (mirror) => {
  const fleet = await newFleet();
  const [device, disk] = [await fleet.device("gw1"), folderWith({ own: "mine" })];
  await link(device.client, disk, { name: "config", mirror });
  const versions = upTo(3).map(() => randomBytes(3 * MiB));
  const send = async (bytes) =>
    fleet.hq.client.files.send(await fleet.hq.client.resources.locate("config/bin/tool"), sourceOf(bytes), {
      mode: 0o750,
    });
  await send(versions[0]);
  await fleet.hq.client.secrets.put("config/token", "s3cret");
  await order(fleet, "push", "config");
  await fleet.settled();
  const seen = new Set();
  const reader = setInterval(() => seen.add(sha256(readFileSync(join(disk, "bin/tool")))), 2);
  try {
    for (const version of versions.slice(1)) await send(version).then(fleet.settled);
  } finally {
    clearInterval(reader);
  }
  expect(versions.map(sha256)).toEqual(expect.arrayContaining([...seen]));
  expect(sha256(readFileSync(join(disk, "bin/tool")))).toBe(sha256(versions[2]));
  expect(statSync(join(disk, "bin/tool")).mode & 0o777).toBe(0o750);
  expect(readdirSync(disk).sort()).toEqual(["bin", "own"]);
  expect(await secretIn(device.client, "config.secrets/token")).toBe("s3cret");
});

test("a folder that has gone or is unmounted deletes nothing, and status says why each one is behind", async () => {
  const fleet = await newFleet();
  const [device, blocked, disk] = [
    await fleet.device("gw1"),
    await fleet.device("gw2"),
    folderWith({ a: "1", b: "2" }),
  ];
  await link(fleet.hq.client, disk, { name: "config" });
  await put(blocked.client, "config/a/own", "mine");
  await create(blocked.client, "live", { kind: ["volt:wire"] });
  await order(fleet, "push", "config");
  await order(fleet, "collect", "live");
  await expect
    .poll(fleet.behind)
    .toEqual([
      expect.stringMatching(/^gw2: push config: .*"a": the device has something else there/),
      expect.stringContaining("gw2: collect live: the wire is not persistent"),
    ]);
  expect(await cat(blocked.client, "config/b")).toBe("2");
  for (const name of ["a", "b"]) rmSync(join(disk, name));
  expect((await fleet.status()).orders[0].error).toContain("is its disk mounted?");
  await remove(fleet.hq.client, "config");
  expect((await fleet.status()).orders[0].error).toContain("there is no");
  expect(await cat(device.client, "config/a")).toBe("1");

  await refused(order(fleet, "push", "missing"), "NotFound");
  await refused(order(fleet, "push", ""), "InvalidArgument", "inside the home");
  await put(fleet.hq.client, "file", "x");
  await refused(order(fleet, "push", "file"), "FailedPrecondition", "not a folder");
  await refused(order(fleet, "collect", "file"), "FailedPrecondition", "not a wire");
  await refused(order(fleet, "collect", "other", { stop: true }), "NotFound");
});

test("a retirement also lists and stops a secret distribution to the device", async () => {
  const fleet = await newFleet();
  const device = await fleet.device("gw1");
  const { resourceId } = await fleet.hq.client.secrets.put("keys/api", "x");
  const api = fleet.hq.client.service(SecretAPI);
  await api.createDistribution({ resourceId, voltJson: JSON.stringify(device.volt) });
  expect((await fleet.hq.api.retireFleetMember({ member: "gw1" })).secrets).toEqual(["keys/api"]);
  await expect.poll(async () => (await api.listDistributions({})).distributions[0].lastError).toContain("revoked");
});

test("a push's list brings the small files that the device lacks, and no others", async () => {
  const fleet = await newFleet();
  const hq = fleet.hq.client;
  const api = clientFor(await configForNode((await fleet.device("gw1")).owner, "controller")).service(FleetDeviceAPI);
  const list = (appliedContent) => all(api.listPush({ path: "etc", appliedContent }));
  const sent = async (applied) => Buffer.concat((await list(applied)).map(({ block }) => block)).toString();
  for (const [name, content] of Object.entries({ a: "A", same: "A", b: "B", large: randomBytes(MiB) }))
    await put(hq, `etc/${name}`, content);
  await hq.secrets.put("etc/secret", "S");
  const { content } = (await order(fleet, "push", "etc")).order;
  expect([await sent(""), await sent(content), await sent(undefined)]).toEqual(["AB", "", ""]);
  await put(hq, "etc/b", "C");
  await fleet.settled();
  expect([await sent(content), await sent("unknown")]).toEqual(["C", ""]);
});
