import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { ForwardAPI, Kind, VoltAPI } from "../../../src/client/index.js";
import { all, create, MiB, refused, share } from "../../support/calls.js";
import { clientFor, newNode, reach, ways } from "../../support/nodes.js";
import { closedPort, tcpServer } from "../../support/relays.js";

async function expose(client, address, resource = { name: "service" }) {
  return (await client.service(ForwardAPI).expose({ resource, address })).resource.id;
}

/** All that comes back, without closing the other direction. */
const answerOf = async (socket) => Buffer.concat(await all(socket.iterator({ destroyOnReturn: false })));
const echo = () => tcpServer((socket) => socket.pipe(socket));

describe.each(ways)("%s", (way) => {
  test("bytes pass whole in both directions at once", async () => {
    const { owner } = await reach(way);
    const [socket, content] = [await owner.forward(await expose(owner, await echo())), randomBytes(8 * MiB)];
    expect(content.equals(await answerOf(socket.end(content)))).toBe(true);
  });

  test("a service that has ended its side still hears the caller", async () => {
    const { owner } = await reach(way);
    const heard = [];
    const address = await tcpServer((socket) => heard.push(answerOf(socket.end("banner"))));
    const socket = await owner.forward(await expose(owner, address));
    expect(String(await answerOf(socket))).toBe("banner");
    socket.end("late words");
    expect(String(await heard[0])).toBe("late words");
  });

  test("a break on either side reaches the other as an error, never as a clean end", async () => {
    const { owner } = await reach(way);
    const accepted = [];
    const id = await expose(owner, await tcpServer((socket) => accepted.push(socket)));
    const [first, second] = [await owner.forward(id), await owner.forward(id)];
    await expect.poll(() => accepted.length).toBe(2);
    accepted[0].resetAndDestroy();
    await refused(answerOf(first), "Unavailable", "broke (ECONNRESET)");
    second.destroy();
    await expect(answerOf(accepted[1])).rejects.toThrow("ECONNRESET");
  });

  test("a guest connects only while it may read the resource, and never learns the address", async () => {
    const { owner, guest } = await reach(way);
    let connections = 0;
    const address = await tcpServer(() => connections++);
    const [id, bob] = [await expose(owner, address), await guest()];
    await refused(bob.forward(id), "PermissionDenied");
    expect([connections, (await bob.service(ForwardAPI).listExposed({})).services]).toEqual([0, []]);
    await share(owner, id, bob, "read");
    const socket = await bob.forward(id);
    const { services } = await bob.service(ForwardAPI).listExposed({});
    expect(services).toMatchObject([{ resource: { id, attribute: [] }, address: "" }]);
    await share(owner, id, bob, "read", { deny: true });
    await refused(answerOf(socket), "PermissionDenied");
  });
});

test("no caller can choose the address that the node dials", async () => {
  const { owner, guest } = await reach("direct");
  let dialled = 0;
  const [bait, bob, id] = [await tcpServer(() => dialled++), await guest(), await expose(owner, await echo())];
  await share(owner, id, bob, "write");
  await refused(expose(bob, bait), "PermissionDenied", "volt:expose");
  await refused(expose(bob, bait, { id }), "PermissionDenied", "volt:expose");
  await refused(bob.forward(bait), "NotFound");
  await refused(
    bob.forward(await create(bob, bait, { kind: [Kind.tcpService] })),
    "FailedPrecondition",
    "not a TCP service",
  );
  const { resource: copy } = await bob.service(VoltAPI).copyResource({ resourceId: id, toResourceId: bob.identityId });
  await refused(bob.forward(copy.id), "FailedPrecondition", "not a TCP service");
  await refused(expose(owner, bait, { id: bob.identityId }), "InvalidArgument");
  expect(dialled).toBe(0);
});

test("a service lasts across a restart, can move, and goes with its resource", async () => {
  const first = await newNode();
  const dead = await closedPort();
  const id = await expose(clientFor(first.owner), dead);
  await first.close();
  const owner = clientFor((await newNode({ dataDir: first.dataDir })).owner);
  const { message } = await refused(owner.forward(id), "Unavailable", "ECONNREFUSED");
  expect(message).not.toContain(dead);
  await refused(expose(owner, "no port", { id }), "InvalidArgument", "host:port");

  await expose(owner, await echo(), { id });
  const moved = answerOf(await owner.forward(id));
  await Promise.all([refused(moved, "Unavailable", "has moved"), expose(owner, await echo(), { id })]);
  const deleted = answerOf(await owner.forward(id));
  await Promise.all([refused(deleted, "NotFound"), owner.service(VoltAPI).deleteResource({ resourceId: id })]);
  expect((await owner.service(ForwardAPI).listExposed({})).services).toEqual([]);
});

test("each identity has only so many connections", async () => {
  const { owner, guest } = await reach("direct", { limits: { maxForwardsPerIdentity: 1 } });
  const [id, bob] = [await expose(owner, await echo()), await guest()];
  await share(owner, id, bob, "read");
  const socket = await bob.forward(id);
  await refused(bob.forward(id), "ResourceExhausted", "maxForwardsPerIdentity");
  await owner.forward(id);
  await once(socket.end().resume(), "close");
  await expect.poll(() => bob.forward(id).then(Boolean, () => false)).toBe(true);
});
