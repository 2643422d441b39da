import { existsSync, statSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { userInfo } from "node:os";
import { join } from "node:path";
import { connectAsync } from "mqtt";
import { expect, onTestFinished, test } from "vitest";
import { AdminAPI, MessageAPI, VoltAPI } from "../../src/client/index.js";
import { all, createWire, refused, setParameters, share } from "../support/calls.js";
import { certificate } from "../support/http.js";
import { clientFor, guestOf, newNode, tempDir } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { ownerOf } from "../support/people.js";
import { launch, run, serve } from "../support/processes.js";
import { closedPort, quickRedial, tcpServer } from "../support/relays.js";
import { infoOf, messagesOf, produce, storedWire, textOf, upTo } from "../support/wires.js";

/** A Mosquitto that keeps any number of messages, and saves them when `save` asks. */
async function mosquitto(context, more = () => ["allow_anonymous true"]) {
  const [program, folder, address] = [needProgram(context, "mosquitto"), tempDir(), await closedPort()];
  const settings = [
    `user ${userInfo().username}`,
    "persistence true",
    `persistence_location ${folder}/`,
    "max_queued_messages 0",
  ];
  writeFileSync(
    join(folder, "conf"),
    [...settings, `listener ${address.split(":")[1]} 127.0.0.1`, ...(await more(folder)), ""].join("\n"),
  );
  const broker = {
    address,
    url: `mqtt://${address}`,
    async start() {
      broker.process = launch(program, ["-c", join(folder, "conf")]);
      await broker.process.until("stderr", / running/);
    },
    async save() {
      const savedAs = () =>
        existsSync(join(folder, "mosquitto.db")) && statSync(join(folder, "mosquitto.db"), { bigint: true }).mtimeNs;
      const before = savedAs();
      broker.process.child.kill("SIGUSR1");
      await expect.poll(savedAs).not.toBe(before);
    },
    async client(options) {
      const client = await connectAsync(broker.url, { reconnectPeriod: 0, ...options });
      onTestFinished(() => client.end(true));
      return client.on("error", () => {});
    },
    async publish(values, topic = "sensors/a", options = {}) {
      const client = await broker.client(options.login);
      for (const value of values) await client.publishAsync(topic, String(value), { qos: 1, retain: options.retain });
      await client.endAsync();
    },
  };
  await broker.start();
  return broker;
}

const stateOf = async (client, wire) => (await infoOf(client, wire)).bridges[0];
const textsOf = async (client, wire) => (await messagesOf(client, wire)).map(textOf);

async function bridge(client, wireId, request) {
  const { id } = await client.service(MessageAPI).createWireBridge({ wireId, ...request });
  await expect.poll(async () => (await stateOf(client, wireId)).connected).toBe(true);
  return id;
}

test("kill -9 of the node or of the broker loses no message that the broker had kept", async (context) => {
  const [broker, dataDir] = [await mosquitto(context), tempDir()];
  const start = () => serve(dataDir, ["--limit", "maxRedialMs=100ms", "--limit", "minRedialMs=20ms"]);
  let node = await start();
  const wire = await storedWire(clientFor(node.owner));
  await bridge(clientFor(node.owner), wire, { url: broker.url, topics: ["sensors/#"] });
  const distinct = async () => [...new Set(await textsOf(clientFor(node.owner), wire))].map(Number);
  let sent = 0;
  for (let round = 0; round < 3; round++) {
    // In the middle of a flood, with messages in flight.
    const live = await clientFor(node.owner).wires.consumer(wire, { from: "end", follow: true });
    const flood = broker.publish(upTo(3000, sent));
    let seen = 0;
    for await (const _ of live) if (++seen > 300) break;
    await node.stop("SIGKILL");
    await flood;
    sent += 3000;
    // The broker has saved its queue for the bridge, and dies while the bridge works through that.
    await broker.save();
    node = await start();
    await broker.process.stop("SIGKILL");
    await broker.start();
    await expect.poll(distinct, { interval: 200 }).toEqual(upTo(sent));
  }
  expect(await stateOf(clientFor(node.owner), wire)).toMatchObject({ skipped: 0n, lostSessions: 0 });
  expect((await messagesOf(clientFor(node.owner), wire, { limit: 1 }))[0].key).toBe("sensors/a");
});

test("a message that cannot be stored yet stays with the broker, and one that never can is counted", async (context) => {
  const [broker, node] = [await mosquitto(context), await newNode({ limits: quickRedial })];
  const owner = clientFor(node.owner);
  const wire = await storedWire(owner, { format: "json" });
  await bridge(owner, wire, { url: broker.url, topics: ["sensors/+"] });
  await setParameters(owner, { fileQuota: [{ identityDid: owner.identityId, maxBytes: 1n }] });
  await broker.publish([1, 2]);
  await expect.poll(async () => (await stateOf(owner, wire)).lastError).toContain("file_quota");
  await setParameters(owner, { fileQuota: [{ identityDid: owner.identityId, maxBytes: 1n << 30n }] });
  await broker.publish(["not JSON", 3]);
  await expect.poll(() => textsOf(owner, wire)).toEqual(["1", "2", "3"]);
  expect(await stateOf(owner, wire)).toMatchObject({ skipped: 1n, lastSkip: expect.stringContaining("not JSON") });

  await broker.process.stop("SIGKILL");
  await broker.start();
  await expect.poll(() => stateOf(owner, wire)).toMatchObject({ connected: true, lostSessions: 1 });
});

/** Passes on only MQTT 3.1.1, and answers any other version as a broker of that one does. */
const oldBrokerBefore = ({ address }) =>
  tcpServer((socket) => {
    socket.once("data", (first) => {
      if (first[first.indexOf("MQTT") + 4] !== 4) return socket.end(Buffer.of(0x20, 2, 0, 1));
      const onward = connect(Number(address.split(":")[1]), "127.0.0.1").on("error", () => {});
      onward.write(first);
      socket.pipe(onward).pipe(socket);
    });
  }, createServer());

test.for(["5", "3.1.1"])(
  "with MQTT %s a wire goes both ways, across a restart, and nothing loops",
  async (version, context) => {
    const broker = await mosquitto(context);
    const url = version === "5" ? broker.url : `mqtt://${await oldBrokerBefore(broker)}`;
    const [listener, heard, dataDir] = [await broker.client(), [], tempDir()];
    await listener
      .on("message", (topic, payload) => heard.push(`${topic} ${payload}`))
      .subscribeAsync("out/#", { qos: 1 });
    await broker.publish(["retained"], "in/a", { retain: true });
    const first = await newNode({ dataDir });
    const wire = await storedWire(clientFor(first.owner));
    await produce(clientFor(first.owner), wire, [["earlier", { key: "k" }]]);
    await bridge(clientFor(first.owner), wire, { url, topics: ["in/#"], publishTopic: "out/{key}" });
    await produce(clientFor(first.owner), wire, [
      ["bad", { key: "a/#" }],
      ...upTo(100).map((value) => [String(value), { key: "k" }]),
    ]);
    await expect.poll(() => stateOf(clientFor(first.owner), wire)).toMatchObject({ queued: 0n, skipped: 1n });
    await expect.poll(() => textsOf(clientFor(first.owner), wire)).toContain("retained");
    await first.close();

    await broker.publish(["meanwhile"], "in/b");
    const owner = clientFor((await newNode({ dataDir })).owner);
    await expect.poll(async () => (await stateOf(owner, wire)).connected).toBe(true);
    await broker.publish(["after"], "in/b");
    await expect.poll(async () => (await textsOf(owner, wire)).at(-1)).toBe("after");
    await produce(owner, wire, [["last", { key: "k" }]]);
    await expect.poll(() => heard).toEqual([...upTo(100), "last"].map((value) => `out/k ${value}`));
    expect((await textsOf(owner, wire)).filter((text) => /^(retained|meanwhile)$/.test(text))).toEqual([
      "retained",
      "meanwhile",
    ]);
  },
);

test("from the command line, over TLS, with a password from a secret that is shown nowhere", async (context) => {
  const { cert, key } = await certificate(context);
  const login = { username: "node", password: "the password", protocol: "mqtts", ca: cert };
  const broker = await mosquitto(context, async (folder) => {
    for (const [name, text] of Object.entries({ cert, key })) writeFileSync(join(folder, name), text);
    await run(needProgram(context, "mosquitto_passwd"), [
      "-b",
      "-c",
      join(folder, "users"),
      login.username,
      login.password,
    ]);
    return [`certfile ${folder}/cert`, `keyfile ${folder}/key`, `password_file ${folder}/users`];
  });
  const node = await newNode({ limits: quickRedial });
  const [owner, client] = [ownerOf(node), clientFor(node.owner)];
  const wire = await storedWire(client);
  writeFileSync(join(owner.cwd, "ca.pem"), cert);
  await client.secrets.put("password", "a wrong one");
  const command = [
    "wire",
    "bridge",
    "wire",
    `mqtts://${broker.address}`,
    "--topic",
    "#",
    "--user",
    "node",
    "--password-secret",
    "password",
    "--client-id",
    "gw",
  ];
  expect((await owner.run(command)).stderr).toMatch(/does not work yet: self.signed certificate/);
  const { stdout, stderr } = await owner.run([...command, "--ca", "ca.pem"]);
  expect(stderr).toMatch(/does not work yet: .*Not authorized/);
  await client.secrets.put("password", `${login.password}\n`);
  await expect.poll(async () => (await infoOf(client, wire)).bridges).toMatchObject([{ connected: true }]);
  await broker.publish(["21.5"], "a", { login });
  await expect.poll(() => textsOf(client, wire)).toEqual(["21.5"]);
  const audit = await all(client.service(AdminAPI).readAudit({}));
  expect(
    JSON.stringify([node.logs, audit.map(({ detail }) => detail), await owner.ok(["wire", "info", "wire"])]),
  ).not.toContain(login.password);

  const connections = async () => (await broker.process.until("stderr", /./)).match(/ as gw \(p5, c1/g)?.length;
  await owner.ok(["wire", "bridge", "wire", "--stop", stdout.trim()]);
  await expect.poll(connections, "the session is ended by a clean start").toBe(1);
});

test("a bridge needs its privilege and its secret, for as long as it runs", async (context) => {
  const [broker, node] = [await mosquitto(context), await newNode({ limits: quickRedial })];
  const [owner, bob] = [clientFor(node.owner), await guestOf(node.volt)];
  const [wireId, { resourceId: secret }] = [await storedWire(bob), await owner.secrets.put("password", "x")];
  const request = { wireId, url: broker.url, topics: ["a"], username: "bob", passwordSecretId: secret };
  const create = (changes) => bob.service(MessageAPI).createWireBridge({ ...request, ...changes });
  await refused(create(), "PermissionDenied", "volt:bridge-wire");
  await share(owner, owner.nodeId, bob, "volt:api-call", { extra: "volt:bridge-wire" });
  await refused(create(), "PermissionDenied", "password_secret_id");
  await share(owner, secret, bob, "read");
  for (const [changes, problem] of [
    [{ url: "mqtt://bob:hidden@127.0.0.1:1" }, /^(?!.*hidden).*no user or password/],
    [{ url: "http://127.0.0.1:1" }, "mqtt://"],
    [{ topics: ["a/#/b"] }, "topic filter"],
    [{ topics: [] }, "--topic"],
    [{ publishTopic: "a/+" }, "{key}"],
    [{ caPem: "x" }, "mqtts://"],
  ])
    await refused(create(changes), "InvalidArgument", problem);
  await refused(create({ wireId: await createWire(bob) }), "FailedPrecondition", "not persistent");
  await bridge(bob, wireId, request);
  await share(owner, secret, bob, "read", { deny: true });
  await expect
    .poll(() => stateOf(owner, wireId))
    .toMatchObject({ connected: false, lastError: expect.stringContaining("may no longer") });
  await bob.service(VoltAPI).deleteResource({ resourceId: wireId });
  expect((await owner.service(AdminAPI).listJobs({})).jobs).toEqual([]);
});
