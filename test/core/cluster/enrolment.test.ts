import { Level } from "level";
import { expect, test } from "vitest";
import { AdminAPI, join, VoltAPI } from "../../../src/client/index.js";
import { checkFolder } from "../../../src/server/index.js";
import { tablePlacement } from "../../../src/server/pool-tables.js";
import {
  all,
  canRead,
  create,
  createFile,
  createSynapse,
  drain,
  refused,
  setParameters,
  setSession,
  share,
} from "../../support/calls.js";
import { forwarder } from "../../support/forwarder.js";
import { natsFor, operatorOf, poolNameOf, poolOn } from "../../support/nats.js";
import { clientFor, guestOf, newNode } from "../../support/nodes.js";
import { membersOn, only, sharedCluster } from "../../support/pools.js";
import { addRelay, attachedNode, closedPort, invitationTo, nameOf, statusOf } from "../../support/relays.js";
import { upTo } from "../../support/wires.js";

const cluster = sharedCluster();
const at = (member, { config }) => clientFor({ ...config, volt: only(member) });

async function sharedRecordsOf(member) {
  await member.close();
  const db = new Level(`${member.dataDir}/store`);
  return (
    await db
      .iterator()
      .all()
      .finally(() => db.close())
  ).filter(([key]) => tablePlacement.isShared(key));
}

test("members that start together are one relay, with one id, authority and owner", async (context) => {
  const pool = await poolOn(await cluster(context));
  const members = await Promise.all(upTo(3).map((index) => newNode({ relay: "closed", pool: pool(index) })));
  const facts = members.map(({ volt, owner }) => [volt.id, volt.ca_pem, owner.credential.session_id]);
  expect(facts).toEqual(Array(3).fill(facts[0]));
  for (const member of members) {
    const others = members.filter((other) => other !== member).map(({ volt }) => volt.address);
    await expect.poll(() => member.volt.addresses?.toSorted()).toEqual(others.sort());
    expect(member.owner.volt.addresses).toBeUndefined();
  }
});

test("an approval, a share, a setting and a revocation on one member hold on the others, and end calls there", async (context) => {
  const [a, b, c] = await membersOn(await cluster(context), 3, { relay: "closed" });
  const bob = await join({ client_name: "bob", volt: only(a) });
  expect(bob.approved).toBe(false);
  await setSession(b.api, bob, "LIVE");
  const onC = at(c, await join(bob.config));
  const folder = await create(a.api, "folder");
  await share(b.api, folder, onC, "read");
  await expect.poll(() => canRead(onC, folder)).toBe(true);
  await setParameters(a.api, { relayOpen: true });
  await expect.poll(async () => (await statusOf(c)).relayOpen).toBe(true);

  const stream = await onC.service(VoltAPI).connect();
  stream.post({ payload: { case: "hello", value: { subscribeResourceEvents: true } } });
  await stream.read();
  const child = await create(a.api, "child", { parent: folder });
  expect((await stream.read()).payload.value.event.value.resource.id).toBe(child);
  await setSession(a.api, bob, "REVOKED");
  await refused(drain(stream), "Unauthenticated", "revoked");
});

test("an invitation lets in one of many who bring it to different members at once", async (context) => {
  const members = await membersOn(await cluster(context), 3, { relay: "closed" });
  for (const _ of upTo(5)) {
    const { code: exchangeToken } = await members[0].api.service(AdminAPI).createInvitation({});
    const tries = upTo(9).map((index) =>
      join({ client_name: "guest", volt: only(members[index % 3]) }, { exchangeToken }),
    );
    const outcomes = (await Promise.allSettled(tries)).map(({ value, reason }) => value?.approved ?? reason.message);
    expect(outcomes.filter((outcome) => !/unknown, used or expired/.test(outcome))).toEqual([true]);
  }
});

test("writes that race on three members leave all with the same records, one that joins from a checkpoint too", async (context) => {
  const nats = await cluster(context);
  const members = await membersOn(nats, 3, { limits: { poolCheckpointEntries: 8 } });
  const behind = await members.another();
  const doomed = await create(members[0].api, "deleted meanwhile");
  await expect.poll(() => canRead(behind.api, doomed)).toBe(true);
  await behind.close();

  await members[1].api.service(VoltAPI).deleteResource({ resourceId: doomed });
  const takers = await Promise.all(
    members.map(async ({ api }, index) => {
      let taken = 0;
      for (const number of upTo(30)) {
        await create(api, `${index} ${number}`, { description: "x".repeat(number ? 1 : 900) });
        taken += await create(api, "contested", { alias: [`alias${number}`] }).then(
          () => 1,
          () => 0,
        );
      }
      return taken;
    }),
  );
  expect(takers.reduce((sum, taken) => sum + taken)).toBe(30);
  const { manager } = await operatorOf(nats.servers[0].url);
  const { state } = await manager.streams.info(`voltmesh-${poolNameOf(behind.volt)}-journal`);
  expect(state.first_seq).toBeGreaterThan(50);

  const everyone = [...members, await members.another({ dataDir: behind.dataDir }), await members.another()];
  const last = await create(everyone[0].api, "last");
  for (const { api } of everyone) await expect.poll(() => canRead(api, last)).toBe(true);
  const [first, ...others] = await Promise.all(everyone.map(sharedRecordsOf));
  expect(first.length).toBeGreaterThan(500);
  for (const records of others) expect(records).toEqual(first);
});

test("a member that was cut off for longer than the journal is kept catches up while it runs", async (context) => {
  const nats = await natsFor(context, 1);
  const members = await membersOn(nats, 1, { limits: { poolCheckpointEntries: 4 } });
  const link = await forwarder(`127.0.0.1:${nats.servers[0].port}`);
  const [{ api }, far] = [
    members[0],
    await members.another({ pool: { ...members.pool(), servers: [`nats://${link.address}`] } }),
  ];
  const [bob, { target }] = [await guestOf(only(far)), link];
  link.target = await closedPort();
  link.cut();
  await setSession(api, bob, "REVOKED");
  for (const number of upTo(40)) await create(api, String(number));
  const { manager } = await operatorOf(nats.servers[0].url);
  const { state } = await manager.streams.info(`voltmesh-${poolNameOf(far.volt)}-journal`);
  expect(state.first_seq).toBeGreaterThan(20);
  expect(await canRead(bob, bob.identityId)).toBe(true);
  await refused(create(bob, "new"), "Unavailable", "has lost NATS");
  link.target = target;
  await expect.poll(() => nameOf(bob)).toContain("revoked");
});

test("a node enrols with one member, and is let in by another", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2, { relay: "closed" });
  const invitation = await invitationTo(a, only(a));
  await attachedNode([invitation]);
  await a.close();
  await expect.poll(async () => (await statusOf(b)).nodes.map(({ member }) => member)).toEqual([b.volt.address]);
});

test("a pool says what it does not keep, and a folder is never taken for another's", async (context) => {
  const nats = await cluster(context);
  const [member] = await membersOn(nats, 1);
  const single = await newNode({ relay: "open" });
  await refused(createFile(member.api, "file", Buffer.from("x")), "FailedPrecondition", "a relay pool keeps no files");
  const edit = async () => member.api.documents.set(await createSynapse(member.api), "notes", "$.root.a", 1);
  await refused(edit(), "FailedPrecondition", "a relay pool keeps no documents");
  await refused(addRelay(member.api, single.volt), "FailedPrecondition", "attaches to no other relay");
  await refused(all(member.api.service(AdminAPI).backUp({})), "FailedPrecondition", "JetStream");
  await Promise.all([member.close(), single.close()]);

  const [{ dataDir, pool }, other] = [member, await poolOn(nats)];
  await refused(newNode({ dataDir }), "FailedPrecondition", "start it with --pool");
  await refused(checkFolder(dataDir), "FailedPrecondition", "only a copy");
  await refused(newNode({ dataDir, pool: other() }), "FailedPrecondition", "another pool");
  await refused(newNode({ dataDir: single.dataDir, pool }), "FailedPrecondition", "a node of its own");
  await refused(newNode({ pool, via: [single.volt] }), "InvalidArgument", "--via");
  const { servers } = await natsFor(context, 1);
  await refused(newNode({ dataDir, pool: { ...pool, servers: [servers[0].url] } }), "DataLoss", "NATS lacks records");
  await newNode({ dataDir, pool });
});

test("a setting overrules every member's flag, though it is saved already and one member has it", async (context) => {
  const members = await membersOn(await cluster(context), 1);
  for (const _ of upTo(2)) {
    const flagged = await members.another();
    expect((await statusOf(flagged)).relayOpen).toBe(true);
    await setParameters(members[0].api, { relayOpen: false });
    await expect.poll(async () => (await statusOf(flagged)).relayOpen).toBe(false);
  }
});
