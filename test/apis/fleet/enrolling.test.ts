import { describe, expect, test } from "vitest";
import { FleetAPI, VoltAPI } from "../../../src/client/index.js";
import { readFleetKey } from "../../../src/client/invitation.js";
import { checkFolder, startNode } from "../../../src/server/index.js";
import { refused } from "../../support/calls.js";
import { asMember, cat, fleetNode, membershipOf, newFleet, put, restarted, untilState } from "../../support/fleets.js";
import { recordsIn } from "../../support/folders.js";
import { ask } from "../../support/http.js";
import { movableClock, tempDir, ways } from "../../support/nodes.js";
import { statusOf } from "../../support/relays.js";

const lastErrorOf = (device) => expect.poll(async () => (await membershipOf(device)).lastError);

describe.each(ways)("%s", (way) => {
  test("one key enrols devices with its groups and labels, is harmless at later starts, and is not kept", async () => {
    const fleet = await newFleet(way);
    const fleetKey = await fleet.key(["gateways", "north"], { uses: 2, labels: { site: "a b" } });
    const first = await fleet.device("gw1", [], { fleetKey });
    await fleet.device("gw2", [], { fleetKey });
    const again = await restarted(first);
    await expect.poll(async () => (await membershipOf(again)).connected).toBe(true);
    expect(await fleet.members()).toMatchObject(
      ["gw1", "gw2"].map((name) => ({ name, online: true, groups: ["gateways", "north"], labels: { site: "a b" } })),
    );
    expect((await fleet.hq.api.listFleetKeys({})).keys).toMatchObject([{ uses: 2, used: 2 }]);
    const { identity } = await fleet.hq.client.service(VoltAPI).getIdentities({ name: "gw1" });
    expect(identity.map(({ resource }) => resource.id)).toEqual([first.volt.id]);
    if (fleet.relay) expect((await fleet.relay.client.service(VoltAPI).getSessions({})).session).toHaveLength(2);

    const third = await fleetNode({ name: "gw3", fleetKey });
    await untilState(third, "refused");
    await lastErrorOf(third).toContain("used up");
    const { code } = await readFleetKey(fleetKey).open();
    for (const node of [again, third, fleet.hq]) {
      await node.close();
      expect(JSON.stringify([node.logs, [...(await recordsIn(node.dataDir))].map(String)])).not.toContain(code);
      expect((await checkFolder(node.dataDir)).faults).toEqual([]);
    }
    await untilState(await restarted(third, { fleetKey: undefined }), "refused");
  });

  test("a device waits for a controller that is away, also across its own restart", async () => {
    const fleet = await newFleet(way);
    const key = await fleet.key();
    await fleet.hq.close();
    const device = await fleetNode();
    await device.api.joinFleet({ key, name: "late" });
    await lastErrorOf(device).toMatch(/cannot reach|not attached/);
    const again = await restarted(device);
    fleet.hq = await restarted(fleet.hq);
    await untilState(again, "member");
    expect(await fleet.member("late")).toMatchObject({ online: true, version: expect.stringMatching(/^\d/) });
  });

  test("a revoked or an expired key enrols nobody", async () => {
    const advance = movableClock();
    const fleet = await newFleet(way);
    const [revoked, expired] = [await fleet.hq.api.createFleetKey({}), await fleet.key([], { ttlSeconds: 20 })];
    await fleet.hq.api.revokeFleetKey({ id: revoked.key.id });
    await fleet.status();
    advance(21_000);
    await lastErrorOf(await fleetNode({ name: "a", fleetKey: revoked.text })).toContain("revoked");
    await lastErrorOf(await fleetNode({ name: "b", fleetKey: expired })).toContain("expired");
    expect(await fleet.members()).toEqual([]);
  });

  test("leaving undoes it, and the device can enrol again", async () => {
    const fleet = await newFleet(way);
    const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
    await put(device.client, "a", "text");
    await fleet.allow("ops", "gateways");
    const there = await alice.on("gw1");
    const direct = asMember({ ...there.config, volt: device.owner.volt });
    expect(await cat(direct, "a")).toBe("text");
    await refused(direct.service(FleetAPI).leaveFleet({}), "PermissionDenied", "owner");

    expect(await device.api.leaveFleet({})).toMatchObject({ controllerError: "" });
    expect(await cat(direct, "a")).toContain("session invalid");
    expect(await membershipOf(device)).toBeUndefined();
    expect((await statusOf(device)).uplinks).toEqual([]);
    await refused(alice.on("gw1"), "FailedPrecondition", "has left the fleet");

    await device.api.joinFleet({ key: await fleet.key() });
    await untilState(device, "member");
    await device.attached();
    expect(await cat(await alice.on("gw1"), "a")).toBe("text");
  });
});

test("a name that is taken, in any case, waits until it is free, and uses no key meanwhile", async () => {
  const fleet = await newFleet();
  const old = await fleet.device("gw1");
  const replacement = await fleetNode({ name: "GW1", fleetKey: await fleet.key() });
  await lastErrorOf(replacement).toContain('the name "GW1" is taken');
  expect((await fleet.person("gw1")).identityId).toBe((await fleet.member("gw1-2")).id);
  await fleet.hq.api.retireFleetMember({ member: "gw1" });
  await untilState(replacement, "member");
  await untilState(old, "retired");
  expect((await fleet.members()).map(({ name, state }) => `${name} ${state}`).sort()).toEqual([
    "GW1 active",
    "gw1 retired",
    "gw1-2 active",
  ]);
  await refused(old.api.joinFleet({ key: await fleet.key() }), "PermissionDenied", "retired");
});

test("a damaged key, an invitation, its own key and another fleet's are refused, and not shown", async () => {
  const [fleet, other] = [await newFleet(), await newFleet()];
  const key = await fleet.key();
  const { text: invitation } = await fleet.hq.api.createFleetInvitation({ groups: ["ops"] });
  for (const [fleetKey, cause] of [
    [key.slice(0, -20), "cut short"],
    [key.slice(11), 'must begin with "volt-fleet:"'],
    [invitation, "is an invitation for a person"],
  ]) {
    const { message } = await refused(startNode({ dataDir: tempDir(), fleetKey }), "InvalidArgument", cause);
    expect(message).not.toContain("eyJ");
  }
  await refused(fleet.hq.api.joinFleet({ key }), "InvalidArgument", "this node");
  const device = await other.device("gw1");
  await refused(device.api.joinFleet({ key }), "FailedPrecondition", "another fleet");
  await refused(fleet.hq.api.createFleet({}), "AlreadyExists");
});

test("an offline device stays in the list and in /metrics, and its name says when it was last seen", async () => {
  const fleet = await newFleet();
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  await fleet.allow("ops", "*");
  await fleet.device("gw2");
  await device.close();
  await expect.poll(async () => (await fleet.member("gw1")).online).toBe(false);
  const { lastSeen } = await fleet.member("gw1");
  fleet.hq = await restarted(fleet.hq);
  await refused(
    alice.on("gw1"),
    "Unavailable",
    `gw1 is offline; it was last seen at ${new Date(Number(lastSeen)).toISOString()}`,
  );
  await refused(alice.on("gw9"), "NotFound", 'no member named "gw9"');
  const online = async () =>
    (await ask(fleet.hq.volt.http_address, "/metrics")).text.match(/(?<=device_online\{device=).*/g);
  await expect.poll(online).toEqual([expect.stringMatching(/^"gw1".* 0$/), expect.stringMatching(/^"gw2".* 1$/)]);
  await fleet.hq.api.retireFleetMember({ member: "gw1" });
  expect(await online()).toHaveLength(1);
});
