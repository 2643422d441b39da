import { randomUUID } from "node:crypto";
import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { MessageAPI, VoltAPI } from "../../../src/client/index.js";
import { createWire, drain, refused, share } from "../../support/calls.js";
import { overLink } from "../../support/files.js";
import { clientFor, code, guestOf, newNode, reach, tempDir, ways } from "../../support/nodes.js";
import { closedPort, quickRedial } from "../../support/relays.js";
import { infoOf, messagesOf, numbersOf, produce, setWire, storedWire, textOf, upTo } from "../../support/wires.js";

const forward = (client, wireId, volt, more) =>
  client
    .service(MessageAPI)
    .createWireForward({ wireId, voltJson: JSON.stringify(volt), challengeCode: code, targetName: "copy", ...more });
const stateOf = async (client, wire) => (await infoOf(client, wire)).forwards[0];
const sent = (client, wire) => expect.poll(() => stateOf(client, wire)).toMatchObject({ connected: true, queued: 0n });

async function stage(way = "direct", settings = {}) {
  const [receiver, node] = [await reach(way), await newNode({ limits: quickRedial, name: "device" })];
  const [sender, far] = [clientFor(node.owner), await overLink(receiver.volt)];
  const up = far.link.target;
  return {
    ...{ receiver, node, sender, volt: far.volt },
    wire: await storedWire(sender, settings),
    copy: { wireId: node.volt.id, name: "copy" },
    async outage(work) {
      far.link.target = await closedPort();
      far.link.cut();
      await expect.poll(async () => (await stateOf(sender, this.wire)).connected).toBe(false);
      await work();
      far.link.target = up;
    },
  };
}

test.for(ways)(
  "%s, messages queue while the link is down, and arrive once, in order, with their first time",
  async (way) => {
    const staged = await stage(way);
    const { receiver, node, sender, volt, wire, copy } = staged;
    await produce(sender, wire, upTo(3000));
    const { id } = await forward(sender, wire, volt);
    await sent(sender, wire);
    await staged.outage(async () => {
      await produce(sender, wire, upTo(3000, 3000));
      expect(await stateOf(sender, wire)).toMatchObject({ queued: 3000n, lastError: expect.stringMatching(/./) });
      expect((await forward(sender, wire, volt)).id).toBe(id);
    });
    await sent(sender, wire);
    expect(await numbersOf(receiver.owner, copy)).toEqual(upTo(6000));
    const [[original], [arrived]] = [
      await messagesOf(sender, wire, { limit: 1 }),
      await messagesOf(receiver.owner, copy, { limit: 1 }),
    ];
    expect(arrived).toMatchObject({ producer: node.volt.id, produced: original.time, sourceSequence: 1n });
    expect(
      JSON.stringify([node.logs, await stateOf(sender, wire)], (_, value) => (typeof value === "bigint" ? 0 : value)),
    ).not.toContain(code);

    await refused(setWire(sender, wire, { persist: false }), "FailedPrecondition", "forwarded");
    await sender.service(MessageAPI).deleteWireForward({ wireId: wire, id });
    await expect.poll(() => receiver.node.openCalls).toBe(0);
  },
);

test.for([{}, { keyField: "a.id" }])(
  "with latest_only and %j, only each key's last queued message is sent",
  async (more) => {
    const staged = await stage();
    const { receiver, sender, volt, wire, copy } = staged;
    const reading = (key, value) => [JSON.stringify({ a: { id: key }, value }), more.keyField ? {} : { key }];
    await forward(sender, wire, volt, { latestOnly: true, ...more });
    await sent(sender, wire);
    await staged.outage(() =>
      produce(sender, wire, [
        reading("once", -1),
        reading(undefined, -2),
        ...upTo(9000).map((value) => reading(`k${value % 2}`, value)),
      ]),
    );
    await sent(sender, wire);
    expect((await messagesOf(receiver.owner, copy)).map((message) => JSON.parse(textOf(message)).value)).toEqual([
      -1, -2, 8998, 8999,
    ]);
  },
);

test("what retention takes from the queue is counted, and what the receiver refuses waits with the reason", async () => {
  const staged = await stage("direct", { maxMessages: 2 });
  const { receiver, sender, volt, wire, copy } = staged;
  await forward(sender, wire, volt);
  await sent(sender, wire);
  await staged.outage(async () => {
    await produce(sender, wire, upTo(5));
    expect(await stateOf(sender, wire)).toMatchObject({ queued: 2n, lost: 3n });
  });
  await sent(sender, wire);
  const target = await receiver.owner.resources.idOf("/device/copy");
  await setWire(receiver.owner, target, { schema: '{"maximum":5}' });
  await produce(sender, wire, [6]);
  await expect
    .poll(() => stateOf(sender, wire))
    .toMatchObject({ queued: 1n, lost: 3n, lastError: expect.stringContaining("must be <= 5") });
  await setWire(receiver.owner, target, { schema: "" });
  await sent(sender, wire);
  expect(await numbersOf(receiver.owner, copy)).toEqual([3, 4, 6]);
});

test("a sender that is restored from a backup, and a receiver's wire that is made anew, lose and double nothing", async () => {
  const { receiver, node, sender, volt, wire, copy } = await stage();
  const backup = tempDir();
  await produce(sender, wire, [1]);
  await forward(sender, wire, volt);
  await node.close();
  cpSync(node.dataDir, backup, { recursive: true });
  const later = await newNode({ dataDir: node.dataDir });
  await produce(clientFor(later.owner), wire, [2, 3]);
  await sent(clientFor(later.owner), wire);
  await later.close();

  const restored = clientFor((await newNode({ dataDir: backup, limits: quickRedial })).owner);
  await produce(restored, wire, [4, 5, 6]);
  await expect.poll(() => numbersOf(receiver.owner, copy)).toEqual([1, 2, 3, 4, 5, 6]);
  await receiver.owner
    .service(VoltAPI)
    .deleteResource({ resourceId: await receiver.owner.resources.idOf("/device/copy") });
  await expect.poll(() => numbersOf(receiver.owner, copy)).toEqual([1, 4, 5, 6]);
});

test("two wires that are forwarded to each other hold each message once", async () => {
  const nodes = [await newNode({ limits: quickRedial }), await newNode({ limits: quickRedial })];
  const owners = nodes.map(({ owner }) => clientFor(owner));
  for (const [index, owner] of owners.entries()) {
    await produce(owner, await storedWire(owner, {}, { alias: ["both"] }), [index]);
    await forward(owner, "@both", nodes[1 - index].volt, { targetId: "@both", targetName: "" });
  }
  for (const [index, owner] of owners.entries()) {
    await expect.poll(() => stateOf(owner, "@both")).toMatchObject({ connected: false });
    await expect.poll(() => share(owner, "@both", { identityId: nodes[1 - index].volt.id }, "publish")).toBeDefined();
  }
  for (const owner of owners) await expect.poll(async () => (await numbersOf(owner, "@both")).length).toBe(2);
  for (const owner of owners) await sent(owner, "@both");
  expect(await Promise.all(owners.map((owner) => numbersOf(owner, "@both")))).toEqual([
    [0, 1],
    [1, 0],
  ]);
});

test("forwarding is privileged, needs a persistent wire at both ends, and says what it waits for", async () => {
  const { receiver, node, sender, volt, wire } = await stage();
  const bob = await receiver.guest();
  await refused(forward(bob, await storedWire(bob), node.volt), "PermissionDenied", "volt:forward-wire");
  await refused(forward(sender, await createWire(sender), volt), "FailedPrecondition", "not persistent");
  await refused(forward(sender, wire, node.volt), "InvalidArgument", "another node");
  await refused(forward(sender, wire, { id: "x" }), "InvalidArgument", "volt_json");
  const live = await createWire(receiver.owner);
  const cause = () => expect.poll(async () => (await stateOf(sender, wire)).lastError);
  await forward(sender, wire, volt, { challengeCode: "", targetId: live, targetName: "" });
  await cause().toContain("voltmesh approve");
  await forward(sender, wire, volt, { targetId: live, targetName: "" });
  await cause().toContain("volt:resource-publish");
  await share(receiver.owner, live, { identityId: node.volt.id }, "publish");
  await cause().toContain("not persistent");
});

test("a message that has come too far, or whose key is too deep, does not hold up the rest", async () => {
  const { receiver, sender, volt, wire, copy } = await stage();
  const stream = await sender.service(MessageAPI).produce();
  const via = upTo(16).map(() => randomUUID());
  stream.post({ open: { wire: { wireId: wire } }, messages: [{ payload: Buffer.from("far") }], via });
  stream.end();
  await drain(stream);
  const texts = [`{"id":${"[".repeat(50_000)}${"]".repeat(50_000)}}`, "last"];
  await produce(sender, wire, texts);
  await forward(sender, wire, volt, { latestOnly: true, keyField: "id" });
  await sent(sender, wire);
  expect((await messagesOf(receiver.owner, copy)).map(textOf)).toEqual(texts);
  expect((await stateOf(sender, wire)).lost).toBe(1n);
});

test("a forward stops with its maker's right, and goes on when another makes it again", async () => {
  const { receiver, node, sender, volt, wire, copy } = await stage();
  const bob = await guestOf(node.volt);
  await share(sender, wire, bob, "subscribe");
  await share(sender, node.volt.id, bob, "volt:api-call", { extra: "volt:forward-wire" });
  await forward(bob, wire, volt);
  await sent(sender, wire);
  await share(sender, wire, bob, "subscribe", { deny: true });
  await produce(sender, wire, [1]);
  const stopped = { connected: false, queued: 1n, lastError: expect.stringContaining("may no longer") };
  await expect.poll(() => stateOf(sender, wire)).toMatchObject(stopped);
  expect(await numbersOf(receiver.owner, copy)).toEqual([]);
  await forward(sender, wire, volt);
  await sent(sender, wire);
  expect(await numbersOf(receiver.owner, copy)).toEqual([1]);
});
