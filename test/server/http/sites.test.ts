import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { MeshAPI, VoltAPI } from "../../../src/client/index.js";
import { MiB, refused, setParameters, share } from "../../support/calls.js";
import { folderWith, sha256 } from "../../support/files.js";
import { ask, certificate, hostileNames, pipelined, startRequest, webServer } from "../../support/http.js";
import { clientFor, guestOf, newNode } from "../../support/nodes.js";
import { addRelay, attachedNode, closedPort, invitationTo, statesOf } from "../../support/relays.js";

const mayPublish = (relayOwner, node) =>
  share(relayOwner, relayOwner.nodeId, { identityId: node.volt.id }, "api-call", {
    extra: "volt:save-http-forwarder",
  });

/** A node behind a relay that lets it publish. */
async function stage(settings) {
  const relay = await newNode({ relay: "closed", ...settings });
  const [node, relayOwner] = [await attachedNode([await invitationTo(relay)]), clientFor(relay.owner)];
  await setParameters(relayOwner, { enableHttpForwarding: true });
  await mayPublish(relayOwner, node);
  const [api, base] = [clientFor(node.owner).service(VoltAPI), relay.volt.http_address];
  const visit = (path, host, options) =>
    ask(base, path, { ...options, headers: { ...(host && { host }), ...options?.headers } });
  return { relay, relayOwner, node, api, base, visit };
}

test("a relay shows a node's folder by name and by path, until it is unpublished", async () => {
  const { api, base, visit } = await stage();
  const large = randomBytes(5 * MiB);
  const path = folderWith({ "index.html": "home", "docs/index.html": "docs", "large.bin": large });
  const byName = await api.publishFolder({ path, domain: "wiki.example" });
  const byPath = await api.publishFolder({ path, pathPrefix: "/wiki" });
  expect([byName.url, byPath.url]).toEqual([`http://wiki.example:${new URL(base).port}/`, `${base}/wiki/`]);

  expect([(await visit("/", "Wiki.example:80")).text, (await visit("/wiki/docs/")).text]).toEqual(["home", "docs"]);
  expect(sha256((await visit("/wiki/large.bin")).bytes)).toBe(sha256(large));
  expect((await visit("/index.html", "wiki.example", { headers: { range: "bytes=1-2" } })).text).toBe("om");
  expect((await visit("/wiki")).headers.location).toBe("/wiki/");
  expect((await visit("/wiki/docs")).headers.location).toBe("./docs/");
  expect([(await visit("/wikipedia")).status, (await visit("/wiki/", "other.example")).status]).toEqual([404, 403]);
  // A site's name has none of the node's own pages.
  expect((await visit("/console/", "wiki.example")).status).toBe(404);

  await api.unpublishFolder({ resourceId: byName.resource.id });
  await api.deleteResource({ resourceId: byPath.resource.id });
  expect((await visit("/", "wiki.example")).status).toBe(403);
  await expect.poll(async () => (await visit("/wiki/")).status).toBe(404);
});

test("a site shows nothing hidden and nothing outside its folder, and its index keeps names as text", async () => {
  const { api, visit } = await stage();
  const files = Object.fromEntries(hostileNames.map((name) => [`site/${name}`, ""]));
  const outer = folderWith({ ...files, "site/.env": "secret", "site/.git/config": "secret", outside: "secret" });
  symlinkSync("../outside", join(outer, "site/out"));
  await api.publishFolder({ path: join(outer, "site"), pathPrefix: "/s", listFolders: true });
  for (const path of [".env", "%2eenv", ".git/config", "../outside", "%2e%2e/outside", "..%2foutside", "out"]) {
    const { status, text } = await visit(`/s/${path}`);
    expect([path, status, text.includes(outer)]).toEqual([path, 404, false]);
  }
  const { text } = await visit("/s/");
  expect(text).toContain("&#60;img src=x");
  expect(text).not.toMatch(/<img|\.env|\.git/);
});

test("a site on the relay's own name cannot act for that name", async () => {
  const { api, visit } = await stage();
  const wide = { "set-cookie": "a=b", "service-worker-allowed": "/", nel: "{}", "www-authenticate": "Basic" };
  const { hostAndPort: address } = await webServer(({ headers }, response) =>
    response.writeHead(200, { ...wide, "x-accel-redirect": "/", "x-count": 1 }).end(JSON.stringify(headers)),
  );
  await api.publishFolder({ address, pathPrefix: "/app" });
  await api.publishFolder({ address, domain: "app.example" });
  const [shared, own] = [(await visit("/app/")).headers, (await visit("/", "app.example")).headers];
  expect(shared["content-security-policy"]).toMatch(/^sandbox (?!.*allow-same-origin)/);
  const among = (headers, wanted) => Object.keys(wanted).filter((name) => name in headers);
  const all = { ...wide, "x-accel-redirect": "", "x-count": "" };
  expect([among(shared, all), among(own, all)]).toEqual([["x-count"], [...Object.keys(wide), "x-count"]]);
  const headers = { cookie: "a=b", authorization: "Bearer a", "volt-token": "a" };
  expect(among((await visit("/app/", "", { headers })).json, headers)).toEqual([]);
  expect((await visit("/", "app.example", { headers })).json).toMatchObject(headers);
  for (const pathPrefix of ["/console", "/files/x", "/api", "/a/../console"])
    await refused(api.publishFolder({ address, pathPrefix }), "InvalidArgument", "path");
  await refused(api.publishFolder({ address, domain: "localhost" }), "InvalidArgument", "domain");
});

test("bodies stream both ways, and a visitor who leaves frees the server", async () => {
  const { api, base } = await stage();
  const server = await webServer((request, response) => request.pipe(response));
  await api.publishFolder({ address: server.hostAndPort, pathPrefix: "/echo" });
  // From this machine, that header makes the visitor one whom an unknown proxy hides.
  const headers = { "x-forwarded-for": "192.0.2.1" };
  const [request, arrived] = [startRequest(base, "/echo/a?b", { method: "POST", headers }), once(server, "request")];
  request.write("one");
  const [[response], [seen]] = await Promise.all([once(request, "response"), arrived]);
  expect(seen).toMatchObject({
    url: "/a?b",
    headers: { "x-forwarded-for": "", "x-forwarded-prefix": "/echo" },
  });
  expect(String(await once(response, "data"))).toBe("one");
  request.write("two");
  expect(String(await once(response, "data"))).toBe("two");
  request.destroy();
  await expect.poll(() => seen.socket.destroyed).toBe(true);
});

test("a visitor who does not read holds the server back, and no other visitor", async () => {
  const { api, base, visit } = await stage();
  let sent = 0;
  const server = await webServer(async ({ url }, response) => {
    if (url === "/small") return response.end("small");
    for (const block = Buffer.alloc(MiB); sent < 256; sent++) if (!response.write(block)) await once(response, "drain");
  });
  await api.publishFolder({ address: server.hostAndPort, pathPrefix: "/s" });
  await once(startRequest(base, "/s/large").end(), "response");
  for (let round = 0; round < 100; round++) expect((await visit("/s/small")).text).toBe("small");
  expect(sent).toBeLessThan(48);
});

test.for(["HTTP", "HTTPS"])(
  "over %s, a WebSocket reaches the site's server until it is unpublished",
  async (scheme, context) => {
    const httpTls = scheme === "HTTPS" ? await certificate(context) : undefined;
    const { api, base } = await stage({ httpTls });
    const server = await webServer();
    new WebSocketServer({ server }).on("connection", (socket) =>
      socket.on("message", (data) => socket.send(`${data}!`)),
    );
    const { resource } = await api.publishFolder({ address: server.hostAndPort, pathPrefix: "/chat" });
    const socket = new WebSocket(`${base.replace("http", "ws")}/chat/room`, { ca: httpTls?.cert });
    onTestFinished(() => socket.terminate());
    await once(socket, "open");
    socket.send("hello");
    expect(String((await once(socket, "message"))[0])).toBe("hello!");
    await Promise.all([once(socket, "close"), api.unpublishFolder({ resourceId: resource.id })]);
  },
);

test("it takes the consent of both owners", async () => {
  const relay = await newNode({ relay: "open" });
  const [node, relayOwner] = [await attachedNode([await invitationTo(relay)]), clientFor(relay.owner)];
  const [api, request] = [clientFor(node.owner).service(VoltAPI), { path: folderWith({}), pathPrefix: "/a" }];
  await refused(api.publishFolder(request), "PermissionDenied", "the relay's owner must first run");
  await mayPublish(relayOwner, node);
  await refused(api.publishFolder(request), "FailedPrecondition", "enable_http_forwarding");
  await setParameters(relayOwner, { enableHttpForwarding: true });
  const guest = (await guestOf(node.volt)).service(VoltAPI);
  await refused(guest.publishFolder(request), "PermissionDenied", "volt:publish-folder");
  await refused(api.publishFolder({ ...request, path: node.dataDir }), "PermissionDenied", "own data");
  await refused(api.publishFolder({ ...request, authEnabled: true }), "Unimplemented", "auth_enabled");

  // The relay cannot choose what the node dials.
  const server = await webServer((_, response) => response.end("private"));
  const forwarder = { create: true, resource: {}, path: "/b", host: "127.0.0.1", port: server.port };
  await relayOwner.service(VoltAPI).saveHttpForwarder({ ...forwarder, targetIdentity: node.volt.id });
  expect(await ask(relay.volt.http_address, "/b/")).toMatchObject({
    status: 502,
    text: expect.stringContaining("has not published that"),
  });
  // Nor can one who may publish choose what the relay dials, or speak for another node.
  const tenant = await guestOf(relay.volt);
  await mayPublish(relayOwner, { volt: { id: tenant.identityId } });
  const saveFor = (targetIdentity) =>
    tenant.service(VoltAPI).saveHttpForwarder({ ...forwarder, path: "/c", targetIdentity });
  await refused(saveFor(relay.volt.id), "PermissionDenied", "volt:expose");
  await refused(saveFor(node.volt.id), "PermissionDenied");
});

test("a file server has a port of its own, which a relay reaches only with enable_http_proxy", async () => {
  const relay = await newNode({ relay: "open" });
  const [node, relayOwner] = [await newNode(), clientFor(relay.owner)];
  const [owner, path] = [clientFor(node.owner), folderWith({ "index.html": "app" })];
  const request = { path, enabled: true, cacheTimeout: 60, catchAllEnabled: true, catchAll: "/index.html" };
  const { resource, port } = await owner
    .service(VoltAPI)
    .saveHttpFileServer({ ...request, create: true, resource: { name: "site" } });
  const own = `http://127.0.0.1:${port}`;
  expect(await ask(own, "/any/route")).toMatchObject({
    text: "app",
    headers: { "cache-control": "public, max-age=60" },
  });

  expect((await ask(own, "/", { headers: { host: "other.example" } })).status).toBe(403);

  await setParameters(relayOwner, { enableHttpForwarding: true });
  const forwarder = { create: true, resource: {}, path: "/app", host: "127.0.0.1", port, targetIdentity: node.volt.id };
  await relayOwner.service(VoltAPI).saveHttpForwarder(forwarder);
  for (const [allowed, status] of [
    [false, 502],
    [true, 200],
  ]) {
    await addRelay(owner, relay.volt, { "enable-http-proxy": allowed });
    await expect.poll(() => statesOf(node)).toEqual(["IN_USE"]);
    expect((await ask(relay.volt.http_address, "/app/")).status).toBe(status);
    await owner.service(MeshAPI).removeRelay({ relayId: relay.volt.id, force: true });
  }
  await owner.service(VoltAPI).saveHttpFileServer({ ...request, resource: { id: resource.id }, enabled: false });
  await expect(ask(own, "/")).rejects.toThrow("ECONNREFUSED");
});

test("a site is back after both ends restart, and says so while one is away", async () => {
  const { relay, node, api, base, visit } = await stage();
  await api.publishFolder({ path: folderWith({ "index.html": "home" }), pathPrefix: "/a" });
  await api.publishFolder({ address: await closedPort(), pathPrefix: "/down" });
  expect((await visit("/down/")).json.message).toBe("the node cannot reach the site's server (ECONNREFUSED)");
  await Promise.all([node.close(), relay.close()]);
  const again = await newNode({ dataDir: relay.dataDir, relay: "closed", httpPort: Number(new URL(base).port) });
  expect(await visit("/a/")).toMatchObject({ status: 502, text: expect.stringContaining("not attached") });
  await attachedNode([again.volt], { dataDir: node.dataDir });
  expect((await visit("/a/")).text).toBe("home");
});

test("visitors get only a part of a node's tunnels", async () => {
  const { api, base, visit } = await stage({ limits: { maxSiteRequests: 2 } });
  const server = await webServer((_, response) => response.flushHeaders());
  await api.publishFolder({ address: server.hostAndPort, pathPrefix: "/s" });
  const open = [1, 2].map(() => startRequest(base, "/s/").end());
  await Promise.all(open.map((request) => once(request, "response")));
  expect((await visit("/s/")).json.message).toContain("maxSiteRequests");
  open[0].destroy();
  await expect.poll(async () => (await once(startRequest(base, "/s/").end(), "response"))[0].statusCode).toBe(200);
});

test("a node cannot take a part of another's site", async () => {
  const { relay, relayOwner, api } = await stage();
  const [path, other] = [folderWith({}), await attachedNode([await invitationTo(relay)])];
  await mayPublish(relayOwner, other);
  const rival = clientFor(other.owner).service(VoltAPI);
  for (const place of [{ domain: "a.example" }, { domain: "a.example", pathPrefix: "/more" }, { pathPrefix: "/a/b" }])
    await api.publishFolder({ path, ...place });
  for (const place of [{ domain: "a.example", pathPrefix: "/js" }, { pathPrefix: "/a" }, { pathPrefix: "/a/b/c" }])
    await refused(rival.publishFolder({ path, ...place }), "AlreadyExists", "is taken");
  await rival.publishFolder({ path, pathPrefix: "/a/bc" });
});

test("a forwarder that a node has left on its relay does not keep it from publishing there again", async () => {
  const { relay, node, api, base, visit } = await stage();
  const { resource } = await api.publishFolder({ path: folderWith({ a: "old" }), pathPrefix: "/s" });
  await relay.close();
  await expect.poll(() => statesOf(node)).not.toEqual(["IN_USE"]);
  await api.deleteResource({ resourceId: resource.id });
  // This waits its turn behind the attempt to remove the forwarder.
  await refused(api.unpublishFolder({ resourceId: resource.id }), "NotFound");
  const [port, httpPort] = [relay.volt.address, base].map((address) => Number(address.split(":").at(-1)));
  await newNode({ dataDir: relay.dataDir, relay: "closed", port, httpPort });
  await expect.poll(() => statesOf(node)).toEqual(["IN_USE"]);
  expect((await visit("/s/a")).status).toBe(502);

  const path = folderWith({ a: "new" });
  await api.publishFolder({ path, pathPrefix: "/s" });
  await refused(api.publishFolder({ path, pathPrefix: "/s/" }), "AlreadyExists", "by this node's publication");
  expect((await visit("/s/a")).text).toBe("new");
});

test("a server that gets its prefix gets no way out of it", async () => {
  const { relayOwner, visit } = await stage();
  const { port } = await webServer(({ url }, response) => response.end(url));
  const forwarder = { create: true, resource: {}, path: "/pub", keepPath: true, host: "127.0.0.1", port };
  await relayOwner.service(VoltAPI).saveHttpForwarder(forwarder);
  expect((await visit("/pub/a..b?../")).text).toBe("/pub/a..b?../");
  for (const way of ["..", "../a", "%2E%2e/a", "..%2fa", "a\\..\\b", "..;/a"])
    expect((await visit(`/pub/${way}`)).text, way).toContain("must have no");
});

test("visitors come under the relay's networks and quotas", async () => {
  const { relayOwner, node, api, base, visit } = await stage();
  const server = await webServer((_, response) => response.flushHeaders());
  await api.publishFolder({ address: server.hostAndPort, pathPrefix: "/s" });
  await setParameters(relayOwner, { relayQuota: [{ identityDid: node.volt.id, maxTunnels: 1 }] });
  await once(startRequest(base, "/s/").end(), "response");
  expect((await visit("/s/")).json.message).toContain("relay_quota allows 1");
  await setParameters(relayOwner, { relayAllow: ["192.0.2.0/24"] });
  expect((await visit("/s/")).json.message).toContain("(relay_allow)");
});

test("pipelined requests are answered in turn, and leave nothing open when their visitor goes", async () => {
  const { node, api, base } = await stage();
  await api.publishFolder({ path: folderWith({ a: "one", b: "two", large: randomBytes(24 * MiB) }), pathPrefix: "/s" });
  let answers = "";
  pipelined(base, ["/s/a", "/s/b"]).on("data", (data) => (answers += data));
  await expect.poll(() => answers).toMatch(/one.*two$/s);
  const socket = pipelined(base, Array(4).fill("/s/large"));
  await once(socket, "readable");
  socket.destroy();
  await expect.poll(() => node.openCalls).toBe(0);
  await once(pipelined(base, Array(40).fill("/s/large")).resume(), "close");
});
