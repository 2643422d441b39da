// Not a test: `npm run record -- fixture` runs it, to keep a data folder of the present format for all later versions.

import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { create as createMessage, toJson } from "@bufbuild/protobuf";
import { Level } from "level";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { compileProtos } from "../../src/apps/cli/services/proto-files.js";
import * as volt from "../../src/client/index.js";
import {
  create,
  createFile,
  createGroup,
  createSynapse,
  createWire,
  MiB,
  setMember,
  setParameters,
  setSession,
  share,
} from "../support/calls.js";
import { newDatabase } from "../support/databases.js";
import { folderWith, link, sha256, startUpload } from "../support/files.js";
import { fleetNode, newFleet, untilState } from "../support/fleets.js";
import { copyOf, setRecords } from "../support/folders.js";
import { furnish } from "../support/furnish.js";
import { newProvider, newRole, strangerTo } from "../support/logins.js";
import { callWith, methodTable } from "../support/methods.js";
import { natsFor } from "../support/nats.js";
import { clientFor, code, guestOf } from "../support/nodes.js";
import { membersOn } from "../support/pools.js";
import { probeProto } from "../support/probe-server.js";
import { expose, grant } from "../support/probes.js";
import { entry, launch, readJson } from "../support/processes.js";
import { addRelay, closedPort } from "../support/relays.js";
import { fixtureKey, fixturePath, folderWithNodeKey } from "../support/upgrades.js";
import { produce, setWire, storedWire } from "../support/wires.js";

const { AccountAPI, AdminAPI, ForwardAPI, LoginAPI, MessageAPI, SecretAPI, SsiAPI, SyncAPI, VoltAPI } = volt;

/** What format 1 could hold. `ask` notes a question for later versions. */
async function fillBasics({ owner, bob, node }, ask) {
  const api = owner.service(VoltAPI);
  const attribute = [{ attributeId: "colour", value: [{ value: { case: "string", value: "grün" } }] }];
  const folder = await create(owner, "Ordner é", {
    kind: ["volt:folder"],
    alias: ["shared"],
    description: "a folder",
    attribute,
  });
  const file = await createFile(owner, "a.txt", "some content", folder);
  await api.copyResource({ resourceId: file, toResourceId: owner.identityId });
  await api.copyResource({ resourceId: file, toResourceId: bob.identityId, mode: volt.CopyResourceMode.LINK });
  const [synapse, doc] = [await createSynapse(owner, folder), new Y.Doc({ guid: "notes" })];
  doc.getText("text").insert(0, "typed by hand");
  await (await owner.documents.sync(synapse, doc)).close();
  await createWire(owner, folder);
  const group = await createGroup(owner, "staff");
  await setMember(owner, group, bob);
  await share(owner, folder, group, "read");
  await bob.service(VoltAPI).requestAccess({ resourceId: folder, access: "write" });
  await setSession(owner, await guestOf(node, "revoked"), "REVOKED");
  await volt.join({ client_name: "pending", volt: node });
  await owner.service(AdminAPI).createInvitation({});
  await api.setPolicy({ customPolicy: 'forbid (principal, action == Action::"delete", resource);' });
  await setParameters(owner, { enableDidRegistry: true });
  const { id } = await owner.service(SsiAPI).saveCredential({ verifiableCredential: { subjectJson: '{"a":1}' } });
  await owner.service(SsiAPI).saveCredential({ verifiableCredential: { id, status: "revoked" } });

  ask("GetResources", { name: ["*"], includeAttributes: true }, "owner");
  ask("GetResources", { attribute: [{ attributeId: "colour", value: attribute[0].value[0] }] });
  ask("GetResourceDescendants", { resourceId: "@shared" });
  ask("GetFileContent", { resourceId: file });
  ask("SyncDocument", {
    payload: { case: "syncStart", value: { databaseId: synapse, documentId: "notes", readOnly: true } },
  });
  ask("GetAccess", {}, "owner");
  ask("GetIdentity", { lookup: { case: "identityDid", value: bob.identityId } }, "owner");
  ask("ResolveDID", { did: bob.identityId });
  ask("GetSessions", { status: volt.SessionStatus.REVOKED }, "owner");
  ask("GetPolicy", { customPolicy: true }, "owner");
  ask("ReadAudit", { event: "grant" }, "owner");
  return { folder, synapse };
}

async function fillEncrypted(owner, ask) {
  const database = await newDatabase(owner, "CREATE TABLE t (v); INSERT INTO t VALUES ('hidden')", { encrypted: true });
  const wire = await storedWire(
    owner,
    { "volt:db-encrypted": true },
    { name: "encrypted wire", description: "hidden" },
  );
  await produce(owner, wire, ["hidden", "too"]);
  await owner.service(AdminAPI).checkStorage({});
  ask(
    "Execute",
    { payload: { case: "start", value: { databaseId: database, statement: "SELECT v FROM t" } } },
    "owner",
  );
  ask("Consume", { open: { wire: { wireId: wire }, credit: 10 } }, "owner");
  ask("GetResources", { description: ["hidden"] }, "owner");
}

async function fillRest({ owner, bob, node }, ask, { folder, synapse }, context) {
  const checksummed = await createFile(owner, "checksummed", Buffer.alloc(70_000, "plain"));
  ask("GetResource", { resourceId: checksummed }, "owner");
  await fillEncrypted(owner, ask);
  await setParameters(owner, { encryptFileStore: true, fileQuota: [{ maxBytes: 1n << 30n }] });
  const things = await furnish(owner);
  await setWire(owner, things.wire, { maxAgeSeconds: 3e9 });
  await produce(owner, things.wire, [["keyed", { key: "k", producedMs: 1 }]], { name: "sensor" });
  const log = await createFile(owner, "log", "", folder);
  await owner.files.append(log, "appended");
  const expected = { size: BigInt(MiB), sha256: sha256(Buffer.alloc(MiB)) };
  const broken = await startUpload(owner, {
    resourceId: await createFile(owner, "broken", ""),
    expected,
    resumable: true,
  });
  await broken.send("begun");
  broken.stream.cancel();
  await owner.documents.set(synapse, "large", "$.state", { text: "x".repeat(1.2 * MiB), count: 3 });
  await owner.service(volt.WebAPI).createLink({ resourceId: log });
  await link(owner, folderWith({}), { name: "linked" });
  await link(owner, folderWith({}), { name: "mirrored", mirror: true });
  await owner.service(VoltAPI).saveHttpFileServer({ create: true, resource: { name: "site" }, path: folderWith({}) });
  await owner.service(ForwardAPI).expose({ resource: { name: "ssh" }, address: "127.0.0.1:1" });
  const descriptors = await compileProtos([probeProto], []);
  await grant(
    owner,
    await expose(owner, "probe", "127.0.0.1:1", { descriptors, tls: {} }),
    bob,
    "service-call",
    "test.v1.Probe/Up",
  );

  const [relay] = await membersOn(await natsFor(context, 1), 1, { relay: "closed" });
  await setParameters(clientFor(relay.owner), { enableDidRegistry: true });
  await addRelay(owner, relay.volt, { challenge: code, "sync-did-registry": true });
  await expect.poll(() => owner.service(SsiAPI).resolveDID({ did: relay.volt.id })).toBeTruthy();
  const voltJson = JSON.stringify({ ...relay.volt, address: await closedPort() });
  await owner.service(MessageAPI).createWireForward({ wireId: things.wire, voltJson, targetName: "copy" });
  const bridge = {
    url: "mqtt://127.0.0.1:1",
    topics: ["a/#"],
    publishTopic: "b",
    username: "node",
    passwordSecretId: things.secret,
  };
  await owner.service(MessageAPI).createWireBridge({ wireId: things.wire, ...bridge });
  await owner.service(SyncAPI).createSynapseConnection({ localSynapseId: synapse, remoteSynapseId: "other", voltJson });
  await owner.service(SecretAPI).createDistribution({ resourceId: things.secret, voltJson });

  const accounts = owner.service(AccountAPI);
  await (await newRole(owner)).secretId();
  const { user } = await accounts.createUser({ username: "ann", password: "the fixture's" });
  await accounts.barLogins({ identityDid: user.identityDid, barred: true });
  await owner.service(LoginAPI).createToken({});
  const redirectUri = "http://127.0.0.1:1/callback";
  const provider = await newProvider([redirectUri], { carol: {} });
  await provider.saveOn(owner, [{ claim: "sub", pattern: "*" }]);
  const { url, ticket } = await strangerTo(node).beginOidcLogin({ redirectUri });
  await strangerTo(node).login({ proof: { case: "oidc", value: { ticket, answer: await provider.visit(url) } } });
  await expect.poll(async () => (await owner.service(volt.FolderAPI).getUsage({})).allEncrypted).toBe(true);

  const { wire, versionId, blob, secret, key, ciphertext } = things;
  ask("GetFileContent", { resourceId: log });
  ask("ReadPath", { synapseId: synapse, documentId: "large", path: "$.state.count" });
  for (const [name, request] of Object.entries({
    Consume: { open: { wire: { wireId: wire }, name: "reader", credit: 10 } },
    GetSyncDocumentVersion: { databaseId: things.synapse, documentId: "doc", versionId },
    GetSynapseDocumentState: { synapseId: things.synapse, documentId: "doc" },
    GetSynapseBlob: { synapseId: things.synapse, hash: blob },
    GetSecret: { resourceId: secret },
    Decrypt: { resourceId: key, ciphertext },
    Execute: { payload: { case: "start", value: { databaseId: things.view } } },
    GetDataView: { resourceId: things.view },
    QueryWires: { name: ["*"] },
    ListVersions: { resourceId: things.folder },
    ListLinks: { resourceId: log },
    ListLogins: {},
    ListExposed: {},
    DiscoverServices: { includeOffline: true },
    ListRevocations: {},
    GetUsage: {},
  }))
    ask(name, request, "owner");
}

/** The node is a controller with a retired device, and a device of another fleet. */
async function fillFleets({ owner }, ask) {
  const api = owner.service(volt.FleetAPI);
  const untilCurrent = (of) =>
    expect.poll(async () => (await of.getFleetStatus({ refresh: true })).controller.devices[0]?.behind).toEqual([]);
  async function orders(controller, path) {
    const own = controller.service(volt.FleetAPI);
    await controller.secrets.put(`${path}/token`, "pushed");
    await own.saveFleetOrder({ kind: "push", path, groups: ["*"] });
    await own.saveFleetOrder({ kind: "collect", path: `${path}-readings`, groups: ["*"] });
    await own.saveFleetRule({ rule: { group: "ops", on: "gateways", path, actions: ["read"] } });
    await untilCurrent(own);
  }
  await api.createFleet({});
  for (const name of ["retired", "gw1"]) {
    const fleetKey = (await api.createFleetKey({ groups: ["gateways"], labels: { site: "north" } })).text;
    const device = await fleetNode({ name, fleetKey });
    await untilState(device, "member");
    if (name === "retired") await orders(owner, "config").then(() => api.retireFleetMember({ member: name }));
    await device.close();
  }
  await api.createFleetInvitation({ groups: ["ops"], name: "dora" });

  const above = await newFleet();
  await above.person("alice");
  await api.joinFleet({ key: await above.key() });
  await storedWire(owner, {}, { name: "upstream-readings" });
  await orders(above.hq.client, "upstream");
  await above.hq.close();
  for (const name of ["ListFleetRules", "ListFleetKeys"]) ask(name, {}, "owner");
  ask("GetSecret", { resourceId: await owner.resources.idOf("upstream/token") }, "owner");
}

test("a fixture is recorded", async (context) => {
  const [dataDir, questions, routes] = [folderWithNodeKey(), [], await methodTable()];
  // An earlier release's command line, built elsewhere, can be named instead.
  const program = process.env.VOLTMESH_RELEASE ?? entry;
  async function start(folder) {
    const started = launch(process.execPath, [
      program,
      "serve",
      "--data",
      folder,
      "--port",
      "0",
      "--json",
      "--name",
      "fixture",
      "--challenge",
      code,
    ]);
    await started.until("stdout", /"id"/);
    return { ...started, owner: clientFor(readJson(folder, "owner.json")), node: readJson(folder, "volt.json") };
  }
  const first = await start(dataDir);
  const { config } = await volt.join(
    { client_name: "bob", volt: first.node, credential: { key: fixtureKey("guest") } },
    { code },
  );
  const ask = (name, request, who = "guest") =>
    questions.push({ name, request, who, count: name === "Consume" ? 2 : 100 });
  const basics = await fillBasics({ ...first, bob: clientFor(config) }, ask);
  if (!process.env.VOLTMESH_RELEASE) await fillRest({ ...first, bob: clientFor(config) }, ask, basics, context);
  if (!process.env.VOLTMESH_RELEASE) await fillFleets(first, ask);
  const doomed = await create(first.owner, "half deleted", { kind: ["volt:folder"] });
  await createFile(first.owner, "left over", "by a crash", doomed);
  await first.stop("SIGTERM");
  // A start turns the log into a table, and writes a new log.
  await (await start(dataDir)).stop("SIGTERM");

  if (!process.env.VOLTMESH_RELEASE) await setRecords(dataDir, [[`!unfinished-deletions!${doomed}`, "0"]]);

  const kept = readdirSync(dataDir, { recursive: true }).filter(
    (path) => /^(store\/(?!LOG)|content|databases\/(?!.*-shm))/.test(path) && statSync(join(dataDir, path)).isFile(),
  );
  const files = Object.fromEntries(kept.map((path) => [path, readFileSync(join(dataDir, path), "base64")]));
  const again = await start(copyOf(dataDir));
  const clients = { owner: again.owner, guest: clientFor({ ...config, volt: again.node }) };
  for (const question of questions) {
    const { method } = routes.find((route) => route.method.name === question.name);
    const answers = await callWith(clients[question.who], method, [question.request], {
      count: question.count,
      signal: AbortSignal.timeout(5000),
    });
    question.answers = answers.map((answer) => toJson(method.output, answer));
    question.request = toJson(method.input, createMessage(method.input, question.request));
  }

  const level = new Level(join(dataDir, "store"));
  const path = fixturePath(await level.get("!meta!format").finally(() => level.close()));
  context.skip(existsSync(path), `${path} is there already, and must never change`);
  const { session_id, identity_did } = config.credential;
  writeFileSync(
    path,
    gzipSync(
      JSON.stringify({ timeMs: Date.now(), id: first.node.id, guest: { session_id, identity_did }, questions, files }),
    ),
  );
});
