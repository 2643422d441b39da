// Choosing a node's relays while it runs, and moving between them.
import { describe, expect, test } from "vitest";
import { ForwardAPI, MeshAPI, OnlineStatus, VoltAPI } from "../../src/client/index.js";
import { UplinkHealth } from "../../src/relay/uplink/health.js";
import { all, create, createWire, refused } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, code, guestOf, newNode, through } from "../support/nodes.js";
import { officialClient } from "../support/official.js";
import {
  addRelay,
  attachedNode,
  closedPort,
  invitationTo,
  logged,
  nameOf,
  ownerThrough,
  quickRedial,
  relayRequest,
  statesOf,
  statusOf,
  tcpServer,
} from "../support/relays.js";

async function stage(settings) {
  const [relay, node] = [
    await newNode({ relay: "open" }),
    await newNode({ name: "home", limits: quickRedial, ...settings }),
  ];
  const owner = clientFor(node.owner);
  const resource = await addRelay(owner, relay.volt);
  await node.attached();
  return { relay, node, owner, resource, far: ownerThrough(relay.volt, node) };
}

const remove = (client, relay, force) => client.service(MeshAPI).removeRelay({ relayId: relay.volt.id, force });

describe("saved relays", () => {
  test("a relay is used as soon as it is added, and after each start until it is removed", async () => {
    const { relay, node, owner, resource, far } = await stage();
    expect(await nameOf(far)).toBe("home");
    expect((await owner.resources.get(resource.id)).onlineStatus).toBe(OnlineStatus.ONLINE);
    await node.close();
    const again = await attachedNode([], { dataDir: node.dataDir });
    expect(await nameOf(ownerThrough(relay.volt, again))).toBe("home");

    await remove(clientFor(again.owner), relay);
    await expect.poll(() => nameOf(far)).toContain("is not attached");
    await again.close();
    expect(await statesOf(await newNode({ dataDir: node.dataDir }))).toEqual([]);
  });

  test("the official client adds a closed relay, whose codes are never shown", async () => {
    const [relay, node] = [await newNode({ relay: "closed" }), await newNode()];
    const values = { address: relay.volt.address, "ca-pem": relay.volt.ca_pem, challenge: code };
    const attribute = Object.entries(values).map(([key, string]) => ({
      attribute_id: `volt:relay-${key}`,
      value: [{ string }],
    }));
    const official = await officialClient(node.owner);
    const { resource } = await official.AddRelay({ resource: { name: "cloudless", attribute } });
    await node.attached();
    const shown = [resource, await official.GetResource({ resource_id: resource.id }), await statusOf(node), node.logs];
    const text = JSON.stringify(shown, (_, value) => (typeof value === "bigint" ? String(value) : value));
    expect(text).toContain(relay.volt.address);
    expect(text).not.toContain(code);
  });

  test("bad requests name their cause, and a guest may make none", async () => {
    const { relay, node, owner } = await stage();
    const other = (await newNode()).volt;
    for (const [values, text] of [
      [{ address: "nowhere" }, '"host:port"'],
      [{ "ca-pem": "junk" }, "certificate in PEM"],
      [{ "target-id": relay.volt.id }, "does not belong to the key"],
      [{ "ca-pem": node.volt.ca_pem }, "another node than this one"],
      [{ cost: -1 }, "whole number"],
      [{ enabled: "maybe" }, "true or false"],
      [{ colour: "red" }, "says nothing of a relay"],
      [{ invitation: "volt-invite:abc" }, "cut short"],
    ])
      await refused(addRelay(owner, other, values), "InvalidArgument", text);
    await refused(addRelay(owner, other, { "enable-http-proxy": "yes" }), "InvalidArgument", "enable-http-proxy");
    await refused(remove(owner, { volt: other }), "NotFound");
    const guest = await guestOf(node.volt);
    await refused(addRelay(guest, other), "PermissionDenied", "volt:add-relay");
    await refused(remove(guest, relay), "PermissionDenied", "volt:add-relay");
    await refused(guest.service(MeshAPI).getStatus({}), "PermissionDenied", "volt:get-status");
    expect(await statesOf(node)).toEqual(["IN_USE"]);
  });

  test("no save or copy of a relay's resource makes the node dial", async () => {
    const { node, owner, resource } = await stage();
    let dialled = 0;
    const bait = relayRequest({
      address: await tcpServer(() => dialled++),
      "ca-pem": (await newNode()).volt.ca_pem,
    }).resource;
    await create(await guestOf(node.volt), "mine", { ...bait, kind: resource.kind }).catch(() => {});
    await owner.service(VoltAPI).saveResource({ resource: { ...bait, id: resource.id } });
    await owner.service(VoltAPI).copyResource({ resourceId: resource.id, toResourceId: owner.identityId });
    await node.close();
    const again = await attachedNode([], { dataDir: node.dataDir });
    expect([await statesOf(again), dialled]).toEqual([["IN_USE"], 0]);
  });

  test("with disable_volt_api a relay leads to the node's services alone", async () => {
    const { relay, node, owner } = await stage();
    const address = await tcpServer((socket) => socket.end("hello"));
    const { resource } = await owner.service(ForwardAPI).expose({ resource: { name: "tcp" }, address });
    await addRelay(owner, relay.volt, { "disable-volt-api": true });
    const far = ownerThrough(relay.volt, node);
    await expect.poll(() => nameOf(far)).toContain("disable_volt_api");
    await expect(officialClient(far.config).then((client) => client.GetParameters({}))).rejects.toThrow(
      "disable_volt_api",
    );
    expect((await all(await far.forward(resource.id))).join("")).toBe("hello");
  });
});

describe("a change that would cut the node off", () => {
  test("is rolled back, and the link that it came by is not disturbed", async () => {
    const { relay, node, resource, far } = await stage({ limits: { ...quickRedial, uplinkTrialMs: 1000 } });
    const subscription = await far.wires.subscribe(await createWire(far));
    for (const [values, why] of [
      [{ address: await closedPort() }, "ECONNREFUSED"],
      [{ address: await tcpServer() }, "no answer"],
      [{ address: (await newNode({ relay: "open" })).volt.address }, "is not did:volt:"],
      [{ enabled: false }, "you came through one"],
      [{ "disable-volt-api": true }, "you came through one"],
    ])
      await refused(addRelay(far, relay.volt, values), "FailedPrecondition", new RegExp(`rolled back.*${why}`));
    await refused(remove(far, relay), "FailedPrecondition", "rolled back");
    await refused(far.service(VoltAPI).deleteResource({ resourceId: resource.id }), "FailedPrecondition", "last relay");
    await addRelay(far, { ...(await newNode()).volt, address: await closedPort() });
    await refused(remove(far, relay), "FailedPrecondition", "none of its other relays is attached");
    subscription.stop();
    expect(await all(subscription)).toEqual([]);

    await node.close();
    await newNode({ dataDir: node.dataDir });
    await expect.poll(() => nameOf(far)).toBe("home");
  });

  test("goes through if the new way works, if another relay does, or by force", async () => {
    const { relay, node, far } = await stage();
    const link = await forwarder(relay.volt.address);
    await addRelay(far, { ...relay.volt, address: link.address });
    await expect
      .poll(async () => (await statusOf(node)).uplinks[0].connection)
      .toMatchObject({ address: link.address, connected: true });
    const spare = await newNode({ relay: "closed" });
    await clientFor(node.owner)
      .service(VoltAPI)
      .addRelay(relayRequest({ invitation: await invitationTo(spare) }));
    await node.attached();
    await remove(ownerThrough(relay.volt, node), relay);
    await remove(ownerThrough({ ...spare.volt, challenge_code: code }, node), spare, true);
    expect(await statesOf(node)).toEqual([]);
  });
});

describe("several relays", () => {
  async function twoRelays(limits) {
    const relays = [await newNode({ relay: "open" }), await newNode({ relay: "open" })];
    const links = [await forwarder(relays[0].volt.address), await forwarder(relays[1].volt.address)];
    const via = relays.map(({ volt }, index) => ({ ...volt, address: links[index].address, cost: 10 * index }));
    const node = await attachedNode(via, { name: "home", limits: { pingIntervalMs: 300, ...limits } });
    // The caller knows no costs, and has the dear relay first.
    const caller = clientFor({
      ...node.owner,
      volt: { ...node.volt, relay: { ...via[1], cost: 0 }, other_relays: [via[0]] },
    });
    const tunnels = async () => {
      await nameOf(caller);
      return (await statusOf(node)).uplinks.map(({ tunnels }) => tunnels);
    };
    return { relays, links, node, caller, tunnels };
  }

  test("callers take the cheapest, move when it dies, and move back with no call broken", async () => {
    const { relays, links, node, caller, tunnels } = await twoRelays();
    await expect.poll(() => statesOf(node)).toEqual(["IN_USE", "STANDBY"]);
    await expect.poll(tunnels).toEqual([1, 0]);
    await relays[0].close();
    await expect.poll(() => statesOf(node)).toEqual(["DOWN", "IN_USE"]);
    await expect.poll(tunnels).toEqual([0, 1]);
    const wire = await createWire(caller);
    const subscription = await caller.wires.subscribe(wire);

    links[0].target = (await newNode({ relay: "open", dataDir: relays[0].dataDir })).volt.address;
    await expect.poll(() => statesOf(node)).toEqual(["IN_USE", "STANDBY"]);
    await expect.poll(tunnels).toEqual([1, 1]);
    const publisher = await caller.wires.publisher(wire);
    await publisher.publish("still there");
    await publisher.close();
    subscription.stop();
    expect((await all(subscription)).map((message) => String(Buffer.from(message)))).toEqual(["still there"]);
    await expect.poll(tunnels).toEqual([1, 0]);
  });

  test("a relay that falls silent loses its callers, though no connection closes and no time-out has passed", async () => {
    const { links, node, caller, tunnels } = await twoRelays({ pingTimeoutMs: 1e9 });
    await expect.poll(tunnels).toEqual([1, 0]);
    links[0].target = await tcpServer();
    links[0].freeze();
    await expect.poll(() => nameOf(caller)).toBe("home");
    await expect.poll(() => statesOf(node)).toEqual(["PROBATION", "IN_USE"]);
  });

  test("a relay that keeps coming back draws no caller until it has answered enough probes", async () => {
    const { links, node, tunnels } = await twoRelays({ probesToUp: 1e6 });
    for (let round = 1; round <= 3; round++) {
      links[0].cut();
      await expect.poll(() => logged(node, '"attached to the relay"')).toBe(2 + round);
      expect(await statesOf(node)).toEqual(["PROBATION", "IN_USE"]);
      await expect.poll(tunnels).toEqual([0, 1]);
    }
  });

  test("an uplink changes its state only after enough probes in a row", () => {
    const health = new UplinkHealth({ probesToDown: 2, probesToUp: 3 }, () => {});
    const after = (probes) =>
      [...probes].map((probe) => {
        health.probed(probe === "y");
        return health.up ? "U" : "d";
      });
    expect(after("nynynnyynyyyny").join("")).toBe("UUUUUddddddUUU");
  });

  test("a relay is found at whichever of its addresses works, by nodes and callers", async () => {
    const relay = await newNode({ relay: "open" });
    const [one, two] = [await forwarder(relay.volt.address), await forwarder(relay.volt.address)];
    const contact = {
      ...relay.volt,
      address: await tcpServer(),
      addresses: [await closedPort(), one.address, two.address],
    };
    const node = await attachedNode([contact], { name: "home" });
    const caller = clientFor({ ...node.owner, volt: { ...through(relay.volt, node.volt), relay: contact } });
    expect(await nameOf(caller)).toBe("home");
    one.close();
    await expect
      .poll(async () => (await statusOf(node)).uplinks[0].connection)
      .toMatchObject({ address: two.address, connected: true });
    await expect.poll(() => nameOf(caller)).toBe("home");
  });
});
