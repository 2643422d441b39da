// A pool whose JetStream is full, or has refused a write.
import { readFileSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { VoltAPI } from "../../../src/client/index.js";
import { PoolMembers } from "../../../src/core/cluster/members.js";
import { canRead, create, refused, setSession, share } from "../../support/calls.js";
import { accountWith, natsFor, operatorOf, wireStreamsOf } from "../../support/nats.js";
import { clientFor, guestOf } from "../../support/nodes.js";
import { everyMemberIsHome, membersOn, only } from "../../support/pools.js";
import { attachedNode, nameOf, ownerThrough } from "../../support/relays.js";
import {
  attributesOf,
  infoOf,
  messagesOf,
  numbersOf,
  produce,
  setWire,
  storedWire,
  upTo,
} from "../../support/wires.js";

const remove = (client, resourceId) => client.service(VoltAPI).deleteResource({ resourceId, recursive: true });
const padded = (number, bytes) => String(number).padEnd(bytes);
const streamsOn = async ({ servers }) => (await operatorOf(servers[0].url)).manager.streams.list().next();

/** Writes ever less at a time, until the least is refused. Returns how many writes were taken. */
async function fill(write, sizes) {
  let count = 0;
  for (const bytes of sizes) {
    const untilRefused = async () => {
      for (; count < 5000; count++) await write(count, bytes);
    };
    await refused(untilRefused(), "ResourceExhausted", "JetStream");
  }
  return count;
}

const fillWire = (client, wire) =>
  fill((number, bytes) => produce(client, wire, [padded(number, bytes)]), [100_000, 5000, 10]);

async function stage(context, size, settings) {
  const nats = await natsFor(context, size, settings);
  const members = await membersOn(nats, 1);
  const [member] = members;
  const guest = await guestOf(only(member));
  const folder = await create(member.api, "shared", { kind: ["volt:folder"] });
  for (const action of ["write", "create"]) await share(member.api, folder, guest, action);
  return { nats, members, member, owner: member.api, guest, folder };
}

test.for([
  ["a server", 1, { jetstream: "max_file_store: 2M" }],
  ["an account", 1, { config: accountWith("jetstream { max_file: 2M }") }],
  [
    "an account that requires max_bytes",
    1,
    { config: accountWith("jetstream { max_file: 2M, max_bytes_required: true }") },
  ],
  ["a cluster", 3, { jetstream: "max_file_store: 2M" }],
  ["a cluster's account", 3, { config: accountWith("jetstream { max_file: 6M }") }],
])("a guest who fills %s through a wire can be revoked, and the wire deleted", async ([, size, settings], context) => {
  const { members, owner, guest } = await stage(context, size, settings);
  const wire = await storedWire(owner);
  await share(owner, wire, guest, "write");
  const count = await fillWire(guest, wire);
  expect(await numbersOf(owner, wire)).toEqual(upTo(count));
  expect(count).toBeGreaterThan(8);

  await setSession(owner, guest, "REVOKED");
  expect(await nameOf(guest)).toContain("revoked");
  const { api } = await members.another();
  await remove(api, wire);
  const next = await storedWire(api);
  await vi.waitFor(() => produce(api, next, [padded(1, 500_000)]), { timeout: 20_000 });
});

test("a guest who fills the pool's records, and goes on deleting and making, can be revoked", async (context) => {
  const { members, owner, guest, folder } = await stage(context, 1, { jetstream: "max_file_store: 1M" });
  const made = [];
  const make = async (number, bytes) => {
    const attribute = attributesOf({ note: padded(number, bytes) });
    made.push(await create(guest, `note ${made.length}`, { parent: folder, attribute }));
  };
  await fill(make, [3000, 10]);
  for (const id of made.splice(0, 20)) await remove(guest, id);
  await fill((number, bytes) => create(guest, `more ${number}`, { parent: folder }).then(() => bytes), [0]);

  await setSession(owner, guest, "REVOKED");
  expect(await nameOf(guest)).toContain("revoked");
  const { api } = await members.another();
  expect(await canRead(api, made.at(-1))).toBe(true);
  await remove(api, folder);
  await create(api, "there is room again");
});

test("changes go on through a journal that has no room to grow", async (context) => {
  const { members, owner } = await stage(context, 1, { jetstream: "max_file_store: 2M" });
  const other = await members.another();
  const wire = await storedWire(owner);
  await fillWire(owner, wire);
  const churn = async (api, name) => {
    for (const number of upTo(100)) await remove(api, await create(api, `${name} ${number}`));
    return create(api, name);
  };
  const kept = await Promise.all([churn(owner, "a"), churn(other.api, "b")]);
  const { api } = await members.another();
  for (const id of kept) expect(await canRead(api, id)).toBe(true);
});

test("a wire that has filled JetStream can be trimmed, and then takes messages again", async (context) => {
  const { owner } = await stage(context, 1, { jetstream: "max_file_store: 2M" });
  const wire = await storedWire(owner);
  const count = await fillWire(owner, wire);
  await setWire(owner, wire, { maxMessages: 1 });
  await expect.poll(() => numbersOf(owner, wire)).toEqual([count - 1]);
  await vi.waitFor(() => produce(owner, wire, [padded(0, 200_000)]), { timeout: 20_000 });
});

test("members that enlarge one stream at the same time lose none of it", async (context) => {
  const [a, b] = await membersOn(await natsFor(context, 1), 2);
  everyMemberIsHome();
  const wire = await storedWire(a.api);
  const write = async ({ api }, bytes) => {
    for (const number of upTo(12)) await produce(api, wire, [padded(number, bytes)]);
  };
  await Promise.all([write(a, 900_000), write(b, 20_000)]);
  expect(await messagesOf(a.api, wire)).toHaveLength(24);
  expect((await wireStreamsOf(a))[0].state.first_seq).toBe(1);
});

test("streams grow while one NATS server of three is down", async (context) => {
  const { nats, owner } = await stage(context, 3);
  const wire = await storedWire(owner);
  await produce(owner, wire, [0]);
  await nats.servers[1].kill();
  await produce(
    owner,
    wire,
    upTo(5, 1).map((number) => padded(number, 200_000)),
    { retryMs: 60_000 },
  );
  await create(owner, "large", { attribute: attributesOf({ note: padded(0, 50_000) }) });
  expect(await numbersOf(owner, wire)).toEqual(upTo(6));
});

test("streams have no max_bytes while a member that cannot raise it is in the pool, and get it in place", async (context) => {
  const nats = await natsFor(context, 1);
  const members = await membersOn(nats, 1);
  const [{ api }] = members;
  const limited = async () => (await streamsOn(nats)).map(({ config }) => config.max_bytes > 0 && config.discard);
  const join = PoolMembers.prototype.join;
  const asLastRelease = vi.spyOn(PoolMembers.prototype, "join").mockImplementationOnce(function (address) {
    this.self = { id: this.self.id, address, draining: false };
    return join.call(this, address);
  });
  onTestFinished(() => asLastRelease.mockRestore());
  const older = await members.another();
  await expect.poll(limited).toEqual([false, false, false, false]);
  const wire = await storedWire(api);
  await produce(api, wire, [padded(0, 300_000), 1]);
  expect(await limited()).toEqual([false, false, false, false, false]);
  await older.close();
  await expect.poll(limited).toEqual(["new", "new", "new", "new", "new"]);
  expect(await numbersOf(api, wire)).toEqual([0, 1]);
});

test("after an account's limit has refused a write, each stream and bucket goes on once it is raised", async (context) => {
  const { nats, members, member, owner } = await stage(context, 1, {
    config: accountWith("jetstream { max_file: 2M }"),
  });
  const [server] = nats.servers;
  const [wire, empty] = [await storedWire(owner), await storedWire(owner, {}, { name: "empty" })];
  await produce(owner, wire, [0]);
  await infoOf(owner, empty);
  const trimmed = await storedWire(owner, { maxMessages: 1 }, { name: "trimmed" });
  for (const number of upTo(4)) await produce(owner, trimmed, [number]);
  expect(await numbersOf(owner, trimmed)).toEqual([3]);
  await expect.poll(async () => (await wireStreamsOf(member)).some(({ state }) => state.first_seq > 1)).toBe(true);
  // Another program of the account takes all of its room.
  const { nats: operator, manager } = await operatorOf(server.url);
  await manager.streams.add({ name: "other", subjects: ["other"] });
  for (const bytes of [500_000, 10_000, 100, 1])
    while (!(await operator.request("other", Buffer.alloc(bytes))).json().error);
  for (const id of [wire, empty, trimmed])
    await refused(produce(owner, id, [padded(9, 10_000)]), "ResourceExhausted", "JetStream");
  const attribute = attributesOf({ note: padded(0, 10_000) });
  await refused(create(owner, "refused", { attribute }), "ResourceExhausted", "JetStream");
  for (const { config } of await streamsOn(nats)) {
    if (!/-(checkpoints|members|routes)$/.test(config.name)) continue;
    const subject = config.subjects[0].replace(/[*>]$/, "entry");
    expect((await operator.request(subject, Buffer.alloc(10_000))).json().error.err_code).toBe(10002);
  }

  writeFileSync(server.configPath, readFileSync(server.configPath, "utf8").replace("max_file: 2M", "max_file: 20M"));
  server.child.kill("SIGHUP");
  await expect.poll(async () => (await manager.getAccountInfo()).limits.max_storage).toBe(20_000_000);
  // A member that has not seen the wire must find its last entry.
  await member.close();
  const next = await members.another({ limits: { poolCheckpointEntries: 4 } });
  expect(await numbersOf(next.api, wire)).toEqual([0]);
  expect(await numbersOf(next.api, trimmed)).toEqual([3]);
  for (const id of [wire, empty, trimmed]) await produce(next.api, id, [1]);
  expect([await numbersOf(next.api, wire), await numbersOf(next.api, empty)]).toEqual([[0, 1], [1]]);
  const node = await attachedNode([next.volt]);
  await create(ownerThrough((await members.another()).volt, node), "through a route");
  for (const number of upTo(8)) await create(next.api, String(number));
  const checkpoints = async () => (await streamsOn(nats)).find(({ config }) => config.name.endsWith("-checkpoints"));
  await expect.poll(async () => (await checkpoints()).state.messages).toBeGreaterThan(0);
  expect(await canRead(clientFor((await members.another()).owner), wire)).toBe(true);
});
