import { expect, onTestFinished } from "vitest";
import * as Y from "yjs";
import { JsonPaths } from "../../src/base/json/paths.js";
import { defaultLimits } from "../../src/base/limits.js";
import { ConnectionAttribute, SyncAPI, VoltAPI } from "../../src/client/index.js";
import { createSynapse, share } from "./calls.js";
import { clientFor, code, newNode, reach } from "./nodes.js";

/** The document "doc" of a synapse, as one client uses it. */
export function documentOn(client, synapseId, documentId = "doc") {
  const [api, { documents }, address] = [client.service(SyncAPI), client, { synapseId, documentId }];
  return {
    ...{ client, api, synapseId, address, older: { databaseId: synapseId, documentId } },
    set: (path, value) => documents.set(synapseId, documentId, path, value),
    delete: (path) => documents.delete(synapseId, documentId, path),
    get: (path) => documents.get(synapseId, documentId, path),
    json: async () => JSON.parse((await api.getDocumentJSON({ databaseId: synapseId, documentId })).json),
    state: () => api.getSynapseDocumentState(address),
    /** `roots` gives each name a type, or a type and a schema. */
    declare(roots, fields = {}) {
      const metadata = Object.entries(roots).map(([name, given]) => {
        const [type, schema] = [given].flat();
        return { name, type, jsonSchema: schema === undefined ? "" : JSON.stringify(schema) };
      });
      return api.setSynapseDocumentMetadata({ ...address, metadata, ...fields });
    },
    /** The changes gather in `seen`. */
    async watch(paths, options) {
      const seen = [];
      const changes = await documents.watch(synapseId, documentId, [paths].flat(), options);
      const ended = (async () => {
        for await (const change of changes) seen.push(change);
      })();
      ended.catch(() => {});
      return { seen, ended };
    },
    async provide(options, doc = new Y.Doc({ guid: documentId })) {
      const provider = await documents.provide(synapseId, doc, options);
      onTestFinished(() => doc.destroy());
      return provider;
    },
  };
}

export async function newDocument(way = "direct", settings = {}) {
  const place = await reach(way, settings);
  return { ...place, doc: documentOn(place.owner, await createSynapse(place.owner)) };
}

/** A node with the synapse "@shared", which comes back on the same port. */
export async function newSite(settings = {}) {
  const site = {
    async start(more) {
      site.node = await newNode({ ...settings, limits: { maxRedialMs: 200, ...settings.limits }, ...more });
      site.owner = clientFor(site.node.owner);
      site.doc = documentOn(site.owner, "@shared");
    },
    stop: () => site.node.close(),
    resume: () => site.start({ dataDir: site.node.dataDir, port: Number(site.node.volt.address.split(":").at(-1)) }),
  };
  await site.start();
  await site.owner.service(SyncAPI).saveSynapse({ create: true, resource: { name: "shared", alias: ["shared"] } });
  return site;
}

/** Connects two sites' synapses, and gives the first node its right on the second once it has joined. */
export async function connectSites(from, to, fields = { voltJson: JSON.stringify(to.node.volt) }) {
  const request = { localSynapseId: "@shared", remoteSynapseId: "@shared", challengeCode: code, ...fields };
  const { id } = (await from.owner.service(SyncAPI).createSynapseConnection(request)).resource;
  await expect.poll(() => share(to.owner, "@shared", { identityId: from.node.volt.id }, "write")).toBeTruthy();
  await expect.poll(async () => (await connectionOf(from.owner, id)).state).toBe("in step");
  return id;
}

export async function connectionOf(client, resourceId) {
  const { attribute } = (await client.service(VoltAPI).getResource({ resourceId })).resource;
  const text = (name) => attribute.find(({ attributeId }) => attributeId === name)?.value[0].value.value;
  return Object.fromEntries(Object.entries(ConnectionAttribute).map(([key, name]) => [key, text(name)]));
}

const paths = new JsonPaths(defaultLimits);

/** Makes a watcher's changes to a JSON value, and checks what each says was there before. */
export function replay(changes, json = {}) {
  for (const { type, path, value, previous } of changes) {
    const location = paths.locate(path);
    const [parent, key] = [location.slice(0, -1).reduce((at, step) => at[step], json), location.at(-1)];
    expect(Object.hasOwn(parent, key) ? parent[key] : undefined, path).toEqual(previous);
    if (type !== "delete") parent[key] = structuredClone(value);
    else if (Array.isArray(parent)) parent.splice(key, 1);
    else delete parent[key];
  }
  return json;
}

/** Makes one random edit of a document's "map", "list" or "text". `pick(n)` gives a whole number below n. */
export function editAtRandom(doc, pick) {
  const words = ["é", "語", "🙂", "naïve ", "ש", "x", "\n"];
  const value = (depth = 0) => {
    const kind = pick(depth > 1 ? 4 : 7);
    if (kind < 4) return [pick(5), words[pick(words.length)], null, { plain: [pick(3)] }][kind];
    if (kind === 4) return new Y.Text(words[pick(words.length)]);
    if (kind === 5) return Y.Array.from(Array.from({ length: pick(4) }, () => value(depth + 1)));
    return new Y.Map(Array.from({ length: pick(3) }, () => [`k${pick(3)}`, value(depth + 1)]));
  };
  let type = [doc.getMap("map"), doc.getArray("list"), doc.getText("text")][pick(3)];
  while (!(type instanceof Y.Text) && pick(3) > 0) {
    const inner = [...(type instanceof Y.Map ? type.values() : type)].filter((each) => each instanceof Y.AbstractType);
    if (inner.length === 0) break;
    type = inner[pick(inner.length)];
  }
  const removes = pick(4) === 0;
  if (type instanceof Y.Map) {
    const key = ["k0", "k1", "k2", "a b", "ключ"][pick(5)];
    if (removes) type.delete(key);
    else type.set(key, value());
  } else if (type instanceof Y.Array) {
    if (removes && type.length > 0) type.delete(pick(type.length), 1);
    else type.insert(pick(2) ? type.length : pick(type.length + 1), [value(), value()].slice(pick(2)));
  } else {
    const chars = [...type.toString()];
    const at = pick(chars.length + 1);
    const offset = chars.slice(0, at).join("").length;
    if (removes && chars[at]) type.delete(offset, chars[at].length);
    else type.insert(offset, words[pick(words.length)]);
  }
}

/** The same seed gives the same numbers. */
export function picker(seed) {
  let state = seed;
  return (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

/** Makes one transaction of an editing trace. */
export function type(text, { patches }) {
  text.doc.transact(() => {
    for (const [position, deleted, inserted] of patches) {
      text.delete(position, deleted);
      text.insert(position, inserted);
    }
  });
}
