// Each way in which NATS can be set up so that a pool cannot use it.
import { expect, test } from "vitest";
import { refused } from "../../support/calls.js";
import { accountWith, natsFor, operatorOf, poolOn } from "../../support/nats.js";
import { newNode } from "../../support/nodes.js";
import { membersOn } from "../../support/pools.js";
import { closedPort } from "../../support/relays.js";
import { numbersOf, produce, storedWire } from "../../support/wires.js";

/** A member that waited for JetStream would outlast the test. */
const limits = { poolWaitMs: 600_000 };
const denied = (operation, subject) =>
  accountWith("jetstream: enabled", `permissions: { ${operation}: { deny: ["${subject}"] } }`);

test.for([
  ["an account with no JetStream", { config: accountWith("") }, /account has no JetStream/],
  ["no right to $KV.>", { config: denied("publish", "$KV.>") }, /may not publish to "\$KV\./],
  ["no right to $JS.API.>", { config: denied("publish", "$JS.API.>") }, /may not publish to "\$JS\.API\./],
  ["no right to replies", { config: denied("subscribe", "_INBOX.>") }, /may not subscribe to "_INBOX\./],
  ["no right to send on the pool's subjects", { config: denied("publish", "voltmesh.>") }, /publish to "voltmesh\./],
  ["no right to send news", { config: denied("publish", "voltmesh.*.news.>") }, /publish to "voltmesh\./],
  ["no right to hear the pool's subjects", { config: denied("subscribe", "voltmesh.>") }, /subscribe to "voltmesh\./],
  ["a tiny max_payload", { config: "max_payload: 2048" }, /max_payload is 2048/],
  ["too few subscriptions", { config: "max_subscriptions: 2" }, /maximum subscriptions/],
  ["too few streams", { config: accountWith("jetstream { max_streams: 2 }") }, /maximum number of streams/],
  ["an account with no disk", { config: accountWith("jetstream { max_file: 0, max_mem: 1M }") }, /storage/],
  ["a server with no room", { jetstream: "max_file_store: 1024" }, /storage/],
])("with %s, a member names the cause and does not wait", { timeout: 30_000 }, async ([, settings, cause], context) => {
  const pool = (await poolOn(await natsFor(context, 1, settings)))();
  await expect(newNode({ pool, limits })).rejects.toThrow(cause);
});

test("a stream of another's on the pool's subjects is named as the cause", async (context) => {
  const nats = await natsFor(context, 1);
  await (await operatorOf(nats.servers[0].url)).manager.streams.add({ name: "all", subjects: ["voltmesh.>"] });
  await refused(newNode({ pool: (await poolOn(nats))(), limits }), "FailedPrecondition", "overlap");
});

test.for([
  ["a leaf node", (hub) => `leafnodes { remotes: [{ url: "nats://${hub}" }] }`, ""],
  ["a leaf node with a domain", (hub) => `leafnodes { remotes: [{ url: "nats://${hub}" }] }`, "domain: edge"],
  ["a hub for leaf nodes", (hub) => `leafnodes { listen: "${hub}" }`, ""],
])("one server that is %s is no cluster, and carries a pool", async ([, config, jetstream], context) => {
  const nats = await natsFor(context, 1, { config: config(await closedPort()), jetstream });
  const members = await membersOn(nats, 2);
  const wire = await storedWire(members[0].api);
  await produce(members[0].api, wire, [1]);
  expect(await numbersOf(members[1].api, wire)).toEqual([1]);
  await refused(members.another({ pool: { ...members.pool(), replicas: 3 } }), "InvalidArgument", "not a cluster");
});

test("a cluster with no room says so, and does not wait for more servers", { timeout: 60_000 }, async (context) => {
  const nats = await natsFor(context, 3, { jetstream: "max_file_store: 1024" });
  await refused(newNode({ pool: (await poolOn(nats))(), limits }), "ResourceExhausted", "storage");
});
