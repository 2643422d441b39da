// The official clients and curl against real node processes: one table, run directly, through a relay and across a pool.

import { createHash, randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import * as utility from "@tdxvolt/volt-utility";
import { beforeEach, describe, expect, test } from "vitest";
import * as awarenessProtocol from "y-protocols/awareness";
import { VoltAPI } from "../../src/client/index.js";
import { MiB, setSession, share } from "../support/calls.js";
import { newSite, type } from "../support/documents.js";
import { folderWith, sha256 } from "../support/files.js";
import { natsFor } from "../support/nats.js";
import { clientFor, code, tempDir, through, ways } from "../support/nodes.js";
import { download, ended, hashedCode, openDocument, sendAll, upload } from "../support/official.js";
import { needTrace, thorough } from "../support/outside.js";
import { memberProcesses, only } from "../support/pools.js";
import { readJson, serve, sharedAcrossTests } from "../support/processes.js";
import { clients } from "../support/web-clients.js";
import { messagesOf, textOf } from "../support/wires.js";

const pooled = "across a pool's members";

/** The relay as callers dial it, and as the node does. */
async function relaysFor(way, context, onEnd) {
  // No member dies here, and one that waits for a busy machine must not count as dead.
  const flags = ["--relay-open", "--limit", "poolSilenceMs=60s"];
  if (way === pooled) return memberProcesses(await natsFor(context, 3, { onEnd }), flags, onEnd);
  const relay = way === "relayed" && (await serve(tempDir(onEnd), ["--relay-open"], { onEnd }));
  return [relay, relay];
}

async function stageFor(connect, [relay, nodesRelay], onEnd) {
  const [dataDir, viaFile] = [tempDir(onEnd), join(tempDir(onEnd), "relay.json")];
  if (relay) writeFileSync(viaFile, JSON.stringify(only(nodesRelay)));
  const start = () => serve(dataDir, ["--challenge", code, ...(relay ? ["--via", viaFile] : [])], { onEnd });
  let node = await start();
  const volt = () => (relay ? through(relay.volt, node.volt) : node.volt);
  return {
    dataDir,
    owner: () => connect({ ...node.owner, volt: volt() }),
    guest: (options, shown = code) =>
      connect({ client_name: "guest", credential: { challenge_code: hashedCode(shown) }, volt: volt() }, options),
    again: (client) => connect({ ...client.config, volt: volt() }),
    async crash() {
      await node.stop("SIGKILL");
      node = await start();
    },
  };
}

const save = async (client, method, resource) => (await client[method]({ create: true, resource })).resource.id;
const newFile = (client, name = "file.bin") => save(client, "SaveResource", { name, kind: ["volt:file"] });

const fewerWays = {
  curl: ["direct"],
  "the official web client": thorough ? undefined : ways,
  "the official web client's WebAssembly build": thorough ? ["relayed"] : [],
};
const table = Object.keys(clients).flatMap((name) => (fewerWays[name] ?? [...ways, pooled]).map((way) => [name, way]));

describe.each(table)("%s, %s", (name, way) => {
  const relays = sharedAcrossTests((onEnd, context) => relaysFor(way, context, onEnd));
  const stage = sharedAcrossTests(async (onEnd) => stageFor(clients[name], await relays(), onEnd));
  beforeEach(async (context) => void (await relays(context)));

  test("joins with a code in each form of Authenticate, and waits without it", async () => {
    const { guest, again } = await stage();
    for (const options of [{}, { ownDID: true }]) {
      const client = await guest(options);
      const did = client.credential.identityId;
      const home = { id: did, name: "guest", owner: did };
      expect((await client.GetResource({ resource_id: did })).resource).toMatchObject(home);

      // With no certificate but a DID, it authenticates by `did`.
      const { cert: _, challenge_code: __, ...credential } = client.config.credential;
      const returned = await again({ config: { ...client.config, credential } });
      expect(returned.credential.sessionId).toBe(client.credential.sessionId);
    }
    const keyOnly = await guest({ noDID: true });
    expect(keyOnly.credential.identityId).toBe("");
    expect((await keyOnly.GetResources({ name: ["*"] })).resource).toEqual([]);
    await expect(guest({}, "a wrong code")).rejects.toThrow("authentication failed");
  });

  test("gets a 20 MiB file back identical", async () => {
    const client = await (await stage()).guest();
    const [id, content] = [await newFile(client), randomBytes(20 * MiB)];
    await upload(client, id, content);
    expect((await download(client, id)).equals(content)).toBe(true);
    const { resource } = await client.GetResource({ resource_id: id });
    expect(resource).toMatchObject({ size: String(20 * MiB), content_hash: sha256(content) });

    await client.SetFileContent({ resource_id: id, content: Buffer.from("small") });
    expect(Buffer.from((await client.GetFileContent({ resource_id: id })).content, "base64").toString()).toBe("small");
  });

  test("links and mirrors a folder, lists and writes it by path, and appends to a file", async () => {
    const client = await (await stage()).owner();
    const store = folderWith({ "sub/a.json": "{}" });
    for (const method of ["SaveSymbolicLink", "SaveMirroredLink"]) {
      const resource_id = await save(client, method, { name: method, store });
      await client.SetFileContent({ resource_id, file_path: "sub/a.json", content: Buffer.from("[1]") });
      const file = { file_path: "sub/a.json", size: "3", media_type: "application/json" };
      expect((await client.GetFileDescendants({ resource_id, extension: "json" })).descendant).toMatchObject([file]);
    }
    const resource_id = await newFile(client);
    for (const line of ["one,", "two"])
      await sendAll(client.UploadFile({ start: { resource_id, streaming_mode: true } }), [
        { block: Buffer.from(line) },
      ]);
    expect(String(await download(client, resource_id))).toBe("one,two");
  });

  test("sees an upload that fails after its last block as an error", async () => {
    const { guest, dataDir } = await stageFor(clients[name], await relays());
    const client = await guest();
    const [id, old, next] = [await newFile(client), Buffer.from("old"), Buffer.from("next")];
    await upload(client, id, old);
    // The content's folder depends on its hash, so this fails only once all of it has arrived.
    writeFileSync(join(dataDir, "content", sha256(next).slice(0, 2)), "");
    await expect(upload(client, id, next)).rejects.toThrow("failed to complete the call");
    expect(await download(client, id)).toEqual(old);
  });

  test("makes a persistent wire, whose messages are on disk when its stream has ended", async () => {
    const { owner, crash, dataDir } = await stage();
    const client = await owner();
    const { resource } = await client.SaveWire({ create: true, persist: true, resource: { name: "kept" } });
    const chunks = ["a", "passing", "b"].map((text) => ({
      chunk: Buffer.from(text),
      do_not_persist: text === "passing",
    }));
    await sendAll(client.PublishWire({ wire_id: resource.id }), chunks);
    await crash();
    expect((await messagesOf(clientFor(readJson(dataDir, "owner.json")), resource.id)).map(textOf)).toEqual(["a", "b"]);
  });

  test("receives 10,000 wire messages in order", async () => {
    const { guest, owner } = await stage();
    const [publisher, subscriber] = [await guest(), await owner()];
    const wireId = await save(publisher, "SaveWire", { name: "readings" });
    const heard = [];
    const subscription = subscriber.SubscribeWire({ wire_id: wireId });
    subscription.on("data", ({ chunk }) => heard.push(Buffer.from(chunk, "base64").toString()));
    const stopped = ended(subscription);
    const publish = (texts) =>
      sendAll(
        publisher.PublishWire({ wire_id: wireId }),
        texts.map((text) => ({ chunk: Buffer.from(text) })),
      );
    // This client is not told when its subscription is in place.
    while (heard.length === 0) await publish(["marker"]);

    const readings = Array.from({ length: 10_000 }, (_, index) => `reading ${index}`);
    await publish(readings);
    subscription.write({ stop: true });
    await stopped;
    expect(heard.filter((text) => text !== "marker")).toEqual(readings);
  });

  test("sees a real editing session reach its final text on another client", async (context) => {
    const { txns, endContent } = needTrace(context, "sveltecomponent");
    const { guest, owner } = await stage();
    const author = await guest();
    const synapseId = await save(author, "SaveSynapse", { name: "code" });
    // With no flush delay each transaction is a message of its own.
    const writer = await openDocument(author, synapseId, "App.svelte", { outboundFlushMs: 0 });
    const reader = await openDocument(await owner(), synapseId, "App.svelte");
    for (const transaction of txns) type(writer.text, transaction);
    await writer.leave();
    await expect.poll(() => reader.text.toString() === endContent).toBe(true);
    await reader.leave();
  });

  test("writes, watches and versions a document by path, under a schema, beside its own provider", async () => {
    const client = await (await stage()).guest();
    const synapse_id = await save(client, "SaveSynapse", { name: "fleet" });
    const [address, older] = [
      { synapse_id, document_id: "doc" },
      { database_id: synapse_id, document_id: "doc" },
    ];
    const json_schema = JSON.stringify({ additionalProperties: { properties: { lat: { type: "number" } } } });
    await client.SetSynapseDocumentMetadata({ ...address, metadata: [{ name: "ships", type: "map", json_schema }] });
    await client.WriteSynapsePath({ ...address, path: "$.ships['Sea Wolf']", json: '{"lat": 1}' });
    const { version_id } = await client.CreateSyncDocumentVersion({ ...older, label: "start" });
    const [watch, seen] = [client.WatchSynapsePath({ start: { ...address, path: ["$.ships[*].lat"] } }), []];
    watch.on("data", ({ update }) =>
      seen.push([update.update_type.split("_").at(-1), update.event_path, update.value]),
    );
    await expect.poll(() => seen.length).toBe(1);

    const editor = await openDocument(client, synapse_id, "doc");
    editor.doc.getMap("ships").get("Sea Wolf").set("lat", 2);
    await editor.leave();
    await expect(client.WriteSynapsePath({ ...older, path: "$.ships.x.lat", json: "null" })).rejects.toThrow(
      "must be number",
    );
    await client.RevertSyncDocumentVersion({ ...older, version_id });
    const path = '$.ships["Sea Wolf"].lat';
    await expect
      .poll(() => seen)
      .toEqual([
        ["ADD", path, "1"],
        ["UPDATE", path, "2"],
        ["UPDATE", path, "1"],
      ]);
    watch.write({ stop: true });
    watch.end();
    await ended(watch);
    expect((await client.ListSyncDocumentVersions(older)).versions).toHaveLength(2);
    expect((await client.GetSyncDocumentVersion({ ...older, version_id })).info.label).toBe("start");
    expect((await client.GetSynapseDocumentState(address)).state).toBe("SYNAPSE_DOCUMENT_STATE_READY");
    await client.DeleteSynapseDocumentMetadata(address);
  });

  test("puts a blob, finds it and gets it", async () => {
    const client = await (await stage()).guest();
    const [synapse_id, block] = [await save(client, "SaveSynapse", { name: "pictures" }), randomBytes(MiB)];
    const blob = { synapse_id, hash: createHash("sha256").update(block).update(block).digest("base64url") };
    expect((await client.HasSynapseBlob(blob)).exists).toBe(false);
    await sendAll(client.PutSynapseBlob({ start: { ...blob, size: 2 * MiB } }), [{ block }, { block }]);
    expect((await client.HasSynapseBlob(blob)).exists).toBe(true);
    const [call, blocks] = [client.GetSynapseBlob(blob), []];
    call.on("data", (response) => blocks.push(Buffer.from(response.block, "base64")));
    await ended(call);
    expect(Buffer.concat(blocks).equals(Buffer.concat([block, block]))).toBe(true);
  });

  test("connects a synapse to one on another node, and disconnects it", async () => {
    const [client, remote] = [await (await stage()).owner(), await newSite()];
    const local_synapse_id = await save(client, "SaveSynapse", { name: "local" });
    const { id, address, ca_pem } = remote.node.volt;
    const { resource } = await client.CreateSynapseConnection({
      ...{ create: true, resource: { name: "link" }, local_synapse_id, remote_synapse_id: "@shared" },
      ...{ remote_volt_identity: id, remote_volt_address: address, remote_volt_ca: ca_pem },
    });
    const [api, peer] = [remote.owner.service(VoltAPI), { identityId: client.config.volt.id }];
    const waiting = async () =>
      (await api.getSessions({})).session.find(({ identityDid }) => identityDid === peer.identityId);
    await expect.poll(waiting).toBeDefined();
    await setSession(remote.owner, { credential: { session_id: (await waiting()).id } }, "LIVE");
    await share(remote.owner, "@shared", peer, "write");
    await client.WriteSynapsePath({ synapse_id: local_synapse_id, document_id: "doc", path: "$.m.a", json: "1" });
    await expect.poll(remote.doc.json).toEqual({ m: { a: 1 } });
    await client.DeleteSynapseConnection({ synapse_connection_id: resource.id });
    await expect.poll(() => remote.node.openCalls).toBe(0);
  });

  test("shares presence with providers that have it, and spares those that do not", async () => {
    const client = await (await stage()).guest();
    const id = await save(client, "SaveSyncDatabase", { name: "board" });
    const plain = await openDocument(client, id, "doc");
    const first = await openDocument(client, id, "doc", { awarenessProtocol });
    const second = await openDocument(client, id, "doc", { awarenessProtocol });
    first.provider.awareness.setLocalState({ cursor: 3 });
    const seen = () => second.provider.awareness.getStates().get(first.doc.clientID);
    await expect.poll(seen).toEqual({ cursor: 3 });
    await first.leave();
    await expect.poll(seen).toBeUndefined();
    await Promise.all([plain.leave(), second.leave()]);
  });

  test("finds all that was acknowledged after kill -9", async () => {
    const { guest, owner, again, crash } = await stage();
    const [client, boss] = [await guest(), await owner()];
    const [fileId, content] = [await newFile(boss), randomBytes(3 * MiB)];
    await upload(boss, fileId, content);
    const rule = { resource_id: fileId, identity_did: client.credential.identityId, access: "volt:resource-read" };
    await boss.SaveAccess({ access: { ...rule, decision: "POLICY_DECISION_PERMIT" } });
    const wireId = await save(client, "SaveWire", { name: "readings", alias: ["readings"] });
    const synapseId = await save(client, "SaveSynapse", { name: "notes" });
    const before = await openDocument(client, synapseId, "doc");
    before.text.insert(0, "kept");
    await before.leave();

    // The kill lands among writes in flight.
    const acknowledged = [];
    const writers = Array.from({ length: 8 }, async () => {
      for (;;) acknowledged.push(await newFile(client));
    });
    const stopped = Promise.allSettled(writers);
    await expect.poll(() => acknowledged.length).toBeGreaterThan(40);
    await crash();
    await stopped;

    const back = await again(client);
    expect((await download(back, fileId)).equals(content)).toBe(true);
    expect((await back.GetResource({ resource_id: "@readings" })).resource.id).toBe(wireId);
    const found = (await back.GetResources({ kind: ["volt:file"] })).resource.map(({ id }) => id);
    expect(found).toEqual(expect.arrayContaining(acknowledged));
    const after = await openDocument(back, synapseId, "doc");
    expect(after.text.toString()).toBe("kept");
    await after.leave();
  });

  test.skipIf(name === "curl")(
    "uses a database, a view and a wire's table, with the client's own helpers",
    async () => {
      const guest = await (await stage()).guest();
      const client = guest.helpers ?? guest;
      const { resource } = await client.CreateDatabase({ name: "plant", read_audit: true });
      const database_id = resource.id;
      const select = (statement, id = database_id, more = {}) =>
        client.SqlExecuteJSON({ database_id: id, statement, ...more });
      await client.BulkUpdate({
        database_id,
        statement: ["CREATE TABLE t (name TEXT, n INTEGER, x NUMERIC)", "INSERT INTO t VALUES ('', 0, 1)"],
      });
      expect(await select("INSERT INTO t VALUES ('é', 2, 2.5)")).toEqual([]);
      expect(await select("SELECT name, n, x, n + 1 more FROM t")).toEqual([
        { name: "", n: 0, x: 1, more: 1 },
        { name: "é", n: 2, x: 2.5, more: 3 },
      ]);
      await expect(select("SELECT * FROM missing")).rejects.toThrow("no such table");

      const configuration = { configuration: { database_id, table_name: "t" } };
      const importing = client.ImportCSV?.(configuration) ?? client.bidiStreamingCall("ImportCSV", configuration);
      const block = Buffer.from("name,n\nimported,5\n");
      const imported = ended(importing.on("data", () => {}));
      // The Node.js client sends its first message only after this turn.
      await nextTurn();
      importing.write({ block: guest.helpers ? block.toString("base64") : block });
      importing.write({ upload_complete: true });
      await imported;
      const view = {
        create: true,
        resource: { name: "view" },
        source_database_id: database_id,
        sql: "SELECT name FROM t WHERE n = :n",
      };
      const viewId = (await client.SaveDataView(view)).resource.id;
      expect(await select("", viewId, { parameter: { n: { integer: 5 } } })).toEqual([{ name: "imported" }]);
      const saved = await client.SaveDatabase({ resource: { id: database_id }, write_audit: true });
      // The Rust client, which speaks the web client's protocol, takes any status for a failure.
      if (guest.helpers) expect(saved).not.toHaveProperty("status");
      expect(saved.resource.attribute.map(({ attribute_id }) => attribute_id)).toEqual([
        "volt:db-read-audit",
        "volt:db-write-audit",
      ]);

      const made = await utility.createDatabase(client, { name: "by the utility", kind: [] });
      expect(await select("SELECT count(*) n FROM sqlite_master", made.id)).toEqual([{ n: 0 }]);
      const wire = await utility.createWire(client, { name: "history", kind: [], persist: true });
      await sendAll(
        guest.PublishWire({ wire_id: wire.id }),
        ["one", "two"].map((text) => ({ chunk: Buffer.from(text) })),
      );
      expect(await select("SELECT * FROM wire_data", wire.id)).toMatchObject([
        { sequence: 1, payload: "one" },
        { sequence: 2, payload: "two" },
      ]);
    },
  );

  test("gets a coded error that names the field", async () => {
    const client = await (await stage()).guest();
    const missing = { code: 5, message: 'resource_id: there is no resource "@nothing" (not found)' };
    await expect(client.GetResource({ resource_id: "@nothing" })).rejects.toMatchObject(missing);
    await expect(client.GetParameters({})).rejects.toThrow("volt:get-parameters");
    await expect(client.SendEmail({})).rejects.toThrow(/no method|UNIMPLEMENTED/);
  });
});
