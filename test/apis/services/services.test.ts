import { once } from "node:events";
import * as grpc from "@grpc/grpc-js";
import { protoUtils } from "@tdxvolt/volt-client-grpc";
import { describe, expect, onTestFinished, test } from "vitest";
import { publicKeyDer } from "../../../src/base/crypto/keys.js";
import { VoltAPI } from "../../../src/client/index.js";
import { RemoteResponseSchema } from "../../../src/gen/tdx/volt_api/volt/v1/remote_pb.js";
import { encode } from "../../../src/rpc/codec.js";
import { generateTunnelKey } from "../../../src/rpc/tunnel/cipher.js";
import { create, drain, refused, share } from "../../support/calls.js";
import { discoverEcho, echoApi, echoService, hostEcho } from "../../support/echo-service.js";
import { clientFor, code, reach, ways } from "../../support/nodes.js";
import { connect, ended, hashedCode, letGrpcDial, officialClient } from "../../support/official.js";
import { rawClient, tokenFor } from "../../support/raw.js";

async function stage(way) {
  const parts = await reach(way);
  const join = (volt, credential) =>
    officialClient({ client_name: "app", credential: { challenge_code: hashedCode(code), ...credential }, volt });
  // The official client cannot host through a relay: it leaves such frames undecoded.
  const [host, caller] = [await join(parts.node.volt), await join(parts.volt)];
  const allow = (id, options) => share(clientFor(host.config), id, clientFor(caller.config), "read", options);
  return { ...parts, join, host, caller, allow };
}

describe.each(ways)("%s", (way) => {
  test("an official client hosts a service through the node, and another discovers and calls it", async () => {
    const { host, caller, allow } = await stage(way);
    const { resource, log } = await hostEcho(host);
    expect(await discoverEcho(caller)).toBeUndefined();
    await expect(caller.unaryCall("Echo", { text: "unshared" }, resource)).rejects.toThrow("may not call");

    await allow(resource.id);
    const service = await discoverEcho(caller);
    expect(await caller.unaryCall("Echo", { text: "one" }, service)).toEqual({ text: "ONE" });
    const chat = caller.bidiStreamingCall("Chat", { text: "two" }, service);
    const finished = ended(chat);
    await once(chat, "data");
    chat.write({ text: "three" });
    expect((await once(chat, "data"))[0]).toEqual({ text: "THREE" });
    chat.end();
    await finished;
    expect(log).toEqual(["one", "two", "three"]);
  });

  test("a call ends when its right goes, which the host sees as an error", async () => {
    const { host, caller, allow } = await stage(way);
    const { resource, log } = await hostEcho(host, { discoverable: "DISCOVERY_MODE_PUBLIC_GLOBAL" });
    const chat = caller.bidiStreamingCall("Chat", { text: "hello" }, resource);
    const outcome = ended(chat).catch((error) => error.message);
    await once(chat, "data");
    await allow(resource.id, { deny: true });
    expect(await outcome).toContain("may not call");
    await expect.poll(() => log).toEqual(["hello", "(error)"]);
  });

  test("a service goes offline with its connection, and comes back with online_services", async () => {
    const { host, caller, owner } = await stage(way);
    const { resource } = await hostEcho(host, { discoverable: "DISCOVERY_MODE_PUBLIC_GLOBAL" });
    const events = (await owner.connect({ subscribeResourceEvents: true }))[Symbol.asyncIterator]();
    async function nextStatus() {
      for (;;) {
        const changed = (await events.next()).value.value.resource;
        if (changed.id === resource.id) return changed.onlineStatus;
      }
    }
    host.disconnect();
    expect(await nextStatus()).toBe(2);
    expect(await discoverEcho(caller)).toBeUndefined();
    const [offline] = (await caller.DiscoverServices({ service_api: [echoApi], include_offline: true })).resource;
    expect(offline).toMatchObject({
      online_status: "ONLINE_STATUS_OFFLINE",
      service_description: { host_connection_id: "", proto_file: [] },
    });
    await expect(caller.unaryCall("Echo", { text: "x" }, resource)).rejects.toThrow("is offline");

    await connect(await officialClient(host.config), { online_services: true, accept_invocation: true });
    expect(await nextStatus()).toBe(1);
    expect((await discoverEcho(caller)).id).toBe(resource.id);
  });
});

test("each discovery mode shows a service to whom it says", async () => {
  const { host, caller, node, allow } = await stage("relayed");
  const nearby = await officialClient({ ...caller.config, volt: node.volt });
  await connect(host, { accept_invocation: true });
  const ids = [];
  for (const name of ["TRUSTED", "PUBLIC", "TRUSTED_GLOBAL", "PUBLIC_GLOBAL"]) {
    const service = { ...echoService({ discoverable: `DISCOVERY_MODE_${name}` }), name };
    // The second save finds the first by its name.
    await host.SetServiceStatus({ service });
    ids.push((await host.SetServiceStatus({ service })).resource.id);
  }
  const seen = async (client) =>
    (await client.DiscoverServices({})).resource
      .map(({ name }) => name)
      .sort()
      .join();
  expect([await seen(nearby), await seen(caller)]).toEqual(["PUBLIC,PUBLIC_GLOBAL", "PUBLIC_GLOBAL"]);
  for (const id of ids) await allow(id);
  expect([await seen(nearby), await seen(caller)]).toEqual([
    "PUBLIC,PUBLIC_GLOBAL,TRUSTED,TRUSTED_GLOBAL",
    "PUBLIC_GLOBAL,TRUSTED_GLOBAL",
  ]);
});

test("a host with a gRPC server of its own is found and called, and asks the node about its caller", async () => {
  const { node, owner, join, caller, host: first } = await stage("direct");
  await share(owner, owner.nodeId, clientFor(first.config), "api-call", { extra: "volt:host-server" });
  // Another loopback address, since no guest's certificate may name the node's own.
  const host = await join(node.volt, { key: first.config.credential.key, bindIp: "127.0.0.2" });
  letGrpcDial("127.0.0.2");
  const description = { ...echoService().service_description, service_api: [echoApi] };
  const methods = protoUtils.getServiceDescriptors({ service_description: description });
  const server = new grpc.Server();
  onTestFinished(() => server.forceShutdown());
  const bidi = Object.fromEntries(
    Object.entries(methods).map(([name, method]) => [name, { ...method, requestStream: true, responseStream: true }]),
  );
  const Echo = (call) =>
    call.once("data", async () => {
      const [token] = call.metadata.get("volt-token");
      const { decision } = await host.CanAccessResource({ token, resource_id: resource.id, access: "echo:shout" });
      call.write({ text: decision });
      call.end();
    });
  server.addService(bidi, { Echo, Chat: Echo });
  const { ca, key, cert } = host.config.credential;
  const tls = grpc.ServerCredentials.createSsl(
    Buffer.from(ca),
    [{ private_key: Buffer.from(key), cert_chain: Buffer.from(cert) }],
    true,
  );
  const port = await new Promise((resolve, reject) =>
    server.bindAsync("127.0.0.2:0", tls, (error, bound) => (error ? reject(error) : resolve(bound))),
  );

  const service = echoService({
    host_type: "SERVICE_HOST_TYPE_SERVER",
    host_address: `127.0.0.2:${port}`,
    discoverable: "DISCOVERY_MODE_PUBLIC",
  });
  await expect(host.SetServiceStatus({ service })).rejects.toThrow("Connect stream");
  await connect(host);
  const { resource } = await host.SetServiceStatus({ service });
  const found = await discoverEcho(caller);
  expect(found.service_description.host_ca_pem).toBe(node.volt.ca_pem);
  expect((await caller.unaryCall("Echo", {}, found)).text).toBe("POLICY_DECISION_DENY");
  await share(clientFor(host.config), resource.id, clientFor(caller.config), "echo:shout");
  expect((await caller.unaryCall("Echo", {}, found)).text).toBe("POLICY_DECISION_PERMIT");
});

test("the node checks a caller for the host, which checks nothing", async () => {
  const { host, caller, node } = await stage("direct");
  const { resource, log } = await hostEcho(host, { discoverable: "DISCOVERY_MODE_PUBLIC" });
  const hostId = host.credential.identityId;
  const tokenWith = (claims) =>
    tokenFor(caller.config, { aud: hostId, k: publicKeyDer(generateTunnelKey()).toString("base64"), ...claims });
  async function invoke(token, fields = {}) {
    const stream = await rawClient(node.volt, { token: tokenWith({}) })
      .service(VoltAPI)
      .invoke();
    stream.post({ token, targetDid: [hostId], targetServiceId: resource.id, ...fields });
    await stream.read();
    return stream;
  }
  for (const claims of [{ sub: node.owner.credential.session_id }, { exp: 1 }, { aud: node.volt.id }])
    await refused(invoke(tokenWith(claims)), "Unauthenticated");
  await refused(invoke(tokenWith({}), { targetServiceId: "" }), "Unauthenticated");
  await refused(invoke(tokenWith({}), { targetServiceId: hostId }), "NotFound", "hosts no service");
  await refused(
    rawClient(node.volt, { token: tokenWith({}) })
      .service(VoltAPI)
      .getResources({}),
    "Unauthenticated",
  );

  // Whoever has only seen the token cannot encrypt, and must not get a plain payload through.
  const stream = await invoke(tokenWith({}));
  const call = { methodName: `/${echoApi}/Echo`, invokeRequest: { case: "request", value: Buffer.from("\n\x01x") } };
  stream.post({
    requestPayload: {
      case: "payload",
      value: encode(RemoteResponseSchema, { payload: { case: "methodInvoke", value: call } }),
    },
  });
  await refused(drain(stream), "InvalidArgument", "cannot read");
  expect(log).toEqual([]);
});

test("nobody registers a service under another host, or takes one over without the right to write it", async () => {
  const { host, caller, allow } = await stage("direct");
  const { resource } = await hostEcho(host);
  await connect(caller, { accept_invocation: true });
  await allow(resource.id);
  await expect(
    caller.SetServiceStatus({ service: echoService({ host_client_id: host.credential.identityId }) }),
  ).rejects.toThrow("your own DID");
  await expect(caller.SetServiceStatus({ service: { ...echoService(), id: resource.id } })).rejects.toThrow(
    "volt:resource-write",
  );
  await expect(
    caller.SetServiceStatus({ service: echoService({ host_type: "SERVICE_HOST_TYPE_BUILTIN" }) }),
  ).rejects.toThrow("host_type");
});

test("a right to write does not publish a resource, and its owner can take a description away", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, id] = [await guest(), await create(owner, "private")];
  await share(owner, id, bob, "write");
  const save = (client, fields) => client.service(VoltAPI).saveResource({ resource: { id, ...fields } });
  await refused(save(bob, { serviceDescription: { discoverable: 2 } }), "PermissionDenied", "only its owner");
  const { resource } = await save(owner, { serviceDescription: { discoverable: 1 } });
  await refused(save(bob, { serviceDescription: { discoverable: 2 } }), "PermissionDenied", "only its owner");
  await save(bob, { description: "fine", serviceDescription: resource.serviceDescription });
  expect((await save(owner, { name: "private", kind: ["plain"] })).resource.serviceDescription).toBeUndefined();
});
