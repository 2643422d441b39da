import { createHook } from "node:async_hooks";
import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Level } from "level";
import { describe, expect, onTestFinished, test } from "vitest";
import * as Y from "yjs";
import {
  AdminAPI,
  DocumentAPI,
  FleetAPI,
  FleetDeviceAPI,
  FolderAPI,
  FolderSyncAPI,
  ForwardAPI,
  MeshAPI,
  MessageAPI,
  ServiceAPI,
  SyncAPI,
  TerminalAPI,
  VersionAPI,
  VoltAPI,
} from "../../src/client/index.js";
import { readFleetKey } from "../../src/client/invitation.js";
import { Health } from "../../src/gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../../src/gen/grpc/reflection/v1alpha/reflection_pb.js";
import { OpenCalls } from "../../src/rpc/open-calls.js";
import { all, createFile, createSynapse, createWire, drain, MiB } from "../support/calls.js";
import { newDatabase } from "../support/databases.js";
import { clientFor, newNode } from "../support/nodes.js";
import { need, thorough } from "../support/outside.js";
import { reflector } from "../support/reflection.js";
import { attachedNode, everyWay, reachBy, tcpServer } from "../support/relays.js";
import { storedWire } from "../support/wires.js";

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

/** Sees each call of a method. A spy would keep the arguments alive. */
function observe(object, name, see) {
  const original = object[name];
  object[name] = function (...args) {
    see(...args);
    return original.apply(this, args);
  };
  onTestFinished(() => {
    object[name] = original;
  });
}

/** Counts what calls could leave behind. A subscriber, an editor or a listener that stayed would keep its call alive. */
function census(directory) {
  const [timers, iterators, calls] = [new Set(), new Set(), []];
  const hook = createHook({
    init: (id, type) => type === "Timeout" && timers.add(id),
    destroy: (id) => timers.delete(id),
  }).enable();
  onTestFinished(() => hook.disable());
  observe(Level.prototype, "attachResource", (resource) => iterators.add(resource));
  observe(Level.prototype, "detachResource", (resource) => iterators.delete(resource));
  observe(OpenCalls.prototype, "add", (call) => calls.push(new WeakRef(call)));
  const descriptors = (prefix) =>
    readdirSync("/proc/self/fd").filter((fd) => {
      try {
        return readlinkSync(`/proc/self/fd/${fd}`).startsWith(prefix);
      } catch {
        return false;
      }
    }).length;
  const socketsBefore = descriptors("socket:");
  return async () => {
    await nextTurn();
    collectGarbage();
    return {
      timers: timers.size,
      iterators: iterators.size,
      files: descriptors(directory),
      sockets: Math.max(descriptors("socket:") - socketsBefore, 0),
      served: calls.length,
      kept: calls.filter((call) => call.deref()).length,
    };
  };
}

async function streamingMethodsOf(client) {
  const stream = await client.service(ServerReflection).serverReflectionInfo();
  const [reflection, names] = [reflector(stream), []];
  for (const name of await reflection.services()) {
    const { methods } = (await reflection.describe(name)).getService(name);
    names.push(...methods.filter(({ methodKind }) => methodKind !== "unary").map((method) => method.name));
  }
  stream.cancel();
  return names.sort();
}

async function converse(opening, message) {
  const stream = await opening;
  stream.post(message);
  await drain(stream);
}

/** Makes the node a controller that pushes a secret, and gives the API as a device calls it, directly. */
async function deviceOf(node, owner) {
  const fleet = owner.service(FleetAPI);
  await fleet.createFleet({});
  await owner.secrets.put("pushed/token", "value");
  await fleet.saveFleetOrder({ kind: "push", path: "pushed", groups: ["*"] });
  const { volt, code } = await readFleetKey((await fleet.createFleetKey({})).text).open();
  const other = await newNode();
  const key = readFileSync(`${other.dataDir}/node.key`, "utf8");
  await other.close();
  const request = { code, name: "device", caPem: other.volt.ca_pem };
  const { sessionId } = await clientFor({ volt, credential: { key } }).service(FleetDeviceAPI).enrolDevice(request);
  const device = clientFor({ volt: node.volt, credential: { key, session_id: sessionId } }).service(FleetDeviceAPI);
  await all(device.listPush({ path: "pushed" }));
  return device;
}

describe.each(everyWay)("%s", (way) => {
  const times = thorough ? 2000 : 200;

  test(`each streaming method, cancelled ${times} times at random moments, leaves nothing behind`, async (context) => {
    need(context, existsSync("/proc/self/fd"), "/proc");
    const { owner, node, relay } = await reachBy(way, {
      relay: "open",
      enableTerminal: true,
      limits: { documentIdleMs: 0, sqlKeepMs: 1000 },
    });
    const [near, behind] = [clientFor(node.owner), await attachedNode([node.volt])];
    const [file, scratch] = [
      await createFile(near, "file", randomBytes(MiB / 2)),
      await createFile(near, "scratch", ""),
    ];
    const [wire, synapse] = [await createWire(near), await createSynapse(near)];
    await near.secrets.put("secret", "value");
    const stored = await storedWire(near);
    await newDatabase(near, "CREATE TABLE t (v)", { resource: { name: "db", alias: ["db"] } });
    const database = "@db";
    const [blob, empty] = [await near.documents.putBlob(synapse, Buffer.from("blob")), await createSynapse(near)];
    const start = (value) => ({ payload: { case: "start", value: { synapseId: synapse, ...value } } });
    const address = await tcpServer((socket) => socket.pipe(socket));
    const { resource: service } = await near.service(ForwardAPI).expose({ resource: { name: "tcp" }, address });
    const list = { messageRequest: { case: "listServices", value: "" } };
    const device = await deviceOf(node, near);
    // A device's later call replaces its earlier one.
    const unlessReplaced = (error) => error.message.startsWith("another connection follows") || Promise.reject(error);
    const calls = [
      // A Volt tunnel does not carry it.
      ["BackUp", (options) => all((way === "by Volt tunnel" ? near : owner).service(AdminAPI).backUp({}, options))],
      [
        "CommandStream",
        (options) =>
          converse(owner.service(TerminalAPI).commandStream(options), {
            payload: { case: "control", value: { command: "cat", pipes: Math.random() < 0.5 } },
          }),
      ],
      ["Connect", (options) => owner.connect({ subscribeResourceEvents: true }, options).then(all)],
      ["ConnectServer", (options) => owner.service(ServiceAPI).connectServer(options).then(drain)],
      [
        "Consume",
        (options) =>
          owner.wires
            .consumer(stored, { ...options, follow: true, name: Math.random() < 0.5 ? "" : "named", mode: "shared" })
            .then(all),
      ],
      ["DownloadFile", (options) => all(owner.files.download(file, options))],
      ["Execute", (options) => owner.databases.query(database, "INSERT INTO t VALUES (1)", options)],
      ["FetchPush", (options) => all(device.fetchPush({ path: "pushed", entryPath: "token" }, options))],
      [
        "FollowFleet",
        (options) =>
          converse(device.followFleet(options), { details: { ownerId: owner.identityId } }).catch(unlessReplaced),
      ],
      [
        "FollowFolder",
        (options) => converse(owner.service(FolderSyncAPI).followFolder(options), { resourceId: owner.identityId }),
      ],
      ["Forward", (options) => owner.forward(service.id, options).then(all)],
      ["GetSynapseBlob", (options) => all(owner.documents.getBlob(synapse, blob, options))],
      [
        "HostServer",
        (options) =>
          all(
            owner.service(ServiceAPI).hostServer({ place: { name: "hosted" }, methods: [{ path: "/a.A/B" }] }, options),
          ),
      ],
      ["ImportCSV", (options) => owner.databases.importCsv(database, "t", [Buffer.from("v\n1\n")], options)],
      [
        "Invoke",
        (options) => converse(owner.service(VoltAPI).invoke(options), { token: "t", targetDid: [behind.volt.id] }),
      ],
      ["ListDocuments", (options) => all(owner.service(DocumentAPI).listDocuments({ synapseId: synapse }, options))],
      [
        "ListEntries",
        (options) => all(owner.service(FolderAPI).listEntries({ resourceId: owner.identityId }, options)),
      ],
      ["ListPush", (options) => all(device.listPush({ path: "pushed" }, options))],
      ["ListRevocations", (options) => all(owner.service(MeshAPI).listRevocations({}, options))],
      ["ListSecrets", (options) => owner.secrets.list(owner.identityId, options)],
      [
        "ListVersions",
        (options) => all(owner.service(VersionAPI).listVersions({ resourceId: owner.identityId }, options)),
      ],
      ["Produce", (options) => owner.wires.producer(stored, { ...options, retryMs: 1 }).then(({ closed }) => closed)],
      ["PublishWire", (options) => owner.wires.publisher(wire, options).then(({ closed }) => closed)],
      [
        "PutSynapseBlob",
        (options) =>
          converse(owner.service(SyncAPI).putSynapseBlob(options), start({ hash: "A".repeat(43), size: 1n })),
      ],
      ["QueryWires", (options) => all(owner.service(MessageAPI).queryWires({ follow: true }, options))],
      ["ReadAudit", (options) => all(owner.service(AdminAPI).readAudit({}, options))],
      ["Replicate", (options) => converse(owner.service(DocumentAPI).replicate(options), { synapseId: empty })],
      [
        "ServerReflectionInfo",
        (options) => converse(owner.service(ServerReflection).serverReflectionInfo(options), list),
      ],
      [
        "ServerReflectionInfo",
        (options) => converse(owner.service(AlphaReflection).serverReflectionInfo(options), list),
      ],
      ["SubscribeWire", (options) => owner.wires.subscribe(wire, options).then(all)],
      [
        "SyncDocument",
        (options) => owner.documents.sync(synapse, new Y.Doc({ guid: "doc" }), options).then(({ closed }) => closed),
      ],
      ["UploadFile", (options) => owner.files.upload(scratch, Buffer.from("content"), options)],
      ["Watch", (options) => all(owner.service(Health).watch({}, options))],
      [
        "WatchSynapseDocumentState",
        (options) =>
          converse(owner.service(SyncAPI).watchSynapseDocumentState(options), start({ documentId: ["doc"] })),
      ],
      ["WatchSynapsePath", (options) => owner.documents.watch(synapse, "doc", ["$"], options).then(all)],
    ];
    expect(calls.map(([name]) => name)).toEqual(await streamingMethodsOf(owner));

    const count = census(`${node.dataDir}/content`);
    async function openAndCancel(call) {
      const controller = new AbortController();
      const end = call({ signal: controller.signal }).catch(({ message }) =>
        expect(message).toBe("the call was cancelled"),
      );
      for (let turns = Math.random() * 16; turns >= 1; turns--) await nextTurn();
      controller.abort();
      await end;
    }
    for (let round = 0; round < times / 2; round++) {
      await Promise.all([...calls, ...calls].map(([, call]) => openAndCancel(call)));
      // Or the node would fall behind, and all would be cancelled before it had seen them.
      await owner.service(VoltAPI).checkCompatibility({});
    }

    // A relay keeps the node's link, and a TLS tunnel. The node keeps the link of the one behind it.
    await expect.poll(() => [node.openCalls, relay?.openCalls]).toEqual([1, relay && (way === "relayed" ? 2 : 1)]);
    await expect.poll(count).toMatchObject({ iterators: 0, files: 0, sockets: 0 });
    // A connection, a tunnel and the poll have timers of their own, and V8 keeps an object or two.
    await expect.poll(async () => (await count()).timers).toBeLessThan(10);
    await expect.poll(async () => (await count()).kept).toBeLessThan(10);
    expect((await count()).served).toBeGreaterThan(5 * times);
    // Unused content is removed in the background.
    const entries = () => readdirSync(`${node.dataDir}/content`, { recursive: true, withFileTypes: true });
    await expect.poll(() => entries().filter((entry) => entry.isFile())).toHaveLength(3);
  });
});
