// More members connect at once than the node takes unauthenticated connections.
import { once } from "node:events";
import { connect } from "node:net";
import { expect, test } from "vitest";
import { clientFor, newNode, reach } from "../../support/nodes.js";
import { logged, nameOf, tcpServer } from "../../support/relays.js";
import { upTo } from "../../support/wires.js";

/** No wait for a seat ends by time. */
const limits = { maxStrangerConnections: 4, handshakeMs: 600_000 };

/** A link that passes on what callers send, and holds the answers back until it is released. */
async function heldLink(target) {
  const [host, port] = target.split(":");
  const link = { connections: 0, release: () => {} };
  const released = new Promise((resolve) => {
    link.release = resolve;
  });
  const address = await tcpServer(async (caller) => {
    const node = connect(Number(port), host).on("error", () => {});
    caller.once("close", () => node.destroy()).pipe(node);
    node.once("close", () => caller.destroy());
    await once(node, "connect");
    link.connections++;
    await released;
    node.pipe(caller);
  });
  return Object.assign(link, { address });
}

test("every member of a storm from one address gets through at its first try", async () => {
  const node = await newNode({ limits });
  const name = await nameOf(clientFor(node.owner));
  const link = await heldLink(node.volt.address);
  const volt = { ...node.volt, address: link.address, addresses: [] };
  const calls = upTo(20).map(() => nameOf(clientFor({ ...node.owner, volt })));
  await expect.poll(() => link.connections).toBe(20);
  link.release();
  expect(await Promise.all(calls)).toEqual(Array(20).fill(name));
  expect(logged(node, "turned away")).toBe(0);
});

test("so does every member of a storm of TLS tunnels", async () => {
  const { node, volt, owner } = await reach("relayed", { limits: { ...limits, maxStrangerConnections: 1 } });
  const name = await nameOf(owner);
  const calls = upTo(12).map(() => nameOf(clientFor({ ...node.owner, volt })));
  expect(await Promise.all(calls)).toEqual(Array(12).fill(name));
});

test("a member gets a seat that silent connections from its own address hold, and a node stops while some wait", async () => {
  const node = await newNode({ limits: { maxStrangerConnections: 4, handshakeMs: 3000 } });
  const name = await nameOf(clientFor(node.owner));
  const dial = () => connect(Number(node.volt.address.split(":")[1]), "127.0.0.1").on("error", () => {});
  const silent = upTo(4).map(() => dial().resume());
  await Promise.all(silent.map((socket) => once(socket, "connect")));
  expect(await nameOf(clientFor(node.owner))).toBe(name);
  await expect.poll(() => silent.filter((socket) => socket.closed).length).toBeGreaterThan(0);
  expect(logged(node, "maxStrangerConnections is 4")).toBe(1);

  const more = upTo(8).map(() => dial().resume());
  await Promise.all(more.map((socket) => once(socket, "connect")));
  await node.close();
  await expect.poll(() => [...silent, ...more].every((socket) => socket.closed)).toBe(true);
});
