import { join as joinPath } from "node:path";
import { describe, expect, test } from "vitest";
import {
  AccountAPI,
  AdminAPI,
  FleetAPI,
  LoginAPI,
  login,
  MeshAPI,
  openInvitation,
  SessionStatus,
  VoltAPI,
} from "../../../src/client/index.js";
import { all, createGroup, refused, setMember, setSession, share } from "../../support/calls.js";
import { asMember, cat, newFleet, put, restarted, untilState } from "../../support/fleets.js";
import { byPassword, password, withToken } from "../../support/logins.js";
import { clientFor, guestOf, movableClock, tempDir, ways } from "../../support/nodes.js";
import { statusOf } from "../../support/relays.js";

const hidden = expect.stringMatching(/^failed: .*(not shared with you|you lack)/);

/** A download that stays open, as a promise of why it ended. */
async function following(client, path) {
  const blocks = client.files.download(await client.resources.locate(path), { follow: true })[Symbol.asyncIterator]();
  await blocks.next();
  return { ended: blocks.next().catch(({ message }) => message) };
}

describe.each(ways)("%s", (way) => {
  test("one rule covers present and future devices, only in its path, and ends open calls when it goes", async () => {
    const fleet = await newFleet(way);
    const [first, other, alice] = [
      await fleet.device("gw1"),
      await fleet.device("cam", ["cameras"]),
      await fleet.person("alice"),
    ];
    await refused(alice.on("gw1"), "PermissionDenied", "no fleet rule lets you reach gw1");
    await refused(asMember(fleet.hq.owner).on("gw1"), "PermissionDenied", "fleet allow owner --on gateways");
    const id = await fleet.allow("ops", "gateways", { path: "var/logs" });
    const later = await fleet.device("gw2");
    for (const { client } of [first, later, other])
      for (const path of ["var/logs/today", "var/private", "logs/today"]) await put(client, path, path);

    for (const name of ["gw1", "GW2"]) {
      const there = await alice.on(name);
      expect(await cat(there, "var/logs/today")).toBe("var/logs/today");
      expect([await cat(there, "var/private"), await cat(there, "logs/today")]).toEqual([hidden, hidden]);
      expect((await there.resources.children(there.homeId)).map((each) => each.name)).toEqual(["var"]);
      await refused(put(there, "var/logs/new", "x"), "PermissionDenied");
    }
    await refused(alice.on("cam"), "PermissionDenied");
    expect((await alice.service(FleetAPI).listFleetMembers({})).members.map(({ name }) => name)).toEqual([
      "alice",
      "gw1",
      "gw2",
    ]);

    const admin = first.client.service(AdminAPI);
    const question = {
      subject: alice.identityId,
      access: "read",
      resourceId: await first.client.resources.idOf("var/logs"),
    };
    expect(await admin.explainAccess(question)).toMatchObject({
      permitted: true,
      reason: expect.stringContaining(`alice has the fleet rule ${id}`),
    });
    expect(await all(admin.readAudit({ actor: alice.identityId, event: "join" }))).toMatchObject([
      { actorName: "alice" },
    ]);
    const there = await alice.on("gw1");
    const rename = { identity: { resource: { id: alice.identityId, name: "bob" } } };
    await refused(there.service(VoltAPI).saveIdentity(rename), "FailedPrecondition", "named by the fleet");

    const { ended } = await following(there, "var/logs/today");
    await fleet.hq.api.deleteFleetRule({ id });
    expect(await ended).toMatch(/session invalid|you lack/);
  });

  test("someone who logs in is let in by their groups, until they log out", async () => {
    const fleet = await newFleet(way);
    const device = await fleet.device("gw1");
    await put(device.client, "a", "text");
    await fleet.allow("ops", "gateways");
    const { volt, code } = await openInvitation(
      (await fleet.hq.api.createFleetInvitation({ groups: ["ops"], forLogin: true })).text,
    );
    expect(code).toBe("");
    const [ops] = (await fleet.hq.client.service(VoltAPI).getIdentities({ name: "ops" })).identity;
    await fleet.hq.client.service(AccountAPI).createUser({ username: "bob", password, groups: [ops.resource.id] });
    const bob = asMember(await login({ volt }, { proof: () => byPassword("bob").proof }));
    const there = await bob.on("gw1");
    expect(await cat(there, "a")).toBe("text");
    expect(await fleet.member("bob")).toMatchObject({ kind: "person", groups: ["ops"] });
    await bob.service(LoginAPI).logout({});
    await expect.poll(() => cat(there, "a")).toContain("session invalid");
  });

  test("retiring a person or a device ends its calls, its tokens and its use of the relay", async () => {
    const fleet = await newFleet(way);
    const [first, second, alice] = [await fleet.device("gw1"), await fleet.device("gw2"), await fleet.person("alice")];
    await put(first.client, "a", "text");
    await fleet.allow("ops", "gateways");
    await fleet.allow("gateways", "gateways");
    const relayed = async (member) => {
      const { config } = await member.on("gw1");
      return clientFor({ ...config, volt: { ...config.volt, direct_first: false } });
    };
    for (const [name, member] of [
      ["alice", alice],
      ["gw2", asMember(second.owner)],
    ]) {
      const there = await relayed(member);
      const token = withToken(first.owner.volt, await there.service(LoginAPI).createToken({}));
      const { ended } = await following(there, "a");
      await fleet.hq.api.retireFleetMember({ member: name });
      expect(await ended).toMatch(/session invalid|withdrawn/);
      expect(await cat(there, "a")).toContain("has withdrawn your pass");
      await fleet.settled();
      await refused(token.resources.get("/"), "Unauthenticated");
      expect(await cat(clientFor({ ...there.config, volt: first.owner.volt }), "a")).toContain("session invalid");
    }
    await untilState(second, "retired");
    const attached = (await statusOf(fleet.relay ?? fleet.hq)).nodes.map(({ endpoint }) => endpoint.id);
    expect(attached).toContain(first.volt.id);
    expect(attached).not.toContain(second.volt.id);
    await refused(fleet.hq.api.updateFleetMember({ member: "gw2", groups: ["x"] }), "FailedPrecondition");
  });

  test("with the controller away, devices follow their last rules, and a returning one learns of a retirement", async () => {
    const fleet = await newFleet(way);
    const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
    await fleet.device("gw2");
    await put(device.client, "a", "text");
    await fleet.allow("ops", "gateways");
    const cache = { cacheFile: joinPath(tempDir(), "cache.json") };
    await alice.on("gw2", cache);
    await fleet.settled();
    await fleet.hq.close();
    const again = await restarted(device);
    if (fleet.relay) await again.attached();
    const { config } = await alice.on("gw1", cache);
    expect(await cat(clientFor(config), "a")).toBe("text");
    await refused(alice.on("gw1"), "Unavailable", "controller cannot be asked");

    await again.close();
    fleet.hq = await restarted(fleet.hq);
    await expect.poll(async () => (await fleet.member("gw2")).online).toBe(true);
    const { warnings } = await fleet.hq.api.retireFleetMember({ member: "alice" });
    expect(warnings).toEqual([expect.stringContaining("when they return: gw1")]);
    const back = await restarted(again);
    await fleet.settled();
    expect(await cat(clientFor({ ...config, volt: back.owner.volt }), "a")).toContain("session invalid");
  });
});

test("a membership is renewed unaided, and without the controller its rules end with it", async () => {
  const advance = movableClock();
  const fleet = await newFleet("direct", { limits: { fleetMembershipLifeMs: 40_000, recheckMs: 50 } });
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  await put(device.client, "a", "text");
  await fleet.allow("ops", "gateways");
  const there = await alice.on("gw1");
  for (let step = 0; step < 3; step++) {
    advance(20_000);
    await expect
      .poll(async () => Number((await device.api.getFleetStatus({})).membership.expires))
      .toBeGreaterThan(Date.now() + 30_000);
  }
  expect(await cat(there, "a")).toBe("text");
  await fleet.hq.close();
  advance(41_000);
  expect(await cat(there, "a")).toContain("expired");
  await untilState(device, "expired");
  fleet.hq = await restarted(fleet.hq);
  await expect.poll(() => cat(there, "a")).toBe("text");
});

test("a device's deny, custom policy and revocation win over the fleet, even before a first visit", async () => {
  const fleet = await newFleet();
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  for (const path of ["a", "b", "c"]) await put(device.client, path, path);
  await fleet.allow("ops", "gateways", { actions: ["write", "create"] });
  await fleet.settled();
  await share(device.client, await device.client.resources.idOf("a"), alice, "read", { deny: true });
  const customPolicy = 'forbid (principal, action, resource) when { resource.name == "b" };';
  await device.client.service(VoltAPI).setPolicy({ customPolicy });
  const there = await alice.on("gw1");
  expect([await cat(there, "a"), await cat(there, "b"), await cat(there, "c")]).toEqual([hidden, hidden, "c"]);
  await put(there, "new/d", "d");
  expect(await cat(device.client, "new/d")).toBe("d");
  await setSession(device.client, there, "REVOKED");
  await fleet.allow("ops", "*");
  await refused(alice.on("gw1"), "PermissionDenied", "owner has revoked you");
});

test("devices cannot read each other until a rule says so, and then an owner acts as its device", async () => {
  const fleet = await newFleet();
  const [first, second] = [await fleet.device("gw1"), await fleet.device("hub", ["hubs"])];
  await put(first.client, "a", "text");
  const owner = asMember(second.owner);
  await refused(owner.on("gw1"), "PermissionDenied", "no fleet rule");
  await refused(asMember((await guestOf(second.volt)).config).on("gw1"), "PermissionDenied", "owner");
  await fleet.allow("hubs", "gateways");
  const there = await owner.on("gw1");
  expect([there.identityId, await cat(there, "a")]).toEqual([second.volt.id, "text"]);
  await refused(asMember(first.owner).on("hub"), "PermissionDenied");
  const atHq = await owner.on("controller");
  expect((await atHq.service(VoltAPI).getSessions({ status: SessionStatus.LIVE })).session[0].identityDid).toBe(
    second.volt.id,
  );
});

test("changes of groups take effect, by the fleet's call or the controller's own, and privileges only by name", async () => {
  const fleet = await newFleet();
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice", ["interns"])];
  await put(device.client, "a", "text");
  const staff = await createGroup(fleet.hq.client, "staff");
  await fleet.allow("staff", "gateways");
  await setMember(fleet.hq.client, staff, alice);
  const there = await alice.on("gw1");
  expect(await cat(there, "a")).toBe("text");
  await refused(there.service(MeshAPI).getStatus({}), "PermissionDenied");
  await fleet.allow("staff", "gateways", { actions: ["api-call"], privilege: "volt:get-status" });
  await fleet.settled();
  expect((await there.service(MeshAPI).getStatus({})).name).toBe("gw1");
  await refused(all(there.service(AdminAPI).readAudit({})), "PermissionDenied");
  await fleet.hq.api.updateFleetMember({ member: "gw1", groups: ["spare"], labels: { a: "1" }, name: "spare1" });
  await expect.poll(() => cat(there, "a")).toContain("session invalid");
  expect(await fleet.member("spare1")).toMatchObject({ groups: ["spare"], labels: { a: "1" } });

  for (const [rule, cause] of [
    [{ actions: ["sign"] }, "cannot give"],
    [{ actions: ["api-call"] }, "the privilege"],
    [{ privilege: "all" }, "needs the action"],
    [{ path: "../x" }, '".."'],
    [{ path: "/etc" }, "from the owner's home"],
    [{ actions: ["reed"] }, "must be one of"],
  ])
    await refused(fleet.allow("staff", "gateways", rule), "InvalidArgument", cause);
});
