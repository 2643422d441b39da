// What our client gathers into batches arrives as it would have one by one.
import { expect, test } from "vitest";
import * as Y from "yjs";
import { WireAPI } from "../../src/client/index.js";
import { OwnEdits } from "../../src/client/own-edits.js";
import { all, createWire, drain, refused } from "../support/calls.js";
import { editAtRandom } from "../support/documents.js";
import { reach } from "../support/nodes.js";

test("a burst on a wire keeps its order and its bytes, for our client and for one that knows no batches", async () => {
  const { owner } = await reach("direct");
  const wire = await createWire(owner);
  const [ours, plain, publisher] = [
    await owner.wires.subscribe(wire),
    await owner.service(WireAPI).subscribeWire(),
    await owner.wires.publisher(wire),
  ];
  plain.post({ payload: { case: "wireId", value: wire }, confirm: true });
  await plain.read();
  const [received, reused, sent] = [Promise.all([all(ours), drain(plain)]), Buffer.alloc(20_000), []];
  for (let number = 0; number < 3000; number++) {
    const message = reused.subarray(0, number % 500 === 7 ? reused.length : number % 90).fill(number);
    sent.push(message.toString("base64"));
    await publisher.publish(message);
  }
  await publisher.close();
  ours.stop();
  plain.post({ payload: { case: "stop", value: true } });
  const [batched, single] = await received;
  for (const messages of [batched, single.map(({ payload }) => payload.value)])
    expect(messages.map((bytes) => Buffer.from(bytes).toString("base64"))).toEqual(sent);
});

test("a message that a wire refuses does not take those before it in its batch along", async () => {
  const { owner } = await reach("direct");
  const attribute = [{ attributeId: "volt:wire-format", value: [{ value: { case: "string", value: "json" } }] }];
  const { id } = (await owner.service(WireAPI).saveWire({ create: true, resource: { name: "wire", attribute } }))
    .resource;
  const [subscription, publisher] = [await owner.wires.subscribe(id), await owner.wires.publisher(id)];
  for (const message of ["1", "2", "3", "no JSON", "5"]) void publisher.publish(message);
  await refused(publisher.close(), "InvalidArgument", "message 4");
  subscription.stop();
  expect((await all(subscription)).map((bytes) => String(Buffer.from(bytes)))).toEqual(["1", "2", "3"]);
});

test("gathered edits add up to the document, values that V1 would change included, and each mark is of what was sent", () => {
  const [doc, copy, origin, marks] = [new Y.Doc(), new Y.Doc(), {}, []];
  let [count, seed] = [0, 1];
  const pick = (below) => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed % below;
  };
  const send = (update, mark) => {
    Y.applyUpdateV2(copy, update);
    marks.push([mark, copy.getMap("count").get("count")]);
  };
  const edits = new OwnEdits(doc, { origin, mark: () => count, isBusy: () => true, send });
  while (count++ < 600) {
    doc.transact(() => {
      doc.getMap("count").set("count", count);
      if (count % 200) editAtRandom(doc, pick);
      else doc.getText("rich").insertEmbed(0, { image: Uint8Array.of(1) }, { id: 1n });
    });
  }
  edits.flush();
  expect(Y.equalSnapshots(Y.snapshot(copy), Y.snapshot(doc))).toBe(true);
  expect([copy.getMap("map").toJSON(), copy.getText("rich").toDelta()]).toEqual([
    doc.getMap("map").toJSON(),
    doc.getText("rich").toDelta(),
  ]);
  expect([marks.length < 20, marks.filter(([mark, reached]) => mark !== reached)]).toEqual([true, []]);
  doc.transact(() => doc.getMap("count").set("count", 0), origin);
  edits.flush();
  expect(copy.getMap("count").get("count")).toBe(600);
});
