import { randomBytes } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import * as Y from "yjs";
import { compileProtos } from "../../../src/apps/cli/services/proto-files.js";
import {
  AccountAPI,
  AdminAPI,
  Code,
  FleetAPI,
  join as joinNode,
  MeshAPI,
  ServiceAPI,
  SessionStatus,
  VoltAPI,
} from "../../../src/client/index.js";
import { checkFolder } from "../../../src/server/index.js";
import { all, contentOf, createFile, createSynapse, MiB } from "../../support/calls.js";
import { column, newDatabase, runnersOf } from "../../support/databases.js";
import { startUpload } from "../../support/files.js";
import { newFleet, portOf } from "../../support/fleets.js";
import { forwarder } from "../../support/forwarder.js";
import { startRequest } from "../../support/http.js";
import { clientFor, newNode, tempDir, through } from "../../support/nodes.js";
import { need, needProgram } from "../../support/outside.js";
import { probeProto } from "../../support/probe-server.js";
import { launch, serve } from "../../support/processes.js";
import { addRelay, invitationTo, tcpServer } from "../../support/relays.js";
import { storedWire } from "../../support/wires.js";

// A node that is not done after 4 s kills itself, so an exit code of 0 shows that it was in time.
test("SIGTERM fails the open calls of every kind, stalled ones too, and the node exits cleanly", async () => {
  const [relay, dataDir] = [await newNode({ relay: "open" }), tempDir()];
  const node = await serve(dataDir, ["--via", join(relay.dataDir, "volt.json")]);
  const [owner, link] = [clientFor(node.owner), await forwarder(node.volt.address)];
  const [large, file] = [
    await createFile(owner, "large", randomBytes(30 * MiB)),
    await createFile(owner, "file", "old"),
  ];
  const [wire, synapse, ends] = [await storedWire(owner), await createSynapse(owner), []];
  const note = (end) =>
    ends.push(
      end.then(
        () => "OK",
        ({ code }) => Code[code],
      ),
    );

  for (const client of [owner, clientFor({ ...node.owner, volt: through(relay.volt, node.volt) })]) {
    note(all(await client.wires.subscribe(wire)));
    note(all(await client.wires.consumer(wire, { follow: true })));
    note(all(await client.documents.watch(synapse, "doc", ["$.a"])));
    note((await client.documents.sync(synapse, new Y.Doc({ guid: "doc" }))).closed);
    const { stream, send } = await startUpload(client, { resourceId: file });
    await send("half");
    note(stream.read());
  }
  const frozen = clientFor({ ...node.owner, volt: { ...node.volt, address: link.address } });
  for (const stream of [frozen.files.download(large), frozen.service(AdminAPI).backUp({})])
    await stream[Symbol.asyncIterator]().next();
  link.freeze();
  await new Promise((resolve) =>
    startRequest(node.volt.http_address, `/files/${large}`, { as: owner }).end().on("response", resolve),
  );
  for (const address of [node.volt.address, node.volt.http_address]) {
    const socket = connect(Number(address.split(":").at(-1)), "127.0.0.1").on("error", () => {});
    onTestFinished(() => void socket.destroy());
  }

  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0 });
  expect(await Promise.all(ends)).toEqual(Array(10).fill("Unavailable"));
  expect((await checkFolder(dataDir)).faults).toEqual([]);
  expect(String(await contentOf(clientFor((await newNode({ dataDir })).owner), file))).toBe("old");
});

/** Stands for a busy machine, which gives processes of low priority no time. The result says how many it has frozen. */
function freezerOf(context, node) {
  need(context, existsSync("/proc/self/task"), "/proc");
  const frozen = new Set();
  onTestFinished(() => {
    for (const pid of frozen) if (existsSync(`/proc/${pid}`)) process.kill(Number(pid), "SIGKILL");
  });
  return () => {
    for (const pid of runnersOf(node.child.pid)) process.kill(Number(pid), "SIGSTOP") && frozen.add(pid);
    return frozen.size;
  };
}

test.for([
  ["nothing", undefined],
  ["a statement", (owner, databaseId) => column(owner, databaseId, "INSERT INTO t VALUES (2)")],
  ["a check", (owner) => owner.service(AdminAPI).checkStorage({})],
  ["a backup", (owner) => all(owner.service(AdminAPI).backUp({}))],
])("SQL processes that get no time for %s do not hold up a stop", async ([job, begin], context) => {
  const dataDir = tempDir();
  const node = await serve(dataDir);
  const owner = clientFor(node.owner);
  const databaseId = await newDatabase(owner, "CREATE TABLE t (n); INSERT INTO t VALUES (1)");
  const freezeAll = freezerOf(context, node);
  const before = freezeAll();
  const outcome = begin?.(owner, databaseId).catch(({ code }) => Code[code]);
  // A check or a backup starts a process of its own. The other call shows that the statement has arrived.
  if (/check|backup/.test(job)) await expect.poll(freezeAll, { interval: 5 }).toBeGreaterThan(before);
  else await owner.service(VoltAPI).getResource({ resourceId: databaseId });

  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0 });
  expect(await outcome).toBe(begin && "Unavailable");
  expect((await checkFolder(dataDir)).faults).toEqual([]);
  expect(await column(clientFor((await newNode({ dataDir })).owner), databaseId, "SELECT n FROM t")).toEqual([1]);
});

const issuerAt = (address) => ({ name: "k8s", url: `http://${address}`, kind: { case: "cluster", value: {} } });

test("calls that wait for a silent relay, issuer or server do not hold up a stop", async () => {
  const [relay, viaFile] = [await newNode({ relay: "closed" }), join(tempDir(), "via")];
  writeFileSync(viaFile, await invitationTo(relay));
  const node = await serve(tempDir(), ["--via", viaFile]);
  const owner = clientFor(node.owner);
  const link = await forwarder(relay.volt.address);
  await addRelay(owner, relay.volt, { address: link.address });
  await node.until("stderr", new RegExp(`"${link.address}".*attached to the relay`));
  const descriptors = await compileProtos([probeProto], []);
  let dials = 0;
  const address = await tcpServer(() => dials++);
  link.target = address;
  link.freeze();
  const calls = [
    owner.service(MeshAPI).getStatus({ includePeers: true }),
    owner.service(VoltAPI).publishFolder({ path: tempDir(), pathPrefix: "/site" }),
    addRelay(owner, relay.volt, { address }),
    owner.service(MeshAPI).examineUplinks({}),
    owner.service(AccountAPI).saveIssuer({ issuer: issuerAt(address) }),
    owner.service(ServiceAPI).exposeServer({ place: { name: "silent" }, address }),
    owner.service(ServiceAPI).exposeServer({ place: { name: "described" }, address, descriptors }),
  ].map((call) =>
    call.then(
      () => "OK",
      ({ code }) => Code[code],
    ),
  );
  await expect.poll(() => dials).toBeGreaterThanOrEqual(5);
  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0 });
  // A status leaves out the peers that it could not ask for.
  expect(await Promise.all(calls)).toEqual(["OK", ...Array(6).fill("Unavailable")]);
});

test("a device that is stopping does not dial its silent controller again", async (context) => {
  const [fleet, keyFile] = [await newFleet(), join(tempDir(), "key")];
  writeFileSync(keyFile, await fleet.key());
  const node = await serve(tempDir(), [
    "--fleet",
    keyFile,
    "--limit",
    "minRedialMs=10ms",
    "--limit",
    "maxRedialMs=50ms",
  ]);
  const owner = clientFor(node.owner);
  await storedWire(owner, {}, { name: "readings" });
  await newDatabase(owner, "CREATE TABLE t (n)");
  await fleet.hq.api.saveFleetOrder({ kind: "collect", path: "readings", groups: ["gateways"] });
  await expect.poll(() => fleet.hq.client.resources.idOf("readings").catch(() => "")).not.toBe("");
  await fleet.settled();
  const port = portOf(fleet.hq);
  await fleet.hq.close();
  await tcpServer(undefined, undefined, port);
  // The stop then pauses between the fleet's end and that of the forward, which tries again meanwhile.
  freezerOf(context, node)();
  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0 });
});

test("a device that is telling its silent controller that it leaves does not hold up a stop", async () => {
  const [fleet, keyFile] = [await newFleet(), join(tempDir(), "key")];
  writeFileSync(keyFile, await fleet.key());
  const node = await serve(tempDir(), ["--fleet", keyFile]);
  const owner = clientFor(node.owner);
  await node.until("stderr", /connected to the fleet's controller"/);
  const port = portOf(fleet.hq);
  await fleet.hq.close();
  await tcpServer(undefined, undefined, port);
  await owner.resources.get("/");
  const leaving = owner.service(FleetAPI).leaveFleet({});
  leaving.catch(() => {});
  // Calls on one connection arrive in order.
  await owner.resources.get("/");
  expect(await node.stop("SIGTERM")).toMatchObject({ status: 0 });
});

test("a join that waits for a silent relay ends with its signal", async () => {
  const [node, relay, stop] = [await newNode(), await newNode(), new AbortController()];
  const address = await tcpServer();
  const volt = {
    ...node.volt,
    direct_first: true,
    relay: { ca_pem: relay.volt.ca_pem, address, exchange_token: "unused" },
  };
  const joining = joinNode({ volt }, { signal: stop.signal });
  const api = clientFor(node.owner).service(VoltAPI);
  await expect.poll(async () => (await api.getSessions({ status: SessionStatus.PENDING })).session).toHaveLength(1);
  stop.abort();
  await expect(joining).rejects.toThrow(/aborted|cancelled/);
});

test("a node whose disk hangs is cut off, says so, and has lost nothing", async (context) => {
  const [strace, dataDir] = [needProgram(context, "strace"), tempDir()];
  const node = await serve(dataDir, ["--limit", "maxShutdownMs=200ms"]);
  const owner = clientFor(node.owner);
  const file = await createFile(owner, "file", "acknowledged");
  const hanging = launch(strace, [
    "-f",
    "-p",
    String(node.child.pid),
    "-e",
    "trace=fdatasync",
    "-e",
    "inject=fdatasync:delay_enter=3s",
  ]);
  await hanging.until("stderr", /attached/);
  const unanswered = createFile(owner, "late", "").catch(({ code }) => Code[code]);
  await hanging.until("stderr", /fdatasync/);
  expect(await node.stop("SIGTERM")).toMatchObject({ status: null, stderr: expect.stringContaining("maxShutdownMs") });
  expect(await unanswered).toBe("Unavailable");
  expect(String(await contentOf(clientFor((await newNode({ dataDir })).owner), file))).toBe("acknowledged");
});
