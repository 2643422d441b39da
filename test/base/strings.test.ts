// Any string comes back as it was sent.
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Kind, MessageAPI, VoltAPI } from "../../src/client/index.js";
import { all, contentOf, createSynapse } from "../support/calls.js";
import { tokenOf } from "../support/http.js";
import { reach } from "../support/nodes.js";
import { everyWay, reachBy } from "../support/relays.js";
import { seed } from "../support/seeds.js";
import { attributesOf, messagesOf, produce, storedWire } from "../support/wires.js";

const awkward = ["\ufeff", "\ufffe", "\ufffd", "\u2028", "\u0001", "\r\n", " ", "\t", "e\u0301", "\u212b", "%41", "\\"];
const whole = ["__proto__", "constructor", "null", "0", "😀"];
const pieces = fc.oneof(
  fc.constantFrom(...awkward, ...whole),
  fc.string({ unit: "binary", minLength: 1, maxLength: 3 }),
);
/** What a name cannot have or begin with is refused, which other tests show. */
const texts = fc
  .array(pieces, { minLength: 1, maxLength: 4 })
  .map((parts) => parts.join(""))
  .filter((text) => !/[\0/*]|^[@.]/.test(text));

function holds(check) {
  const examples = [["\ufeffnotes.txt"], ["\ufeff"], ["__proto__"]];
  return fc.assert(fc.asyncProperty(texts, check), { seed, numRuns: 12, examples });
}

async function resourceComesBack(api, text) {
  const given = { name: text, description: text, kind: [text], alias: [text], attribute: attributesOf({ note: text }) };
  given.attribute.push({ ...given.attribute[0], attributeId: text });
  const { id } = (await api.saveResource({ create: true, resource: { id: text, ...given } })).resource;
  expect((await api.getResource({ resourceId: `@${text}` })).resource).toMatchObject({ id: text, ...given });
  expect((await api.getResources({ name: [text] })).resource.map(({ name }) => name)).toEqual([text]);
  await api.deleteResource({ resourceId: id });
}

test.for(everyWay)(`%s, each field of a resource keeps its text (seed ${seed})`, async (way) => {
  const { owner } = await reachBy(way);
  await holds((text) => resourceComesBack(owner.service(VoltAPI), text));
});

test.for([true, false])(`so it does over Connect (binary: %s; seed ${seed})`, async (useBinaryFormat) => {
  const { node, owner } = await reach("direct");
  const signIn = (next) => (request) => {
    request.header.set("authorization", `Bearer ${tokenOf(owner)}`);
    return next(request);
  };
  const options = { baseUrl: node.volt.http_address, httpVersion: "1.1", useBinaryFormat, interceptors: [signIn] };
  await holds((text) => resourceComesBack(createClient(VoltAPI, createConnectTransport(options)), text));
});

test(`so do the names and texts of files, secrets, wires and documents (seed ${seed})`, async () => {
  const { owner } = await reach("direct");
  const api = owner.service(VoltAPI);
  await holds(async (text) => {
    const request = { create: true, resource: { name: "folder", kind: [Kind.folder] } };
    const folder = (await api.saveResource(request)).resource.id;
    await owner.files.upload({ resourceId: folder, filePath: text }, Buffer.from(text));
    await owner.secrets.put(`${folder}/inner/${text}`, text);
    expect((await owner.resources.children(folder)).map(({ name }) => name)).toContain(text);
    expect(String(await contentOf(owner, { resourceId: folder, filePath: text }))).toBe(text);
    expect((await owner.secrets.list(folder)).map(({ path }) => path)).toEqual([`inner/${text}`]);

    const wireId = await storedWire(owner, {}, { name: text });
    await produce(owner, wireId, [[JSON.stringify({ field: text }), { key: text }]], { name: text });
    expect(await messagesOf(owner, wireId, { name: text })).toMatchObject([{ key: text, producerName: text }]);
    expect((await owner.service(MessageAPI).getWireInfo({ wireId })).consumers).toMatchObject([{ name: text }]);
    const query = owner.service(MessageAPI).queryWires({ name: [text], where: [`field="${text}"`], count: true });
    expect((await all(query)).at(-1).count).toBe(1n);

    const synapse = await createSynapse(owner, folder);
    const path = `$[${JSON.stringify(text)}][${JSON.stringify(text)}]`;
    await owner.documents.set(synapse, text, path, text);
    expect(await owner.documents.get(synapse, text, path)).toBe(text);
    await api.deleteResource({ resourceId: folder, recursive: true });
    await api.deleteResource({ resourceId: wireId });
  });
});
