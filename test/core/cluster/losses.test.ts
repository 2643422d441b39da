// What a pool does when JetStream has lost some of what it had acknowledged.
import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { canRead, create, refused, setSession } from "../../support/calls.js";
import { copyOf } from "../../support/folders.js";
import { forwarder } from "../../support/forwarder.js";
import { natsFor, operatorOf, poolNameOf, wireStreamsOf } from "../../support/nats.js";
import { guestOf } from "../../support/nodes.js";
import { everyMemberIsHome, membersOn, only } from "../../support/pools.js";
import { closedPort, logged, nameOf } from "../../support/relays.js";
import { openConsumer, produce, storedWire, upTo } from "../../support/wires.js";

const streamOf = ({ volt }, id) => `voltmesh-${poolNameOf(volt)}-${id}`;

async function stateOf(server, stream) {
  return (await (await operatorOf(server.url)).manager.streams.info(stream)).state;
}

/** Returns a way to put the stream back to what it is now. */
async function snapshot(server, stream) {
  const folder = join(server.storeDir, "jetstream", "$G", "streams", stream);
  await server.kill();
  const copy = copyOf(folder);
  await server.start();
  return async () => {
    await server.kill();
    rmSync(folder, { recursive: true });
    cpSync(copy, folder, { recursive: true });
    await server.start();
  };
}

async function closeComplaining(member) {
  await member.close();
  member.logs.length = 0;
}

test("a member that never lost its connection notices that its last entry has gone", async (context) => {
  const nats = await natsFor(context, 1);
  const [[server], [member]] = [nats.servers, await membersOn(nats, 1)];
  const journal = streamOf(member, "journal");
  await create(member.api, "lost");
  const { manager } = await operatorOf(server.url);
  await manager.streams.deleteMessage(journal, (await stateOf(server, journal)).last_seq, false);
  await expect.poll(() => logged(member, "NATS lacks records")).toBe(1);
  await closeComplaining(member);
});

test("a member whose last entry JetStream has lost, and given to another, says so and writes nothing", async (context) => {
  const nats = await natsFor(context, 1);
  const [[server], members] = [nats.servers, await membersOn(nats, 1)];
  const [{ api }, link] = [members[0], await forwarder(`127.0.0.1:${server.port}`)];
  const ahead = await members.another({ pool: { ...members.pool(), servers: [`nats://${link.address}`] } });
  const journal = streamOf(ahead, "journal");
  const lastOf = async () => (await stateOf(server, journal)).last_seq;
  await create(api, "kept");
  await members[0].close();
  const rollBack = await snapshot(server, journal);
  await vi.waitFor(() => create(ahead.api, "lost"), { timeout: 20_000 });
  const [{ target }, last] = [link, await lastOf()];
  link.target = await closedPort();
  await rollBack();
  const { nats: operator, manager } = await operatorOf(server.url);
  const { subject, data } = await manager.streams.getMessage(journal, { seq: last - 1 });
  expect((await operator.request(subject, data)).json().seq).toBe(last);

  link.target = target;
  await expect.poll(() => logged(ahead, "NATS lacks records")).toBe(1);
  await refused(create(ahead.api, "on top"), "DataLoss", "NATS lacks records");
  expect(await lastOf()).toBe(last);
  await closeComplaining(ahead);
});

test("a member that knows of a lost revocation does not give it up for another member's checkpoint", async (context) => {
  const nats = await natsFor(context, 1);
  const [[server], members] = [nats.servers, await membersOn(nats, 1)];
  const [[ahead], journal] = [members, streamOf(members[0], "journal")];
  const bob = await guestOf(only(ahead));
  const rollBack = await snapshot(server, journal);
  await expect.poll(() => setSession(ahead.api, bob, "REVOKED").then(() => true)).toBe(true);
  const { last_seq: revokedAt } = await stateOf(server, journal);
  await rollBack();
  await expect.poll(() => logged(ahead, "NATS lacks records")).toBe(1);

  const emptied = await members.another({ limits: { poolCheckpointEntries: 4 } });
  for (const number of upTo(40)) await create(emptied.api, String(number));
  await expect.poll(async () => (await stateOf(server, journal)).first_seq).toBeGreaterThan(revokedAt + 1);
  await refused(create(ahead.api, "on top"), "DataLoss", "NATS lacks records");
  expect(await nameOf(bob)).toContain("revoked");
  await closeComplaining(ahead);
});

test.for([
  ["the beginning", 1],
  ["the checkpoint before", 100],
])("when a checkpoint is ahead of a cut journal, an empty member goes on from %s", async ([, count], context) => {
  const nats = await natsFor(context, 1);
  const [[server], members] = [nats.servers, await membersOn(nats, 1, { limits: { poolCheckpointEntries: 32 } })];
  const [[first], kept] = [members, []];
  for (const number of upTo(count)) kept.push(await create(first.api, String(number)));
  await first.close();
  const rollBack = await snapshot(server, streamOf(first, "journal"));
  const lastCheckpoint = async () => (await stateOf(server, streamOf(first, "checkpoints"))).last_seq;
  const [before, second] = [await lastCheckpoint(), await members.another()];
  for (let number = 0; (await lastCheckpoint()) === before; number++) await create(second.api, `lost ${number}`);
  await second.close();
  await rollBack();

  const emptied = await members.another({ limits: {} });
  for (const number of upTo(40)) kept.push(await create(emptied.api, `on top ${number}`));
  // By now the journal has given the checkpoint's place to another entry.
  const last = await members.another({ limits: {} });
  for (const id of kept) expect(await canRead(last.api, id)).toBe(true);
});

test("a pool that has checkpoints and no journal does not begin anew", async (context) => {
  const nats = await natsFor(context, 1);
  const members = await membersOn(nats, 1, { limits: { poolCheckpointEntries: 4 } });
  for (const number of upTo(12)) await create(members[0].api, String(number));
  await members[0].close();
  await (await operatorOf(nats.servers[0].url)).manager.streams.delete(streamOf(members[0], "journal"));
  await expect(members.another()).rejects.toThrow("NATS lacks records");
});

test("a wire whose lost messages have been replaced by as many others says so", async (context) => {
  const nats = await natsFor(context, 1);
  const [[server], members] = [nats.servers, await membersOn(nats, 0)];
  const link = await forwarder(`127.0.0.1:${server.port}`);
  const ahead = await members.another({ pool: { ...members.pool(), servers: [`nats://${link.address}`] } });
  everyMemberIsHome();
  const wireId = await storedWire(ahead.api);
  await produce(ahead.api, wireId, ["kept"]);
  const [{ config }] = await wireStreamsOf(ahead);
  const rollBack = await snapshot(server, config.name);
  await vi.waitFor(() => produce(ahead.api, wireId, ["lost"]), { timeout: 20_000 });
  // It keeps the wire at hand.
  await openConsumer(ahead.api, wireId);
  const { target } = link;
  link.target = await closedPort();
  await rollBack();
  // One that was running could have seen the lost message too.
  const other = await members.another();
  for (const text of ["one", "two"]) await produce(other.api, wireId, [text]);
  link.target = target;
  await expect.poll(() => produce(ahead.api, wireId, ["on top"]).catch(String)).toContain("has lost messages");
});
