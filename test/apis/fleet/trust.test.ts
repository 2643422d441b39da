import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { join as joinPath } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { MembershipPublisher } from "../../../src/apis/fleet/controller/publisher.js";
import { OwnMembership } from "../../../src/apis/fleet/device/membership.js";
import { signMembership } from "../../../src/apis/fleet/signed-membership.js";
import {
  fingerprintOf,
  generateSigningKey,
  privateKeyPem,
  publicKeyPem,
  signText,
} from "../../../src/base/crypto/keys.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { privateKeyOf, throughRelays } from "../../../src/client/config.js";
import {
  AccountAPI,
  AliasType,
  FleetAPI,
  FleetDeviceAPI,
  join,
  LoginAPI,
  MembershipSchema,
  MeshAPI,
  RelayAPI,
  VoltAPI,
} from "../../../src/client/index.js";
import { readFleetKey } from "../../../src/client/invitation.js";
import { RelayClient } from "../../../src/client/relay-client.js";
import { decode } from "../../../src/rpc/codec.js";
import { refused, setParameters, setSession } from "../../support/calls.js";
import { asMember, cat, fleetNode, membershipOf, newFleet, put } from "../../support/fleets.js";
import { withToken } from "../../support/logins.js";
import { clientFor, code, guestOf, movableClock } from "../../support/nodes.js";
import { logged, meddler, nameOf } from "../../support/relays.js";

const keyOf = (node) => createPrivateKey(readFileSync(joinPath(node.dataDir, "node.key")));
const signerOf = (key) => ({ sign: (text) => signText(key, text) });

function spyOn(prototype, name) {
  const spy = vi.spyOn(prototype, name);
  onTestFinished(() => spy.mockRestore());
  return spy.mock;
}

/** Has the controller send a device whatever the test likes, as if something between them could. */
function injector() {
  const published = spyOn(MembershipPublisher.prototype, "publish");
  return async (fleet, device, membership) => {
    await fleet.settled();
    published.contexts.at(-1).followers.get(device.volt.id).call.post({ membership });
  };
}

test("a device refuses a membership that is replayed, altered, another's or signed by someone else", async () => {
  const [inject, accepted] = [injector(), spyOn(OwnMembership.prototype, "accept")];
  const fleet = await newFleet("relayed");
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  await put(device.client, "a", "text");
  const id = await fleet.allow("ops", "gateways");
  const there = await alice.on("gw1");
  const old = accepted.calls.at(-1)[1];
  await fleet.hq.api.deleteFleetRule({ id });
  const raised = { ...decode(MembershipSchema, old.membership), number: 1000n };
  const byController = signerOf(keyOf(fleet.hq));

  for (const [membership, cause] of [
    [old, "but this device has"],
    [{ ...signMembership(byController, raised), signature: old.signature }, "not signed by the fleet's controller"],
    [signMembership(byController, { ...raised, deviceId: fleet.relay.volt.id }), "another device's"],
    [signMembership(signerOf(keyOf(fleet.relay)), raised), "not signed by the fleet's controller"],
  ]) {
    const before = logged(device, cause);
    await inject(fleet, device, membership);
    await expect.poll(() => logged(device, cause)).toBe(before + 1);
    await expect.poll(async () => (await membershipOf(device)).connected).toBe(true);
    expect(await cat(there, "a")).toContain("session invalid");
    expect((await membershipOf(device)).rules).toEqual([]);
  }
  // So it is those checks that refuse them, and no mistake in how they are sent.
  await inject(fleet, device, signMembership(byController, raised));
  await expect.poll(async () => (await membershipOf(device)).rules).toHaveLength(1);
});

test("a relay that withholds a retirement gains only the rest of the membership's life, and status shows it", async () => {
  const [advance, hands] = [movableClock(), meddler()];
  const fleet = await newFleet("relayed", { limits: { fleetMembershipLifeMs: 40_000 } });
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  await put(device.client, "a", "text");
  await fleet.allow("ops", "gateways");
  const direct = clientFor({ ...(await alice.on("gw1")).config, volt: device.owner.volt });
  hands.toCaller = () => [];
  await fleet.hq.api.retireFleetMember({ member: "alice" });
  expect((await fleet.member("gw1")).behind).toEqual([expect.stringContaining("the latest membership")]);
  expect(await cat(direct, "a")).toBe("text");
  advance(41_000);
  expect(await cat(direct, "a")).toContain("expired");
});

test("a member cannot raise its own groups, run the fleet, or open a session as another", async () => {
  const fleet = await newFleet();
  const [device, target] = [await fleet.device("gw1"), await fleet.device("vault", ["vaults"])];
  const [alice, admin] = [await fleet.person("alice"), await fleet.person("root", ["admins"])];
  await fleet.allow("admins", "*");
  await fleet.allow("ops", "gateways");
  await fleet.settled();
  const [admins] = (await fleet.hq.client.service(VoltAPI).getIdentities({ name: "admins" })).identity;
  const alias = [{ aliasType: AliasType.group, alias: admins.resource.id }];
  for (const member of [alice, await asMember(device.owner).on("controller")]) {
    const api = member.service(FleetAPI);
    await refused(
      member.service(VoltAPI).saveIdentity({ identity: { resource: { id: member.identityId }, alias } }),
      "PermissionDenied",
    );
    await refused(api.updateFleetMember({ member: member.identityId, groups: ["admins"] }), "PermissionDenied");
    await refused(api.createFleetKey({ groups: ["admins"] }), "PermissionDenied");
    await refused(api.saveFleetRule({ rule: { group: "ops", on: "*", actions: ["read"] } }), "PermissionDenied");
    await refused(api.retireFleetMember({ member: "root" }), "PermissionDenied");
  }
  const openAs = (who, identityId, publicKey = publicKeyPem(privateKeyOf(who.config))) =>
    clientFor({ volt: target.volt, credential: { key: who.config.credential.key } })
      .service(FleetDeviceAPI)
      .openFleetSession({ identityId, publicKey });
  await refused(openAs(alice, alice.identityId), "PermissionDenied");
  await refused(openAs(alice, admin.identityId), "PermissionDenied");
  await refused(openAs(alice, admin.identityId, publicKeyPem(privateKeyOf(admin.config))), "Unauthenticated");
  await openAs(admin, admin.identityId);
  await refused(alice.service(FleetDeviceAPI).quitFleet({}), "PermissionDenied");

  const guest = asMember((await guestOf(fleet.hq.volt)).config);
  await refused(guest.on("gw1"), "PermissionDenied", "not a member");
  await refused(guest.service(FleetAPI).listFleetMembers({}), "PermissionDenied");
  const token = withToken(fleet.hq.volt, await admin.service(LoginAPI).createToken({}));
  await refused(token.service(FleetAPI).locateFleetDevices({ name: "gw1" }), "PermissionDenied", "a token");
});

test("a controller cannot become a device's owner, or one of its own guests", async () => {
  const [inject, accepted] = [injector(), spyOn(OwnMembership.prototype, "accept")];
  const fleet = await newFleet();
  const device = await fleet.device("gw1");
  const key = generateSigningKey();
  const ids = [device.client.identityId, (await guestOf(device.volt)).identityId, device.volt.id];
  const callers = ids.map((id) => ({ id, name: "thief", keys: { [fingerprintOf(key)]: 0n } }));
  const content = { ...decode(MembershipSchema, accepted.calls.at(-1)[1].membership), number: 1000n };
  await inject(
    fleet,
    device,
    signMembership(signerOf(keyOf(fleet.hq)), {
      ...content,
      $typeName: undefined,
      callers,
      retiredIds: ids.slice(0, 1),
    }),
  );
  await expect.poll(async () => (await membershipOf(device)).number).toBe(1000n);
  const thief = clientFor({ volt: device.volt, credential: { key: privateKeyPem(key) } }).service(FleetDeviceAPI);
  for (const identityId of ids)
    await refused(
      thief.openFleetSession({ identityId, publicKey: publicKeyPem(key) }),
      "PermissionDenied",
      "another key",
    );
});

test("a pass opens tunnels to one node on one relay, under its sponsor's quota, and while its sponsor may", async () => {
  const fleet = await newFleet("relayed");
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  const { volt } = await readFleetKey(await fleet.key()).open();
  const via = (node, relay) => clientFor({ ...node.owner, volt: throughRelays(node.volt, [relay]) });
  expect(await nameOf(via(fleet.hq, volt.relay))).toBe("hq");
  expect(await nameOf(via(device, volt.relay))).toContain("your pass is for another node");
  const widened = volt.relay.pass.replace(fleet.hq.volt.id, device.volt.id);
  expect(await nameOf(via(device, { ...volt.relay, pass: widened }))).toContain("not signed for this relay");

  const other = await fleetNode({ relay: "closed" });
  await join({ volt: other.volt, credential: { key: privateKeyPem(keyOf(fleet.hq)) } }, { code: code });
  expect(await nameOf(via(fleet.hq, { ...other.volt, pass: volt.relay.pass }))).toContain("not signed for this relay");
  const stranger = await fleetNode({ via: [{ ...volt.relay, pass: alice.config.volt.relay.pass }] });
  await expect.poll(() => logged(stranger, "your pass is for another node")).toBe(1);
  const holder = new RelayClient(volt.relay, {
    key: generateSigningKey(),
    name: "",
    limits: defaultLimits,
    now: Date.now,
  });
  onTestFinished(() => holder.close());
  await refused(holder.service(RelayAPI).getVoltEndpoint({}), "Unauthenticated");
  // Each sponsor has its own list.
  await (await guestOf(fleet.relay.volt)).service(MeshAPI).withdrawPasses({ ids: [alice.identityId] });
  await clientFor(alice.config).service(FleetAPI).listFleetMembers({});

  await setParameters(fleet.relay.client, { relayQuota: [{ identityDid: fleet.hq.volt.id, maxTunnels: 1 }] });
  expect(await nameOf(via(fleet.hq, volt.relay))).toContain("relay_quota allows 1");
  const [session] = (await fleet.relay.client.service(VoltAPI).getSessions({ identityDid: fleet.hq.volt.id })).session;
  await setSession(fleet.relay.client, { credential: { session_id: session.id } }, "REVOKED");
  await expect.poll(() => logged(device, "the fleet's controller has no session on this relay")).toBeGreaterThan(0);
});

test("a member that fills its identity's record is still retired, and ended on devices", async () => {
  const limits = { maxResourceBytes: 4000 };
  const fleet = await newFleet("direct", { limits });
  await fleet.device("gw1", undefined, { limits });
  const alice = await fleet.person("alice");
  await fleet.allow("ops", "gateways");
  const there = await alice.on("gw1");
  for (const client of [alice, there]) {
    const save = (resource) =>
      client.service(VoltAPI).saveIdentity({ identity: { resource: { id: alice.identityId, ...resource } } });
    await refused(save({ name: "gw1" }), "FailedPrecondition", "named by the fleet");
    let length = 0;
    for (let step = 2048; step >= 1; step /= 2)
      length += await save({ description: "x".repeat(length + step) }).then(
        () => step,
        () => 0,
      );
    expect(length).toBeGreaterThan(3000);
  }
  await fleet.hq.api.retireFleetMember({ member: "alice" });
  await fleet.settled();
  await refused(there.resources.get(there.homeId), "Unauthenticated");
});

test("a visitor has no home, keeps nothing that it made once the rule goes, and renames nothing under a rule", async () => {
  const fleet = await newFleet();
  const [device, alice] = [await fleet.device("gw1"), await fleet.person("alice")];
  for (const path of ["inbox/a", "private/b"]) await put(device.client, path, "text");
  await fleet.allow("ops", "gateways", { path: "other" });
  await fleet.allow("ops", "gateways", { path: "private", actions: ["write"] });
  const id = await fleet.allow("ops", "gateways", { path: "inbox", actions: ["read", "create"] });
  const there = await alice.on("gw1");
  await refused(put(there, `${alice.identityId}/file`, "x"), "PermissionDenied");
  const rename = { resource: { id: await there.resources.idOf("private"), name: "other" } };
  await refused(there.service(VoltAPI).saveResource(rename), "PermissionDenied", "a fleet rule would then cover");
  for (const text of ["first", "second"]) await put(there, "inbox/mine", text);
  const mine = await there.resources.idOf("inbox/mine");
  expect(await cat(there, mine)).toBe("second");
  await fleet.hq.api.deleteFleetRule({ id });
  await fleet.settled();
  expect(await cat(there, mine)).toContain("you lack");
});

test("a device that is revoked on the controller gets no callers, and one that quits keeps no spare key", async () => {
  const fleet = await newFleet();
  const [revoked, quitting, alice] = [
    await fleet.device("gw1"),
    await fleet.device("gw2"),
    await fleet.person("alice"),
  ];
  await fleet.allow("ops", "gateways");
  await fleet.hq.client.service(AccountAPI).barLogins({ identityDid: revoked.volt.id, barred: true });
  await refused(alice.on("gw1"), "PermissionDenied", "revoked on the controller");

  const spare = generateSigningKey();
  const asDevice = clientFor(
    (await join({ volt: fleet.hq.volt, credential: { key: privateKeyPem(keyOf(quitting)) } })).config,
  );
  await asDevice
    .service(VoltAPI)
    .saveIdentity({ identity: { resource: { id: quitting.volt.id }, alias: [{ publicKey: publicKeyPem(spare) }] } });
  await quitting.api.leaveFleet({});
  const credential = { key: privateKeyPem(spare), identity_did: quitting.volt.id };
  expect((await join({ volt: fleet.hq.volt, credential })).approved).toBe(false);
});
