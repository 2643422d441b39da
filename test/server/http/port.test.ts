import { brotliDecompressSync, gunzipSync } from "node:zlib";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { describe, expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { FileAPI, VoltAPI } from "../../../src/client/index.js";
import { Health } from "../../../src/gen/grpc/health/v1/health_pb.js";
import { startNode } from "../../../src/server/index.js";
import { all, createFile, MiB, refused, setParameters, setSession } from "../../support/calls.js";
import { ask, certificate, tokenOf } from "../../support/http.js";
import { clientFor, guestOf, newNode, reach, tempDir } from "../../support/nodes.js";

const getResource = `/${VoltAPI.typeName}/GetResource`;
const json = { "content-type": "application/json" };
/** What a proxy adds, which makes a caller one from another machine. */
const fromAfar = { "x-forwarded-for": "203.0.113.9" };

async function stage(settings) {
  const node = await newNode(settings);
  const [owner, base] = [clientFor(node.owner), node.volt.http_address];
  const call = (options) =>
    ask(base, getResource, {
      ...{ as: owner, body: JSON.stringify({ resource_id: owner.identityId }), ...options },
      headers: { ...json, ...options?.headers },
    });
  return { node, owner, base, call };
}

/** The status with which the WebSocket is answered. */
function upgrade(base, options) {
  const socket = new WebSocket(`${base.replace("http", "ws")}/api`, options).on("error", () => {});
  onTestFinished(() => socket.terminate());
  return new Promise((resolve) => {
    socket.on("open", () => resolve(101)).on("unexpected-response", (_, { statusCode }) => resolve(statusCode));
  });
}

describe.each([
  ["Connect with JSON", createConnectTransport, { useBinaryFormat: false }],
  ["Connect in binary", createConnectTransport, { useBinaryFormat: true }],
  ["gRPC-Web", createGrpcWebTransport, {}],
])("%s", (_name, transportOf, options) => {
  const connected = (baseUrl, service) =>
    createClient(service, transportOf({ baseUrl, httpVersion: "1.1", ...options }));
  const as = (client) => ({ headers: { "volt-token": tokenOf(client) } });

  test("carries calls and streams, under the same policy as gRPC", async () => {
    const { node, owner, base } = await stage();
    const [files, guest, content] = [connected(base, FileAPI), await guestOf(node.volt), "x".repeat(3 * MiB)];
    const resourceId = await createFile(owner, "file", "");
    await files.setFileContent({ resourceId, content: Buffer.from(content) }, as(owner));
    const blocks = (await all(files.downloadFile({ resourceId }, as(owner)))).flatMap(({ payload }) =>
      payload.case === "block" ? [payload.value] : [],
    );
    expect(String(Buffer.concat(blocks)) === content).toBe(true);
    await refused(files.getFileContent({ resourceId }, as(guest)), "PermissionDenied", "volt:resource-read");
    await refused(files.getFileContent({ resourceId }), "Unauthenticated");
  });

  test("ends a stream when its caller leaves", async () => {
    const [{ node, base }, stop] = [await stage(), new AbortController()];
    await connected(base, Health).watch({}, { signal: stop.signal })[Symbol.asyncIterator]().next();
    expect(node.openCalls).toBe(1);
    stop.abort();
    await expect.poll(() => node.openCalls).toBe(0);
  });
});

test("a bad request gets a coded error that names the cause", async () => {
  const { base, call, owner } = await stage();
  expect((await call({ body: "{" })).json.code).toBe("invalid_argument");
  expect((await ask(base, `/${VoltAPI.typeName}/Nothing`, { body: "{}" })).json.message).toContain("no method");
  expect((await ask(base, "/files/%zz", { as: owner })).json.message).toContain("broken % escape");
  expect((await ask(base, "/nothing")).status).toBe(404);
  expect((await ask(base, "/healthz", { body: "" })).status).toBe(405);
  const large = JSON.stringify({ resource_id: "x".repeat(MiB / 2) });
  expect((await call({ as: undefined, body: large })).json.code).toBe("resource_exhausted");
});

test("a name that is not the node's is refused, so a stranger's DNS cannot lend a page its origin", async () => {
  const { base } = await stage({ advertise: "node.example" });
  const near = `http://127.0.0.1:${new URL(base).port}`;
  const statuses = (host) =>
    Promise.all([
      ask(near, "/discover", { headers: { host } }).then(({ status }) => status),
      upgrade(near, { headers: { host } }),
    ]);
  expect(await statuses("evil.example")).toEqual([403, 403]);
  for (const host of ["node.example:1", "NODE.example.", "localhost", "[::1]:80"])
    expect(await statuses(host), host).toEqual([200, 101]);
});

test("only the pages of sites that the owner has named may call", async () => {
  const { base, call, owner } = await stage();
  const statuses = async (origin) => [(await call({ headers: { origin } })).status, await upgrade(base, { origin })];
  expect(await statuses(base)).toEqual([200, 101]);
  for (const origin of ["https://app.example", "null", "http://127.0.0.1:1"])
    expect(await statuses(origin), origin).toEqual([403, 403]);
  const origin = "https://app.example";
  expect((await ask(base, "/discover", { headers: { origin } })).headers).not.toHaveProperty(
    "access-control-allow-origin",
  );

  await refused(setParameters(owner, { httpOrigins: ["app.example"] }), "InvalidArgument", "http_origins");
  await setParameters(owner, { httpOrigins: [origin] });
  expect(await statuses(origin)).toEqual([200, 101]);
  expect(await statuses("https://app.example.evil.example")).toEqual([403, 403]);
  const asking = { method: "OPTIONS", headers: { origin, "access-control-request-headers": "volt-token" } };
  expect(await ask(base, getResource, asking)).toMatchObject({
    status: 204,
    headers: { "access-control-allow-origin": origin, "access-control-allow-headers": "volt-token" },
  });
});

test("credentials are refused over plain HTTP from another machine, unless a proxy ends TLS", async () => {
  const { base, call, owner } = await stage();
  expect((await call({ headers: fromAfar })).json.message).toContain("a token is refused over plain HTTP");
  for (const path of ["/files/x", "/metrics", "/link/x", "/console/"])
    expect((await ask(base, path, { as: owner, headers: fromAfar })).json.message, path).toContain("over plain HTTP");
  expect((await ask(base, "/discover", { headers: fromAfar })).status).toBe(200);

  const proxied = await stage({ httpBehindProxy: true });
  expect((await proxied.call({ headers: fromAfar })).status).toBe(200);
  // The proxy is on this machine, and those behind it are not.
  expect((await ask(proxied.base, "/metrics")).status).toBe(401);
});

test("a network rule sees the address that the proxy added, and not one that the caller wrote", async () => {
  const { node, base, owner } = await stage({ httpBehindProxy: true });
  const as = await guestOf(node.volt);
  const path = `/files/${await createFile(as, "a", "")}`;
  const from = async (addresses) => (await ask(base, path, { as, headers: { "x-forwarded-for": addresses } })).status;
  const customPolicy =
    'forbid (principal, action, resource) unless { context has ip && context.ip == ip("198.51.100.1") };';
  await owner.service(VoltAPI).setPolicy({ customPolicy });
  expect([await from("198.51.100.1, 203.0.113.9"), await from("203.0.113.9, 198.51.100.1")]).toEqual([403, 200]);
});

test("with a certificate the port is HTTPS", async (context) => {
  const { cert, key } = await certificate(context);
  const { base, call } = await stage({ httpTls: { cert, key } });
  expect(base).toMatch(/^https:/);
  expect((await call({ ca: cert, headers: fromAfar })).status).toBe(200);
  expect(await upgrade(base, { ca: cert })).toBe(101);
  await refused(startNode({ dataDir: tempDir(), httpTls: { cert, key: cert } }), "InvalidArgument", "--http-key");
});

test("the node's contact, its relayed nodes and its DID document are compressed for those who take that", async () => {
  const { relay, node } = await reach("relayed");
  const base = relay.volt.http_address;
  expect((await ask(base, "/relay")).json.clients).toMatchObject([{ id: node.volt.id, relay: { http_address: base } }]);
  expect((await ask(base, `/did/${relay.volt.id}`)).json.id).toBe(relay.volt.id);
  for (const path of ["/discover", "/relay", `/did/${relay.volt.id}`]) {
    const taking = (coding) => ask(base, path, { headers: { "accept-encoding": coding } });
    const [plain, gzip, brotli] = await Promise.all(["gzip;q=0", "deflate, gzip", "gzip, br"].map(taking));
    expect([plain, gzip, brotli].map(({ headers }) => headers["content-encoding"])).toEqual([undefined, "gzip", "br"]);
    expect([gunzipSync(gzip.bytes), brotliDecompressSync(brotli.bytes)]).toEqual([plain.bytes, plain.bytes]);
    expect(gzip.bytes.length).toBeLessThan(plain.bytes.length);
  }
  expect((await ask(node.volt.http_address, "/relay")).status).toBe(404);
});

test("what the owner has not made public takes a token", async () => {
  const { node, base, owner } = await stage({ relay: "closed" });
  const guest = await guestOf(node.volt);
  await setParameters(owner, { discoverable: false });
  for (const path of ["/relay", `/did/${node.volt.id}`, `/did/${guest.identityId}`]) {
    expect((await ask(base, path)).status, path).toBe(401);
    expect((await ask(base, path, { as: owner })).status, path).toBe(200);
  }
  await setSession(owner, guest, "REVOKED");
  expect((await ask(base, "/relay", { as: guest })).status).toBe(401);
});

test("the metrics count calls and links, for this machine and for whoever may see the status", async () => {
  const { node, relay, owner, guest } = await reach("relayed");
  await owner.resources.get("/");
  await refused(owner.resources.get("@nothing"), "NotFound");
  const { text, headers } = await ask(node.volt.http_address, "/metrics");
  expect(headers["content-type"]).toContain("text/plain; version=0.0.4");
  expect(text).toContain('voltmesh_calls_total{method="VoltAPI.GetResource",code="NotFound"} 1\n');
  expect(text).toContain('voltmesh_call_seconds_bucket{method="VoltAPI.GetResource",le="+Inf"} 2\n');
  expect(text).toContain(`voltmesh_uplink_up{relay="${relay.volt.id}"} 1\n`);
  expect((await ask(relay.volt.http_address, "/metrics")).text).toContain("voltmesh_attached_nodes 1\n");
  expect((await ask(node.volt.http_address, "/metrics", { headers: fromAfar })).status).toBe(401);
  expect((await ask(node.volt.http_address, "/metrics", { as: await guest() })).status).toBe(403);
});

test("a request that offers HTTP/2 is served without it", async () => {
  const { call, owner } = await stage();
  const { json } = await call({ headers: { connection: "Upgrade, HTTP2-Settings", upgrade: "h2c" } });
  expect(json.resource.id).toBe(owner.identityId);
});
