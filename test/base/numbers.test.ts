// Numbers keep their digits, and are compared as the decimals that they are.
import fc from "fast-check";
import { expect, test } from "vitest";
import { MessageAPI, PolicyDecision, SsiAPI, VoltAPI } from "../../src/client/index.js";
import { all, refused } from "../support/calls.js";
import { newDocument } from "../support/documents.js";
import { code, reach } from "../support/nodes.js";
import { seed } from "../support/seeds.js";
import { messagesOf, produce, storedWire, textOf } from "../support/wires.js";

const big = 1798171681123456789n;

async function found(client, request) {
  const answers = await all(client.service(MessageAPI).queryWires(request));
  return answers.flatMap(({ matches }) => matches.map(({ message }) => textOf(message)));
}

const takes = (client, wire, text) =>
  produce(client, wire, [text]).then(
    () => true,
    (error) => (error.message.includes("breaks the wire's schema") ? false : Promise.reject(error)),
  );

test(`a query orders long integers as BigInt does, and gives their digits (seed ${seed})`, async () => {
  const { owner } = await reach("direct");
  const ids = [big, big + 1n, -big, -big - 1n, 2n ** 53n + 1n, 2n ** 53n, 10n ** 30n + 1n, 5n];
  await produce(
    owner,
    await storedWire(owner),
    ids.map((id) => `{"id":${id},"text":"${id}","in":{"ids":[${id}]}}`),
  );
  const operators = { "=": (a, b) => a === b, "!=": (a, b) => a !== b, "<": (a, b) => a < b, ">=": (a, b) => a >= b };
  const cases = [
    fc.constantFrom("id", "text", "in.ids.0"),
    fc.constantFrom(...Object.keys(operators)),
    fc.tuple(fc.constantFrom(...ids), fc.bigInt(-1n, 1n)).map(([id, step]) => id + step),
  ];
  const check = async (field, operator, wanted) => {
    expect(await found(owner, { where: [`${field}${operator}${wanted}`], fields: ["id", "in"] })).toEqual(
      ids.filter((id) => operators[operator](id, wanted)).map((id) => `{"id":${id},"in":{"ids":[${id}]}}`),
    );
  };
  await fc.assert(fc.asyncProperty(...cases, check), { seed, numRuns: 40, examples: [["id", "=", big]] });
});

test("a query reads long fractions, numbers beyond a double, and a stored byte-order mark", async () => {
  const { owner } = await reach("direct");
  const numbers = ["1798171681.123456789", "1798171681.123456788", "0.10000000000000001", "1e400", "1e-400"];
  await produce(owner, await storedWire(owner), [...numbers.map((text) => `{"n":${text}}`), '\ufeff{"n":20}']);
  const matching = (condition) => found(owner, { where: [condition], fields: ["n"] });
  expect(await Promise.all(["n=1798171681.123456789", "n=0.1", "n=1e400", "n=0", "n=20"].map(matching))).toEqual([
    ['{"n":1798171681.123456789}'],
    ['{"n":0.1}'],
    ['{"n":1e400}'],
    [],
    ['{"n":20}'],
  ]);
});

test("a forward of the latest readings keeps apart keys that differ in their last digit", async () => {
  const source = await reach("direct");
  const target = await reach("direct");
  const wireId = await storedWire(source.owner);
  const readings = [`{"id":${big}}`, `{"id":${big + 1n}}`];
  await produce(source.owner, wireId, readings);
  const contact = { voltJson: JSON.stringify(target.volt), challengeCode: code, targetName: "copy" };
  await source.owner.service(MessageAPI).createWireForward({ wireId, ...contact, latestOnly: true, keyField: "id" });
  const copy = { wireId: source.volt.id, name: "copy" };
  await expect.poll(async () => (await messagesOf(target.owner, copy)).map(textOf)).toEqual(readings);
});

test("each keyword of a schema compares decimals", async () => {
  const { owner } = await reach("direct");
  const wrong = [];
  for (const [schema, good, bad] of [
    ['{"multipleOf":0.01}', ["19.99", "0.07", "-1.1", "1e300", "0", `${big}.01`], ["19.991", "1e-7", `${big}.001`]],
    ['{"multipleOf":2}', [`${big + 1n}`, "1e999999999"], [`${big}`]],
    [`{"maximum":${big}}`, [`${big}`], [`${big + 1n}`]],
    [`{"minimum":${big}}`, [`${big}`], [`${big - 1n}`]],
    [`{"exclusiveMaximum":${big}}`, [`${big - 1n}`], [`${big}`]],
    ['{"exclusiveMinimum":0}', ["1e-400"], ["0", "-1e-400"]],
    [`{"const":{"a":${big},"b":1}}`, [`{"b":1.0,"a":${big}}`], [`{"a":${big + 1n},"b":1}`]],
    [`{"properties":{"id":{"enum":[${big},"x"]}}}`, [`{"id":${big}}`, '{"id":"x"}'], [`{"id":${big + 1n}}`]],
    ['{"uniqueItems":true}', [`[${big},${big + 1n}]`], [`[${big},${big}.0]`, '[{"a":1,"b":2},{"b":2,"a":1}]']],
    ['{"propertyNames":{"enum":["a"]}}', ['{"a":1}'], ['{"b":"a"}']],
  ]) {
    const wire = await storedWire(owner, { schema });
    for (const text of [...good, ...bad])
      if ((await takes(owner, wire, text)) !== good.includes(text)) wrong.push(`${text} under ${schema}`);
  }
  expect(wrong).toEqual([]);
});

test(`a document's schema takes any price in cents (seed ${seed})`, async () => {
  const { doc } = await newDocument();
  await doc.declare({ shop: ["map", { properties: { price: { multipleOf: 0.01 } } }] });
  const check = async (cents) => {
    await doc.set("$.shop.price", cents / 100);
    await refused(doc.set("$.shop.price", (10 * cents + 1) / 1000), "InvalidArgument", "must be multiple of 0.01");
  };
  await fc.assert(fc.asyncProperty(fc.integer({ min: -1e9, max: 1e9 }), check), {
    seed,
    numRuns: 10,
    examples: [[1999]],
  });
});

test("where a number must be a double, one that would become another is refused", async () => {
  const { owner, doc } = await newDocument();
  await doc.set("$.m.list", [{ id: 2 ** 53 }]);
  const lookup = { case: "credentialLookup", value: `$[?@.credentialSubject.account == ${big}]` };
  const access = { resourceId: doc.synapseId, subject: lookup, access: "read", decision: PolicyDecision.PERMIT };
  for (const attempt of [
    () => doc.api.writeSynapsePath({ ...doc.address, path: "$.m.id", json: `${big}.0` }),
    () => doc.api.writeSynapsePath({ ...doc.address, path: "$.m.id", json: "1.798171681123456789e18" }),
    () => doc.delete(`$.m.list[?@.id == ${2n ** 53n + 1n}]`),
    () => owner.service(VoltAPI).saveAccess({ access }),
    () => owner.service(SsiAPI).saveCredential({ verifiableCredential: { subjectJson: `{"account":${big}}` } }),
  ])
    await refused(attempt(), "InvalidArgument", "which a double cannot hold");
  await doc.set(`$.m["it's ${big}"]`, `"${big}"`);
});
