import { once } from "node:events";
import { Metadata } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { openChannel } from "../../../src/client/grpc/index.js";
import { FleetAPI, VoltAPI } from "../../../src/client/index.js";
import { refused } from "../../support/calls.js";
import { newFleet, restarted } from "../../support/fleets.js";
import { clientFor, tempDir, ways } from "../../support/nodes.js";
import {
  channelClient,
  expose,
  listeningProbe,
  probeClient,
  probeProcess,
  quickChecks,
  statusOf,
} from "../../support/probes.js";
import { serve } from "../../support/processes.js";

const api = "test.v1.Probe";
const calls = (extra) => ({ actions: ["service-call"], extra });

async function host(fleet, name, groups) {
  const device = await fleet.device(name, groups, { limits: quickChecks });
  const server = await listeningProbe({ name, health: true });
  await expose(device.client, "probe", server.address);
  return Object.assign(device, { server });
}

const offered = (person, count) =>
  expect.poll(async () => (await person.service(FleetAPI).locateFleetDevices({ api })).devices).toHaveLength(count);

/** Who answers a few calls. */
async function answerers(client) {
  const names = new Set();
  for (let index = 0; index < 8; index++) names.add(await client.ask());
  return [...names].sort();
}

test.for(ways)(
  "%s, calls with no node named are spread over the healthy members, and a rule narrows them",
  async (way) => {
    const fleet = await newFleet(way);
    const hosts = [await host(fleet, "a"), await host(fleet, "b"), await host(fleet, "c", ["gateways", "canaries"])];
    await fleet.device("idle");
    const alice = await fleet.person("alice");
    const rule = await fleet.allow("ops", "gateways", calls(`${api}/Unary,${api}/Up`));
    await refused(fleet.allow("ops", "gateways", { actions: ["read"], extra: `${api}/Up` }), "InvalidArgument");
    await offered(alice, 3);
    await fleet.settled();
    const client = await channelClient(alice.config);
    await expect.poll(() => answerers(client)).toEqual(["a", "b", "c"]);
    expect(hosts[0].server.seen[0].metadata.get("volt-caller")).toEqual([alice.identityId]);
    expect(await statusOf(client.Chat().end())).toMatchObject({ code: 7 });
    expect(await answerers(await channelClient(alice.config, { group: "canaries" }))).toEqual(["c"]);
    const named = await channelClient(alice.config, { node: "b" });
    expect(await answerers(named)).toEqual(["b"]);

    // The server answers UNAVAILABLE, and claims that nothing was sent.
    const seen = () => hosts.flatMap(({ server }) => server.seen).filter(({ request }) => request?.text === "fail");
    expect([await client.ask("fail"), seen().length]).toEqual([expect.stringContaining("no luck"), 1]);

    hosts[0].server.health[""] = "NOT_SERVING";
    await expect.poll(() => answerers(client)).toEqual(["b", "c"]);
    // The client still takes it for healthy, so a stream's messages must follow the call to another.
    await hosts[2].client
      .service(VoltAPI)
      .deleteResource({ resourceId: await hosts[2].client.resources.idOf("probe") });
    for (let round = 0; round < 3; round++) {
      const answer = await new Promise((resolve) => {
        const up = client.Up((error, note) => resolve(error ?? note));
        for (let index = 0; index < 100; index++) up.write({});
        up.end();
      });
      expect(answer).toMatchObject({ text: "b", count: 100 });
    }
    await hosts[1].close();
    expect(await client.ask()).toMatch(
      /^UNAVAILABLE: no member of the fleet serves test.v1.Probe now.* a: its server is not serving/,
    );
    await restarted(hosts[1]);
    for (const each of [client, named]) await expect.poll(() => each.ask()).toBe("b");

    const held = named.Unary({ text: "hang" }, () => {});
    await once(held, "metadata");
    const ended = statusOf(held);
    await fleet.hq.api.deleteFleetRule({ id: rule });
    expect([7, 16]).toContain((await ended).code);
    await fleet.allow("ops", "gateways", calls(""));
    for (const each of [client, named]) await expect.poll(() => each.ask()).toBe("b");
    if (way === "direct") await fleet.hq.close();
    expect(await answerers(client)).toEqual(["b"]);
  },
);

/** Each node and each server is a process. */
async function threeHosts() {
  const fleet = await newFleet();
  const key = await fleet.key(["gateways"], { uses: 3 });
  const hosts = await Promise.all(
    ["a", "b", "c"].map(async (name) => {
      const [node, server] = await Promise.all([
        serve(tempDir(), ["--fleet", key, "--name", name]),
        probeProcess(name),
      ]);
      await expose(clientFor(node.owner), "probe", server.address);
      return { node, server };
    }),
  );
  const alice = await fleet.person("alice");
  await fleet.allow("ops", "gateways");
  await offered(alice, 3);
  await fleet.settled();
  const client = await channelClient(alice.config);
  await expect.poll(() => answerers(client)).toEqual(["a", "b", "c"]);

  return { hosts, client };
}

test.for(["server", "node"])(
  "with three hosts under load, killing one's %s fails only the calls that it held",
  async (victim) => {
    const { hosts, client } = await threeHosts();
    const lanes = 12;
    const results = [];
    let next = 0;
    let last = Number.POSITIVE_INFINITY;
    const load = Array.from({ length: lanes }, async () => {
      for (let index = next++; index < last; index = next++) results[index] = await client.ask(`call ${index}`);
    });
    await expect.poll(() => next).toBeGreaterThan(300);
    await hosts[0][victim].stop("SIGKILL");
    const begunAfter = next;
    last = next + 600;
    await Promise.all(load);

    const failed = results.flatMap((result, index) => (result.length > 1 ? index : []));
    expect(failed.length).toBeLessThanOrEqual(lanes);
    expect(failed.filter((index) => index >= begunAfter + lanes || !results[index].startsWith("UNAVAILABLE"))).toEqual(
      [],
    );
    expect(new Set(results.slice(-100))).toEqual(new Set(["b", "c"]));
    const [ofVictim, ...ofOthers] = await Promise.all(
      hosts.map(async ({ server }) => (await server.stop("SIGKILL")).stdout.match(/call \d+/g)),
    );
    const all = [ofVictim, ...ofOthers].flat();
    expect(new Set(all).size, "no call reached two servers").toBe(all.length);
    expect(failed.filter((index) => ofOthers.flat().includes(`call ${index}`))).toEqual([]);
  },
);

test("a service that appears later is found, a call may wait for one, and closing the channel ends that", async () => {
  const fleet = await newFleet();
  const alice = await fleet.person("alice");
  await fleet.allow("ops", "gateways");
  const channel = await openChannel(alice.config);
  const client = probeClient(channel);
  expect(await client.ask()).toMatch(/^UNIMPLEMENTED/);
  const device = await host(fleet, "a");
  await expect.poll(() => client.ask()).toBe("a");
  device.server.health[""] = "NOT_SERVING";
  await expect.poll(() => client.ask()).toMatch(/^UNAVAILABLE/);
  const waiting = statusOf(client.Unary({}, new Metadata({ waitForReady: true }), () => {}));
  expect(await client.ask()).toMatch(/^UNAVAILABLE/);
  channel.close();
  expect(await waiting).toMatchObject({ code: 1, details: "the client was closed" });
});

test("a member that goes silent gets no more calls, and gets them again once it answers", async () => {
  const { hosts, client } = await threeHosts();
  const impatient = { ask: () => client.ask("", {}, { deadline: Date.now() + 1000 }) };
  hosts[0].node.child.kill("SIGSTOP");
  await expect.poll(() => answerers(impatient)).toEqual(["b", "c"]);
  hosts[0].node.child.kill("SIGCONT");
  await expect.poll(() => answerers(client)).toEqual(["a", "b", "c"]);
});
