// Who may use a relay, how much of it, and what it tells of its nodes.
import { randomBytes } from "node:crypto";
import { expect, onTestFinished, test, vi } from "vitest";
import { defaultLimits } from "../../src/base/limits.js";
import { join, openInvitation, RelayAPI, SessionStatus, VoltAPI } from "../../src/client/index.js";
import { contactOf, relayInvitedTo } from "../../src/client/invitation.js";
import { RelayQuotas } from "../../src/relay/hub/quotas.js";
import { all, contentOf, createFile, createWire, MiB, refused, setParameters } from "../support/calls.js";
import { clientFor, code, guestOf, newNode, reach, through } from "../support/nodes.js";
import { officialClient } from "../support/official.js";
import { rawClient } from "../support/raw.js";
import {
  addRelay,
  attachedNode,
  invitationTo,
  logged,
  nameOf,
  ownerThrough,
  quickRedial,
  statusOf,
} from "../support/relays.js";

async function decide(relay, name, status) {
  const api = clientFor(relay.owner).service(VoltAPI);
  const { id } = (await api.getSessions({})).session.find(({ identityName }) => identityName === name);
  await api.saveSession({ session: { id, status: SessionStatus[status] } });
}

test("a node and its guest enrol by invitations, each of which works once", async () => {
  const relay = await newNode({ relay: "closed" });
  const invitation = await invitationTo(relay);
  let node = await attachedNode([invitation], { name: "home" });
  const late = await newNode({ via: [invitation] });
  await expect.poll(() => logged(late, "not attached")).toBe(1);

  const forGuest = await contactOf(relayInvitedTo(await invitationTo(relay)));
  const { volt, code: exchangeToken } = await openInvitation(
    await invitationTo(node, { ...node.volt, relay: forGuest }),
  );
  const { config } = await join({ volt }, { exchangeToken });
  expect(config.volt.relay.exchange_token).toBeUndefined();
  await createWire(clientFor(config));

  // The spent invitation does no harm where it stays, in a service's flags.
  await node.close();
  node = await attachedNode([invitation], { dataDir: node.dataDir });
  await createWire(clientFor(config));
  expect((await statusOf(relay)).nodes.map(({ endpoint }) => endpoint.displayName)).toEqual(["home"]);
  expect(JSON.stringify([relay.logs, node.logs, late.logs])).not.toContain(relayInvitedTo(invitation).exchange_token);
});

test("a node and a caller enrol by approval, and a revocation ends their use of the relay", async () => {
  const relay = await newNode({ relay: "closed" });
  const node = await newNode({ name: "home", via: [relay.volt], limits: quickRedial });
  await expect.poll(() => logged(node, "voltmesh approve")).toBe(1);
  await decide(relay, "home", "LIVE");
  await node.attached();

  const caller = clientFor({ ...node.owner, client_name: "laptop", volt: through(relay.volt, node.volt) });
  await refused(caller.resources.get("/"), "PermissionDenied", "voltmesh approve");
  await decide(relay, "laptop", "LIVE");
  const subscription = await caller.wires.subscribe(await createWire(caller));
  await decide(relay, "laptop", "REVOKED");
  await refused(all(subscription), "Unavailable", "revoked");
  await refused(caller.resources.get("/"), "PermissionDenied", "only its owner can approve it again");

  await decide(relay, "home", "REVOKED");
  await expect.poll(async () => (await statusOf(relay)).nodes).toEqual([]);
  await expect.poll(() => logged(node, "only its owner can approve it again")).toBe(1);
});

test("network rules apply at once, to nodes and callers, and a deny beats an allow", async () => {
  const { relay, node, owner } = await reach("relayed", { name: "home", limits: quickRedial });
  const boss = clientFor(relay.owner);
  for (const [rules, broken] of [
    [{ relayAllow: ["10.0.0.0/8", "::1"], relayDeny: [] }, "relay_allow"],
    [{ relayAllow: ["127.0.0.0/8"], relayDeny: ["127.0.0.1"] }, "relay_deny"],
  ]) {
    const subscription = await owner.wires.subscribe(await createWire(owner));
    await setParameters(boss, rules);
    await refused(all(subscription), "Unavailable");
    await refused(owner.resources.get("/"), "PermissionDenied", `does not serve 127.0.0.1 (${broken})`);
    await expect.poll(() => logged(node, broken)).toBeGreaterThan(0);
    // The owner is not locked out by them.
    await setParameters(boss, { relayAllow: ["127.0.0.0/8"], relayDeny: ["127.1.0.0/16"] });
    await expect.poll(() => nameOf(owner)).toBe("home");
  }
  for (const bad of ["10.0.0.0/33", "example.com", "10.0.0", ""])
    await refused(setParameters(boss, { relayDeny: [bad] }), "InvalidArgument", "relay_deny");
});

test("an identity is held to its number of tunnels, and the others are not", async () => {
  const relay = await newNode({ relay: "closed" });
  const invited = { ...relay.volt, challenge_code: code };
  const node = await attachedNode([invited], { name: "home" });
  const boss = clientFor(relay.owner);
  await setParameters(boss, { relayQuota: [{ maxTunnels: 2 }] });
  const clients = [1, 2, 3].map(() => ownerThrough(invited, node));
  for (const client of clients.slice(0, 2)) expect(await nameOf(client)).toBe("home");
  await refused(clients[2].resources.get("/"), "ResourceExhausted", "you have too many tunnels on this relay");
  await createWire(await guestOf(through(invited, node.volt)));
  clients[0].close();
  await expect.poll(() => nameOf(clients[2])).toBe("home");

  await setParameters(boss, { relayQuota: [{ identityDid: node.volt.id, maxTunnels: 3 }] });
  await refused(ownerThrough(invited, node).resources.get("/"), "ResourceExhausted", "the target has too many");
});

test("an identity's tunnels share its bandwidth, and another's do not wait for them", async () => {
  const relay = await newNode({ relay: "closed" });
  const invited = { ...relay.volt, challenge_code: code };
  const node = await attachedNode([invited]);
  const [slow, quick] = [ownerThrough(invited, node), await guestOf(through(invited, node.volt))];
  const content = randomBytes(2 * MiB);
  const [slowFile, quickFile] = [await createFile(slow, "file", content), await createFile(quick, "file", content)];
  const boss = clientFor(relay.owner);
  const { identityDid } = (await boss.service(VoltAPI).getSessions({})).session.findLast(
    ({ identityName, identityDid }) => identityName === "owner" && identityDid !== boss.identityId,
  );
  // At this rate it would take minutes.
  await setParameters(boss, { relayQuota: [{ identityDid, maxBytesPerSecond: 16_000n }] });
  let done = false;
  const held = contentOf(slow, slowFile).finally(() => {
    done = true;
  });
  for (let round = 0; round < 3; round++) expect(content.equals(await contentOf(quick, quickFile))).toBe(true);
  expect(done).toBe(false);
  await setParameters(boss, { relayQuota: [] });
  expect(content.equals(await held)).toBe(true);
});

test("bandwidth is counted for the identity, whichever tunnel or address of its /64 carries it", async () => {
  const quotas = new RelayQuotas(
    { current: { relayQuota: [{ identityDid: "", maxBytesPerSecond: 4000 }] } },
    defaultLimits,
  );
  const clock = vi.spyOn(performance, "now").mockReturnValue(1e6);
  const over = new AbortController();
  onTestFinished(() => clock.mockRestore());
  const waits = (address, bytes) => {
    const paid = quotas.open({ credentials: { address }, signal: over.signal }, "target")(bytes);
    return Promise.race([
      paid.then(
        () => false,
        () => true,
      ),
      new Promise((resolve) => setImmediate(resolve, true)),
    ]);
  };
  // A quarter of a second's worth passes at once.
  expect(await waits("2001:db8::1", 1000)).toBe(false);
  expect(await waits("2001:db8:0:0:9::2", 1000)).toBe(true);
  expect(await waits("2001:db8:0:1::1", 1000)).toBe(false);
  over.abort();
});

test("a relay lists, to those with a session, the nodes that agree to it", async () => {
  const relay = await newNode({ relay: "open" });
  const [shown, hidden] = [await attachedNode([relay.volt], { name: "shown" }), await newNode({ name: "hidden" })];
  await addRelay(clientFor(hidden.owner), relay.volt, { discoverable: false });
  await hidden.attached();
  const guest = await guestOf(relay.volt);
  const names = async (filter) =>
    (await guest.service(RelayAPI).getVoltEndpoint({ filter })).endpoint.map(({ displayName }) => displayName);
  expect(await names()).toEqual(["shown"]);
  expect(await names({ case: "voltId", value: hidden.volt.id })).toEqual([]);
  expect(await names({ case: "ownerId", value: hidden.volt.id })).toEqual([]);
  expect(await nameOf(ownerThrough(relay.volt, hidden))).toBe("hidden");
  await refused(rawClient(relay.volt).service(RelayAPI).getVoltEndpoint({}), "Unauthenticated");
  await refused(clientFor(shown.owner).service(RelayAPI).getVoltEndpoint({}), "FailedPrecondition", "not a relay");

  const { endpoint } = await (await officialClient(guest.config)).unaryCall("GetVoltEndpoint", {
    volt_id: shown.volt.id,
  });
  const [{ id, ca_pem, relay_address: address, relay_ca_pem }] = endpoint;
  // An entry is enough to call the node.
  expect((await join({ volt: { id, ca_pem, relay: { address, ca_pem: relay_ca_pem } } }, { code })).approved).toBe(
    true,
  );

  await setParameters(clientFor(shown.owner), { discoverable: false });
  await addRelay(clientFor(hidden.owner), relay.volt, { discoverable: true });
  await expect.poll(names).toEqual(["hidden"]);
  expect(logged(relay, "a node attached")).toBe(2);
});
