// What callers who are not known can make a node hold.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { VoltClient as BrowserClient } from "../../../dist/client/browser/index.js";
import { generateSigningKey, privateKeyPem } from "../../../src/base/crypto/keys.js";
import { Code, join, LoginAPI, VoltAPI, WireAPI } from "../../../src/client/index.js";
import { Health } from "../../../src/gen/grpc/health/v1/health_pb.js";
import { methodPath } from "../../../src/rpc/route.js";
import { all, contentOf, create, createFile, createSynapse, createWire, MiB, refused } from "../../support/calls.js";
import { ask, startRequest } from "../../support/http.js";
import { clientFor, code, guestOf, newNode, reach, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { cli, serve } from "../../support/processes.js";
import { everyWay, logged, reachBy } from "../../support/relays.js";
import { upTo } from "../../support/wires.js";

const authenticate = methodPath(VoltAPI.method.authenticate);
const portOf = (address) => Number(address.split(":").at(-1));
const strangerAt = (volt) => ({ volt, credential: { key: privateKeyPem(generateSigningKey()) } });
const framed = (bytes, length = bytes.length, flag = 0) =>
  Buffer.concat([Buffer.of(flag, length >> 24, length >> 16, length >> 8, length), bytes]);

function held(socket) {
  onTestFinished(() => void socket.destroy());
  return socket.on("error", () => {});
}

const dial = (address, localAddress) =>
  held(connect({ port: portOf(address), host: "127.0.0.1", localAddress })).resume();
const closed = (emitter) => new Promise((resolve) => emitter.once("close", resolve));
const sessionTo = ({ address }) =>
  held(connectHttp2(`https://${address}`, { rejectUnauthorized: false, maxSessionMemory: 1000 }));

function request(session, path, headers) {
  const stream = session.request({ ":method": "POST", ":path": path, "content-type": "application/grpc", ...headers });
  const answer = new Promise((resolve) => stream.once("response", resolve).once("close", () => resolve({})));
  return Object.assign(
    stream.on("error", () => {}),
    { answer },
  );
}

test("a connection that says nothing, stops in its handshake or only idles is closed, and a known one is not", async () => {
  const node = await newNode({ limits: { handshakeMs: 300 } });
  const { address, http_address } = node.volt;
  const owner = clientFor(node.owner);
  const subscription = await owner.wires.subscribe(await createWire(owner));
  const watch = clientFor(strangerAt(node.volt)).service(Health).watch({})[Symbol.asyncIterator]();
  await watch.next();

  const [halfHello, halfRequest] = [dial(address), dial(http_address)];
  halfHello.write(Buffer.of(0x16, 3, 1, 2, 0, 1));
  halfRequest.write("GET /healthz HTTP/1.1\r\nHost: ");
  const noPreface = held(
    connectTls({ port: portOf(address), rejectUnauthorized: false, ALPNProtocols: ["h2"] }),
  ).resume();
  const noProtocol = held(connectTls({ port: portOf(address), rejectUnauthorized: false })).resume();
  const idle = sessionTo(node.volt);
  const goaway = once(idle, "goaway");
  await Promise.all(
    [dial(address), dial(http_address), halfHello, halfRequest, noPreface, noProtocol, idle].map(closed),
  );
  expect(String((await goaway)[2])).toContain("handshakeMs");
  expect(node.openCalls).toBe(2);
  subscription.stop();
});

test("an open relay closes a stranger's connection once it has no tunnel, and keeps a member's", async () => {
  const relay = await newNode({ relay: "open", limits: { idleSocketMs: 300 } });
  const [stranger, member] = [sessionTo(relay.volt), sessionTo(relay.volt)];
  const invoke = methodPath(VoltAPI.method.invoke);
  const [tunnel, witness] = [request(stranger, invoke), sessionTo(relay.volt)];
  const { token } = await clientFor(relay.owner).service(LoginAPI).createToken({});
  for (const headers of [{}, { "volt-token": token }]) await closed(request(member, invoke, headers).end().resume());
  request(witness, invoke).end().resume();
  expect(String((await once(witness, "goaway"))[2])).toContain("idleSocketMs");
  expect([stranger.closed, tunnel.closed]).toEqual([false, false]);

  tunnel.close();
  expect(String((await once(stranger, "goaway"))[2])).toContain("idleSocketMs");
  expect(member.closed).toBe(false);
});

test("a flood of connections crowds out only its own address", async () => {
  const node = await newNode({ limits: { maxStrangerConnections: 8 } });
  const [owner, patient] = [clientFor(node.owner), dial(node.volt.address)];
  const subscription = await owner.wires.subscribe(await createWire(owner));
  const flood = upTo(100).map((index) => dial(index % 2 ? node.volt.address : node.volt.http_address, "127.0.0.2"));
  await expect.poll(() => flood.filter((socket) => !socket.closed).length).toBe(7);
  await create(await guestOf(node.volt), "a newcomer gets in");
  expect([patient.closed, node.openCalls, logged(node, "maxStrangerConnections is 8")]).toEqual([false, 1, 1]);
  subscription.stop();
});

test("past maxConnections a port takes no more", async () => {
  const node = await newNode({ limits: { maxConnections: 3 } });
  for (const address of [node.volt.address, node.volt.http_address]) {
    const sockets = upTo(10).map(() => dial(address));
    await expect.poll(() => sockets.filter((socket) => !socket.closed).length).toBe(3);
  }
});

test.for([...everyWay, "by WebSocket"])(
  "strangers' calls (%s) make way for newer ones, and are told the limit",
  async (way) => {
    const { node, volt, owner } = await reachBy(way === "by WebSocket" ? "direct" : way, {
      limits: { maxStrangerCalls: 5 },
    });
    const stranger =
      way === "by WebSocket" ? new BrowserClient(strangerAt(volt), { WebSocket }) : clientFor(strangerAt(volt));
    onTestFinished(() => stranger.close());
    const errors = [];
    for (const _ of upTo(12)) {
      const watch = stranger.service(Health).watch({})[Symbol.asyncIterator]();
      await watch.next();
      all(watch).catch((error) => errors.push(`${Code[error.code]} ${/\w+ is \d+/.exec(error.message)}`));
    }
    await expect.poll(() => errors).toEqual(Array(7).fill("ResourceExhausted maxStrangerCalls is 5"));
    expect(node.openCalls).toBe(5);
    await create(owner, "a known caller needs no seat");
    expect(errors).toHaveLength(7);
  },
);

test("strangers' HTTP requests do too", async () => {
  const { volt } = await newNode({ limits: { maxStrangerCalls: 5 } });
  const statuses = [];
  for (const _ of upTo(12))
    startRequest(volt.http_address, authenticate, { method: "POST", headers: { "content-type": "application/json" } })
      .on("response", ({ statusCode }) => statuses.push(statusCode))
      .write("{");
  await expect.poll(() => statuses).toEqual(Array(7).fill(429));
});

test.for(everyWay)("a flood of Authenticate (%s) is refused by name, and approvals do not count", async (way) => {
  const { volt, owner, guest } = await reachBy(way, { limits: { maxJoinRequestsPerMinute: 3 } });
  for (const _ of upTo(4)) await guest();
  for (const _ of upTo(3)) await join({ volt });
  await refused(join({ volt }), "ResourceExhausted", "maxJoinRequestsPerMinute is 3");
  await create(owner, "known callers go on");
});

test("a stranger cannot fill a Volt tunnel that nobody reads", async () => {
  const { volt } = await reachBy("by Volt tunnel");
  const stream = await clientFor(strangerAt(volt))
    .service(VoltAPI)
    .authenticate({ clientName: "x".repeat(MiB) })
    .catch((error) => error);
  expect(stream.message).toContain("maxAnonymousRequestBytes");
});

test("a guest's calls, resources and documents are bounded, and the owner's calls and resources are not", async () => {
  const limits = { maxCallsPerIdentity: 3, maxMetadataBytesPerIdentity: 20_000, maxDocumentBytes: 50_000 };
  const { owner, guest } = await reach("direct", { limits });
  const [bob, large] = [await guest(), { description: "x".repeat(8000) }];
  const [wire, synapse] = [await createWire(bob), await createSynapse(bob)];
  const first = await create(bob, "first", large);
  await refused(create(bob, "second", large), "ResourceExhausted", "maxMetadataBytesPerIdentity is 20000");
  await refused(
    bob.service(VoltAPI).copyResource({ resourceId: first, toResourceId: bob.identityId }),
    "ResourceExhausted",
    "maxMetadataBytesPerIdentity",
  );
  await bob.service(VoltAPI).deleteResource({ resourceId: first });
  for (const client of [bob, owner, owner, owner]) await create(client, "fits", large);

  await bob.documents.set(synapse, "doc", "$.state.a", "x".repeat(30_000));
  await refused(
    bob.documents.set(synapse, "doc", "$.state.b", "y".repeat(30_000)),
    "ResourceExhausted",
    "maxDocumentBytes is 50000",
  );
  expect(Object.keys(await bob.documents.get(synapse, "doc", "$.state"))).toEqual(["a"]);

  for (const client of [owner, owner, owner, owner, bob, bob, bob]) await client.wires.subscribe(wire);
  await refused(bob.service(WireAPI).saveWire({}), "ResourceExhausted", "maxCallsPerIdentity is 3");
});

test("serve takes limits as people write them, and refuses what is none", async () => {
  const { owner } = await serve(tempDir(), ["--limit", "maxrequestbytes=1K", "--limit", "handshakeMs=2m"]);
  await refused(
    create(clientFor(owner), "a", { description: "x".repeat(2000) }),
    "ResourceExhausted",
    "vs 1024); the limit is maxRequestBytes",
  );
  for (const [VOLTMESH_LIMIT, text] of [
    ["maxThings=1", 'no limit "maxThings"'],
    ["maxUplinks=2,maxNameBytes=0", "1 or more"],
    ["maxUplinks=1K", "whole number"],
  ])
    expect(await cli(["serve", "--data", tempDir()], { env: { VOLTMESH_LIMIT } })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(text),
    });
});

test("under a memory cap, a node outlasts floods, bombs and deep nesting, and serves its owner meanwhile", async (context) => {
  const [prlimit, node] = [needProgram(context, "prlimit"), await serve(tempDir(), ["--challenge", code])];
  // The kernel refuses it 512 MiB more than it has at the start, which depends on the version of Node.js.
  // Unchecked, each flood below would ask for a gigabyte or more.
  const [, startKiB] = /VmData:\s+(\d+)/.exec(readFileSync(`/proc/${node.child.pid}/status`, "utf8"));
  execFileSync(prlimit, [`--pid=${node.child.pid}`, `--data=${1024 * startKiB + 512 * MiB}`]);
  const [{ volt }, owner] = [node, clientFor(node.owner)];
  const file = await createFile(owner, "file", "content");

  // Requests that never end, and bytes that no handler reads.
  const [almost, unread] = [
    framed(Buffer.alloc(250_000), 256_000),
    Buffer.concat([framed(Buffer.of()), Buffer.alloc(4 * MiB)]),
  ];
  for (const [path, body, each] of [
    [authenticate, almost, 500],
    [methodPath(Health.method.watch), unread, 40],
  ]) {
    const sessions = upTo(8).map(() => sessionTo(volt));
    let ended = 0;
    for (const session of sessions)
      for (const _ of upTo(each)) {
        const stream = request(session, path)
          .resume()
          .once("close", () => ended++);
        // One by one, so that each has all its bytes in before the next takes a seat.
        await Promise.race([new Promise((resolve) => stream.write(body, resolve)), stream.answer]);
      }
    await expect.poll(() => ended).toBe(8 * each - 256);
    expect(String(await contentOf(owner, file))).toBe("content");
    for (const session of sessions) session.destroy();
  }

  const zeros = Buffer.alloc(256 * MiB);
  const [gzip, br] = [gzipSync(zeros.subarray(0, 200 * MiB)), brotliCompressSync(zeros, { params: { 1: 1 } })];
  const session = sessionTo(volt);
  const bombs = upTo(40).map(
    () => request(session, authenticate, { "grpc-encoding": "gzip" }).end(framed(gzip, gzip.length, 1)).answer,
  );
  for (const headers of await Promise.all(bombs))
    expect(decodeURI(headers["grpc-message"])).toContain("maxAnonymousRequestBytes");
  const json = { "content-type": "application/json" };
  for (const [name, body] of Object.entries({ gzip, br })) {
    const answers = await Promise.all(
      upTo(20).map(() =>
        ask(volt.http_address, authenticate, { body, headers: { ...json, "content-encoding": name } }),
      ),
    );
    for (const { status, text } of answers)
      expect([status, text]).toEqual([429, expect.stringContaining("maxAnonymousRequestBytes")]);
  }

  const deepJson = `{"x":${"[".repeat(100_000)}${"]".repeat(100_000)}}`;
  expect((await ask(volt.http_address, authenticate, { body: deepJson, headers: json })).status).toBe(400);
  // Groups of an unknown field, each inside the last.
  const deepGroups = request(session, authenticate).end(framed(Buffer.alloc(250_000, 0x7b)));
  expect(String((await once(deepGroups, "data"))[0])).toContain("is not a valid AuthenticateRequest");

  expect(String(await contentOf(await guestOf(volt), file).catch(({ code }) => Code[code]))).toBe("PermissionDenied");
  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0, stderr: expect.not.stringContaining('"level":50') });
});
