// Every method and page, on every transport, for every kind of caller.

import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { VoltClient as BrowserClient } from "../../../../dist/client/browser/index.js";
import { compileProtos } from "../../../../src/apps/cli/services/proto-files.js";
import { generateSigningKey, privateKeyPem } from "../../../../src/base/crypto/keys.js";
import {
  AccountAPI,
  Code,
  DiscoveryMode,
  ForwardAPI,
  join,
  SsiAPI,
  SyncAPI,
  VoltAPI,
  WebAPI,
} from "../../../../src/client/index.js";
import { statusField, statusOf } from "../../../../src/rpc/codec.js";
import { pageNames } from "../../../../src/server/http/pages/pages.js";
import { create, createFile, setParameters, setSession, share } from "../../../support/calls.js";
import { furnish, marker } from "../../../support/furnish.js";
import { ask, tokenOf } from "../../../support/http.js";
import { callWith, methodTable, textOf } from "../../../support/methods.js";
import { clientFor, guestOf, newNode } from "../../../support/nodes.js";
import { probeProto } from "../../../support/probe-server.js";
import { expose } from "../../../support/probes.js";
import { rawClient } from "../../../support/raw.js";
import { closedPort, reachBy, tcpServer } from "../../../support/relays.js";
import { needsOf } from "./needs.js";

const ours = (client) => (method, messages) =>
  callWith(client, method, messages, { count: method.name === "QueryWires" ? 9 : 1 });

function inBrowser(config) {
  const client = new BrowserClient(config, { WebSocket });
  onTestFinished(() => client.close());
  return ours(client);
}

/** With the library's own client, over HTTP/1.1. */
function overHttp(makeTransport, more) {
  return (config) => async (method, messages) => {
    const transport = makeTransport({ baseUrl: config.volt.http_address, httpVersion: "1.1", ...more });
    const [call, over] = [createClient(method.parent, transport)[method.localName], new AbortController()];
    const options = {
      signal: over.signal,
      headers: config.credential.session_id ? { "volt-token": tokenOf({ config }) } : {},
    };
    const answers = [];
    if (method.methodKind === "unary") answers.push(await call(messages[0], options));
    else {
      const input =
        method.methodKind === "server_streaming"
          ? messages[0]
          : (async function* () {
              yield* messages;
            })();
      for await (const answer of call(input, options))
        if (answers.push(answer) >= (method.name === "QueryWires" ? 9 : 1)) break;
      over.abort();
    }
    const field = statusField(method.output);
    const failure = field && answers.map((answer) => statusOf(field, answer)).find((status) => status?.code);
    return failure ? Promise.reject(failure) : answers;
  };
}

const transports = {
  "gRPC with a token": ["direct", (config) => ours(clientFor(config))],
  "gRPC with a certificate": ["direct", ({ volt, credential }) => ours(rawClient(volt, credential))],
  "a TLS tunnel": ["relayed", (config) => ours(clientFor(config))],
  "a Volt tunnel": ["by Volt tunnel", (config) => ours(clientFor(config))],
  "a WebSocket": ["direct", inBrowser],
  "a WebSocket through a relay": ["relayed", inBrowser],
  Connect: ["direct", overHttp(createConnectTransport, { useBinaryFormat: false })],
  "gRPC-Web": ["direct", overHttp(createGrpcWebTransport)],
};

/** What each caller has. The first three have no session. */
const reach = { anyone: 0, session: 1, listed: 1, read: 2, write: 3, owner: 4 };
const callers = {
  stranger: 0,
  pending: 0,
  revoked: 0,
  "revoked, with a share": 0,
  "pending, with a share": 0,
  guest: 1,
  reader: 2,
  writer: 3,
};

async function cast(node, owner, folder) {
  const waiting = async () => (await join({ client_name: "waiting", volt: node.volt })).config;
  const configs = { stranger: { credential: { key: privateKeyPem(generateSigningKey()) } } };
  for (const name of Object.keys(callers).slice(1)) {
    const config = name.startsWith("pending") ? await waiting() : (await guestOf(node.volt, name)).config;
    const who = { identityId: config.credential.identity_did };
    if (name === "pending, with a share") await setSession(owner, config, "LIVE");
    const rights =
      name === "reader" ? ["read"] : name === "writer" || name.endsWith("share") ? ["write", "create", "delete"] : [];
    for (const right of rights) await share(owner, folder, who, right);
    if (name.startsWith("revoked")) await setSession(owner, config, "REVOKED");
    // An identity with a share, whose new session waits.
    configs[name] = name === "pending, with a share" ? await waitingAgain(node, owner, config) : config;
  }
  return configs;
}

async function waitingAgain(node, owner, config) {
  await setSession(owner, config, "LIVE", { expires: 1n });
  const joined = await join({ ...config, volt: node.volt });
  expect(joined.approved).toBe(false);
  return joined.config;
}

/** Besides what `furnish` makes, the things that take a privilege or another person. */
async function furnishAll(node, owner) {
  const things = await furnish(owner);
  const { folder, file, synapse } = things;
  const [api, other] = [owner.service(VoltAPI), await guestOf(node.volt, marker)];
  await share(owner, file, other, "read");
  await createFile(owner, "spare", "", folder);
  await other.service(VoltAPI).requestAccess({ resourceId: file, access: "write" });
  const rules = (await api.getAccess({ resourceId: file })).access;
  const exposing = {
    resource: { name: `${marker} service` },
    createInParentId: folder,
    address: await tcpServer((socket) => socket.end()),
  };
  const voltJson = JSON.stringify({ ...(await newNode()).volt, address: await closedPort() });
  await owner.service(AccountAPI).createUser({ username: "ann", password: "a long password" });
  const elsewhere = await other
    .service(SsiAPI)
    .saveCredential({ verifiableCredential: { issuerId: other.identityId, subjectJson: '{"a":1}' } });
  return {
    ...things,
    rule: rules.find(({ access }) => access.endsWith("read")).id,
    request: rules.find(({ access }) => access.endsWith("write")).id,
    service: (await owner.service(ForwardAPI).expose(exposing)).resource.id,
    server: await expose(owner, "", "127.0.0.1:1", {
      place: { parentId: folder, name: `${marker} server` },
      descriptors: await compileProtos([probeProto], []),
    }),
    hosted: await create(owner, `${marker} hosted`, {
      parent: folder,
      kind: ["volt:service"],
      serviceDescription: { serviceApi: ["some.API"], discoverable: DiscoveryMode.TRUSTED_GLOBAL },
    }),
    connection: (
      await owner
        .service(SyncAPI)
        .createSynapseConnection({ localSynapseId: synapse, remoteSynapseId: "other", voltJson })
    ).resource.id,
    credentialJson: elsewhere.json,
    ownersDocument: (await owner.service(SsiAPI).resolveDID({ did: owner.identityId })).didDocument,
  };
}

test.for(Object.keys(transports))("over %s, each caller can use just the methods that it should", async (transport) => {
  const [[way, connect], routes] = [transports[transport], await methodTable()];
  const { node, volt } = await reachBy(way);
  const owner = clientFor(node.owner);
  const things = await furnishAll(node, owner);
  const configs = await cast(node, owner, things.folder);
  const state = async () =>
    textOf((await owner.service(VoltAPI).getResourceDescendants({ resourceId: things.folder })).descendant);
  const [before, wrong] = [await state(), []];

  for (const [name, has] of Object.entries(callers)) {
    if (name === "writer") expect(await state(), "nobody so far may change anything").toEqual(before);
    const call = connect({ ...configs[name], volt });
    const needs = needsOf(things, { owner, caller: configs[name].credential.identity_did ?? owner.identityId });
    const order = Object.keys(needs);
    const isPrivileged = ({ access }) => access.privilege !== undefined;
    expect(
      [...new Set(routes.filter((route) => !isPrivileged(route)).map(({ method }) => method.name))].sort(),
    ).toEqual(order.toSorted());
    for (const route of routes.toSorted((a, b) => order.indexOf(a.method.name) - order.indexOf(b.method.name))) {
      const [need, request, answer = "OK"] = isPrivileged(route) ? ["owner", {}] : needs[route.method.name];
      const expected = has >= reach[need] ? answer : has === 0 ? "Unauthenticated" : "PermissionDenied";
      const [outcome, said] = await call(route.method, [request].flat()).then(
        (answers) => ["OK", textOf(answers)],
        (error) => [Code[error.code], error.message],
      );
      const row = `${route.method.name} by the ${name}`;
      if (outcome !== expected) wrong.push(`${row}: ${outcome} and not ${expected}: ${said.slice(0, 200)}`);
      if (has < reach.read && said.includes(marker)) wrong.push(`${row} tells ${said.slice(0, 200)}`);
      if (has >= reach.read && need === "listed" && !said.includes(marker))
        wrong.push(`${row} leaves out what is shared`);
    }
  }
  expect(wrong).toEqual([]);
});

test("each caller can use just the pages that it should", async () => {
  const node = await newNode({ relay: "closed", httpBehindProxy: true });
  const owner = clientFor(node.owner);
  const { folder, file, view } = await furnish(owner);
  await setParameters(owner, { discoverable: true });
  const configs = await cast(node, owner, folder);
  const { url } = await owner.service(WebAPI).createLink({ resourceId: file });
  const link = new URL(url).pathname;
  const pages = {
    "": [["anyone", "/", 307]],
    console: [["anyone", "/console/"]],
    discover: [["anyone", "/discover"]],
    healthz: [["anyone", "/healthz"]],
    did: [
      ["anyone", `/did/${node.volt.id}`],
      ["session", `/did/${owner.identityId}`],
    ],
    relay: [["session", "/relay"]],
    sql: [["read", `/sql/${view}`]],
    // Whoever may read no such wire is told that there is none.
    query: [["read", "/query/*", 200, { refusal: 404 }]],
    metrics: [["owner", "/metrics"]],
    // A link is its own proof, so one that has been changed opens for nobody.
    link: [
      ["anyone", link],
      ["anyone", `${link.slice(0, 20)}x${link.slice(20)}`, 403],
    ],
    files: [
      ...[`/files/${file}`, `/files/${folder}`, `/files/${folder}?zip`, `/files/${folder}/${marker}.txt`].map(
        (path) => ["read", path],
      ),
      ["write", `/files/${folder}/new.txt`, 200, { method: "PUT", body: "new" }],
    ],
  };
  expect(Object.keys(pages).sort()).toEqual([...pageNames]);
  const wrong = [];
  for (const [name, has] of Object.entries(callers)) {
    const config = { ...configs[name], volt: node.volt };
    for (const [need, path, answer = 200, options] of Object.values(pages).flat()) {
      // From another machine, since /metrics is open to this one.
      const from = { as: config.credential.session_id && { config }, headers: { "x-forwarded-for": "203.0.113.9" } };
      const { status, text } = await ask(node.volt.http_address, path, { ...from, ...options });
      const expected = has >= reach[need] ? answer : has === 0 ? 401 : (options?.refusal ?? 403);
      if (status !== expected || (has < reach.read && path !== link && text.includes(marker)))
        wrong.push(`${path} by the ${name}: ${status} ${text.slice(0, 200)}`);
    }
  }
  expect(wrong).toEqual([]);
});
