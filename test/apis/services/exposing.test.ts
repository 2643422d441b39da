import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { expect, onTestFinished, test } from "vitest";
import { compileProtos } from "../../../src/apps/cli/services/proto-files.js";
import { hostServer } from "../../../src/client/grpc/index.js";
import { LoginAPI, OnlineStatus, PolicyDecision, ServiceAPI, VoltAPI } from "../../../src/client/index.js";
import { Health } from "../../../src/gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { opaqueMethod } from "../../../src/rpc/opaque-method.js";
import { refused } from "../../support/calls.js";
import { portOf } from "../../support/fleets.js";
import { clientFor, newNode, reach, tempDir } from "../../support/nodes.js";
import { bind, probeProto, probeServer } from "../../support/probe-server.js";
import {
  channelClient,
  expose,
  grant,
  listeningProbe,
  probeProcess,
  quickChecks,
  statusOf,
  ungrant,
} from "../../support/probes.js";
import { run } from "../../support/processes.js";
import { reflector } from "../../support/reflection.js";
import { closedPort, reachBy, tcpServer } from "../../support/relays.js";

const api = "test.v1.Probe";
const denied = expect.stringMatching(/^PERMISSION_DENIED/);
const descriptors = await compileProtos([probeProto], []);
const healthOf = async (client) => (await client.service(Health).check({ service: api })).status;
const problems = async (client) =>
  (await client.service(ServiceAPI).listServers({})).servers.map(({ problem }) => problem);
const reflectorOf = async (client) => reflector(await client.service(ServerReflection).serverReflectionInfo());

function setOf(name, services, field = "text") {
  const type = ".other.Note";
  const file = services.map((service, index) => ({
    name: index === 0 ? name : `${index}.proto`,
    package: service.slice(0, service.lastIndexOf(".")),
    syntax: "proto3",
    dependency: ["note.proto"],
    service: [
      {
        name: service.split(".").at(-1),
        method: ["GetResource", "Extra"].map((each) => ({ name: each, inputType: type, outputType: type })),
      },
    ],
  }));
  const note = {
    name: "note.proto",
    package: "other",
    syntax: "proto3",
    messageType: [{ name: "Note", field: [{ name: field, number: 1, type: 9 }] }],
  };
  return toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file: [...file, note] }));
}

test("a share of some methods, a deny of one, a policy and a narrowed token each decide a call, and who finds the service", async () => {
  const { owner, guest, node } = await reach("direct");
  const id = await expose(owner, "probe", (await listeningProbe()).address);
  const bob = await guest("bob");
  const client = await channelClient(bob.config);
  const chatCode = async () => (await statusOf(client.Chat().end())).code;
  const found = async () => [
    (await bob.service(VoltAPI).discoverServices({ serviceApi: ["test.*"] })).resource.length,
    (await (await reflectorOf(bob)).services()).includes(api),
    await healthOf(bob).catch(() => "unknown"),
  ];
  expect([await client.ask(), await found()]).toEqual([denied, [0, false, "unknown"]]);
  await grant(owner, id, bob, "service-call", `/${api}/Unary`);
  expect([await client.ask(), await chatCode(), await found()]).toEqual(["probe", 7, [1, true, 1]]);
  await refused(grant(owner, id, bob, "service-call", "Unary"), "InvalidArgument", "package.Service/Method");
  await refused(
    bob.service(ServiceAPI).exposeServer({ place: { name: "x" }, address: "127.0.0.1:1" }),
    "PermissionDenied",
  );
  expect((await bob.service(ServiceAPI).listServers({})).servers).toMatchObject([{ address: "" }]);

  await grant(owner, id, bob, "read");
  await grant(owner, id, bob, "service-call", `${api}/Unary`, PolicyDecision.DENY);
  expect([await client.ask(), await chatCode()]).toEqual([denied, 0]);
  await ungrant(owner, bob);
  await grant(owner, id, bob, "service-call", `${api}/*`);
  const forbid = (customPolicy) => owner.service(VoltAPI).setPolicy({ customPolicy });
  await forbid(`forbid (principal, action, resource) when { context has method && context.method == "${api}/Chat" };`);
  expect([await client.ask(), await chatCode()]).toEqual(["probe", 7]);
  await forbid('forbid (principal, action == Action::"read", resource);');
  expect(await client.ask()).toEqual(denied);

  for (const [access, answer] of [
    ["read", "probe"],
    ["publish", denied],
  ]) {
    const { token } = await owner.service(LoginAPI).createToken({ scopes: [{ resourceId: id, action: access }] });
    const narrowed = await channelClient({ ...owner.config, credential: { ...owner.config.credential, token } });
    expect(await narrowed.ask()).toEqual(answer);
  }
  const metrics = await (await fetch(`${node.volt.http_address}/metrics`)).text();
  expect(metrics).toContain(`voltmesh_service_calls_total{service="probe",method="${api}/Unary",code="OK"} 3`);
  expect(metrics).toContain(
    `voltmesh_service_calls_total{service="probe",method="${api}/Chat",code="PermissionDenied"} 2`,
  );
  expect(metrics).toContain(`voltmesh_service_call_seconds_count{service="probe",method="${api}/Unary"} 7`);
});

test("no service shadows the node, a caller chooses between two with one API, and their files do not mix", async () => {
  const { owner, guest, volt } = await reach("direct");
  const [one, two] = [await listeningProbe({ name: "one" }), await listeningProbe({ name: "two" })];
  const own = [VoltAPI.typeName, "voltmesh.v9.LaterAPI"];
  await refused(
    expose(owner, "x", one.address, { descriptors: setOf("a.proto", own) }),
    "FailedPrecondition",
    "no method",
  );
  await expose(owner, "a", one.address, { descriptors: setOf("service.proto", ["a.A", ...own], "first") });
  await expose(owner, "b", one.address, { descriptors: setOf("service.proto", ["b.B"], "second") });
  expect((await owner.resources.get("/")).id).toBe(volt.id);
  const { services, describe } = await reflectorOf(owner);
  expect((await services()).filter((name) => /^(a|b|voltmesh.v9)\./.test(name))).toEqual(["a.A", "b.B"]);
  const described = [(await describe("a.A")).getService("a.A"), (await describe("b.B")).getService("b.B")];
  expect(described.map(({ methods }) => methods[0].input.fields[0].name)).toEqual(["first", "second"]);
  expect(described[0].file.name).not.toBe(described[1].file.name);

  const ids = [await expose(owner, "één", one.address), await expose(owner, "two", two.address)];
  const client = await channelClient(owner.config);
  expect(await client.ask()).toMatch(/^FAILED_PRECONDITION: several .*volt-service.*"één".*"two"/);
  expect([await client.ask("", { "volt-service": "two" }), await client.ask("", { "volt-service": ids[0] })]).toEqual([
    "two",
    "one",
  ]);
  expect(await client.ask("", { "volt-service": "three" })).toMatch(/^NOT_FOUND/);
  expect(await (await channelClient(owner.config, { service: "één" })).ask()).toBe("one");
  const bob = await guest("bob");
  await grant(owner, ids[1], bob, "read");
  const ofBob = await channelClient(bob.config);
  expect([await ofBob.ask(), await ofBob.ask("", { "volt-service": ids[0] })]).toEqual(["two", denied]);
});

test("a service outlasts a restart, a rename and a move of its server, and neither a copy nor its id brings it back", async () => {
  const first = await newNode({ limits: quickChecks });
  const address = await closedPort();
  const id = await expose(clientFor(first.owner), "probe", address, { descriptors });
  const client = await channelClient(first.owner);
  expect(await client.ask()).toBe('UNAVAILABLE: the service "probe" cannot be reached (ECONNREFUSED); is it running?');
  await listeningProbe({ address, reflection: false });
  expect(await client.ask()).toBe("probe");
  await first.close();
  expect(await client.ask()).toMatch(/^UNAVAILABLE/);
  const owner = clientFor((await newNode({ dataDir: first.dataDir, port: portOf(first) })).owner);
  await new Promise((resolve, reject) =>
    client.waitForReady(Date.now() + 20_000, (error) => (error ? reject(error) : resolve())),
  );
  expect(await client.ask()).toBe("probe");

  const volt = owner.service(VoltAPI);
  await volt.saveResource({ resource: { ...(await owner.resources.get(id)), name: "renamed" } });
  const chat = client.Chat();
  chat.write({});
  await once(chat, "data");
  expect(await expose(owner, "renamed", (await listeningProbe({ name: "moved" })).address)).toBe(id);
  expect(await client.ask()).toBe("moved");
  chat.write({});
  await once(chat, "data");
  const ended = statusOf(chat);
  await volt.copyResource({ resourceId: id, toResourceId: owner.identityId });
  await volt.deleteResource({ resourceId: id });
  expect((await ended).details).toContain("has been removed");
  await volt.saveResource({ create: true, resource: { id, name: "again", kind: ["volt:grpc-service"] } });
  expect(await client.ask()).toMatch(/^UNIMPLEMENTED/);
});

test("health is the server's own, a busy server keeps its calls, and one that is back is asked for its methods again", async () => {
  const { owner } = await reach("direct", { limits: { ...quickChecks, serviceTimeoutMs: 2000 } });
  const server = await listeningProbe({ health: true });
  await expose(owner, "probe", server.address, { descriptors: setOf("a.proto", ["a.A"]) });
  await expose(owner, "probe", server.address);
  const client = await channelClient(owner.config);
  const watch = owner.service(Health).watch({ service: api })[Symbol.asyncIterator]();
  const next = async () => (await watch.next()).value.status;
  expect(await next()).toBe(1);
  server.health[api] = "NOT_SERVING";
  expect([await next(), await problems(owner), await client.ask()]).toEqual([
    2,
    ["says that it is not serving"],
    "probe",
  ]);
  expect((await owner.resources.get("probe")).onlineStatus).toBe(OnlineStatus.OFFLINE);
  server.health[api] = "SERVING";
  expect(await next()).toBe(1);
  const chat = client.Chat().on("error", () => {});
  server.health[""] = "hang";
  expect([await next(), await problems(owner)]).toEqual([2, ["does not answer its health check"]]);
  chat.write({});
  await once(chat, "data");

  server.forceShutdown();
  const other = new grpc.Server();
  onTestFinished(() => other.forceShutdown());
  new ReflectionService(loadSync("examples/grpc/greeter.proto")).addToServer(other);
  await bind(other, server.address);
  await expect
    .poll(async () => (await owner.resources.get("probe")).serviceDescription.serviceApi)
    .toEqual(["demo.Greeter"]);
});

test("a stalled server gives UNAVAILABLE to the calls that it holds and to new ones, while another answers", async () => {
  const { owner } = await reach("direct", { limits: { ...quickChecks, serviceTimeoutMs: 2000 } });
  const frozen = await probeProcess("frozen");
  await expose(owner, "frozen", frozen.address);
  await expose(owner, "fine", (await listeningProbe({ name: "fine" })).address);
  const client = await channelClient(owner.config);
  const ask = (name) => client.ask("", { "volt-service": name });
  frozen.child.kill("SIGSTOP");
  const held = ask("frozen");
  expect(await Promise.race([held, ask("fine")])).toBe("fine");
  const stalled = 'UNAVAILABLE: the service "frozen" has not answered for 2000 ms (serviceTimeoutMs); has it stalled?';
  expect([await held, await ask("frozen")]).toEqual([stalled, stalled]);
  frozen.child.kill("SIGCONT");
  await expect.poll(() => ask("frozen")).toBe("frozen");
});

test("TLS, a client certificate and a Unix socket work, and each wrong server is refused with the cause", async () => {
  const { owner, guest, node } = await reach("direct");
  const dir = tempDir();
  const [cert, key] = ["cert", "key"].map((name) => join(dir, name));
  const subject = ["-subj", "/CN=probe.test", "-addext", "subjectAltName=DNS:probe.test"];
  await run("openssl", ["req", "-x509", "-nodes", "-newkey", "ed25519", "-keyout", key, "-out", cert, ...subject]);
  const [certPem, keyPem] = [cert, key].map((path) => readFileSync(path, "utf8"));
  const pair = { cert_chain: Buffer.from(certPem), private_key: Buffer.from(keyPem) };
  const { address } = await listeningProbe({
    credentials: grpc.ServerCredentials.createSsl(pair.cert_chain, [pair], true),
  });
  const tls = { caPem: certPem, serverName: "probe.test" };
  const fails = (at, more, ...why) => refused(expose(owner, "probe", at, more), ...why);
  await fails(address, {}, "Unavailable", "does it need TLS?");
  await fails(address, { tls: {} }, "Unavailable", "SELF_SIGNED");
  await fails(address, { tls: { caPem: certPem } }, "Unavailable", "ALTNAME");
  await fails(address, { tls }, "Unavailable", "client certificate");
  await fails(address, { tls: { ...tls, certPem } }, "InvalidArgument", "go together");
  await fails(await tcpServer(undefined, createServer()), {}, "Unavailable", "is it a gRPC server");
  await fails((await listeningProbe({ reflection: false })).address, {}, "FailedPrecondition", "--proto");
  await fails("nowhere", {}, "InvalidArgument", "host:port");
  await fails(address, { descriptors: Buffer.from("syntax") }, "InvalidArgument", "FileDescriptorSet");
  expect(await problems(owner)).toEqual([]);

  const client = await channelClient(owner.config);
  await expose(owner, "probe", address, { tls: { ...tls, certPem, keyPem } });
  expect(await client.ask()).toBe("probe");
  const socket = `unix:${join(dir, "socket")}`;
  await listeningProbe({ name: "unix", address: socket });
  await expose(owner, "probe", socket);
  expect(await client.ask()).toBe("unix");
  const bob = await guest("bob");
  await grant(owner, node.volt.id, bob, "api-call", "volt:expose");
  await refused(expose(bob, "probe", socket), "PermissionDenied", "Unix socket");
});

test("hosts need a privilege, share the calls, come back after a restart, and end with their right", async () => {
  const { owner, guest, node } = await reach("direct");
  const bob = await guest("bob");
  await refused(hostServer(bob.config, "probe", probeServer()), "PermissionDenied", "volt:host-service");
  await grant(owner, node.volt.id, bob, "api-call", "volt:host-service");
  const hosts = await Promise.all(["a", "b"].map((name) => hostServer(bob.config, "probe", probeServer({ name }))));
  expect(hosts[0].id).toBe(hosts[1].id);
  expect(await (await reflectorOf(owner)).services()).toContain(api);
  const client = await channelClient(owner.config);
  const answers = async () => [await client.ask(), await client.ask()].sort();
  expect(await answers()).toEqual(["a", "b"]);
  const unasked = await owner.service(ServiceAPI).connectServer();
  unasked.post({ connectionId: "x" });
  await refused(unasked.read(), "NotFound");

  await node.close();
  await newNode({ dataDir: node.dataDir, port: portOf(node) });
  await expect.poll(answers).toEqual(["a", "b"]);
  hosts[0].close();
  await hosts[0].closed;
  await expect.poll(answers).toEqual(["b", "b"]);
  const ended = refused(hosts[1].closed, "PermissionDenied");
  await ungrant(owner, bob);
  await ended;
  expect(await client.ask()).toBe('UNAVAILABLE: the service "probe" is offline: no program hosts it now');
});

test("a Volt tunnel, which has no metadata, is refused", async () => {
  const { owner } = await reachBy("by Volt tunnel");
  await expose(owner, "probe", (await listeningProbe()).address);
  const { parent } = opaqueMethod({ path: `/${api}/Unary`, clientStreaming: false, serverStreaming: false });
  await refused(owner.service(parent).unary({}), "Unimplemented", "TLS tunnel");
});
