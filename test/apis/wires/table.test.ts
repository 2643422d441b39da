import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { VoltAPI, WireAPI } from "../../../src/client/index.js";
import { createWire, refused, share } from "../../support/calls.js";
import { column, newView } from "../../support/databases.js";
import { reach } from "../../support/nodes.js";
import { produce, setWire, storedWire, upTo } from "../../support/wires.js";

test("a persistent wire is a table in order, which follows its messages and its retention", async () => {
  const { node, owner } = await reach("direct");
  const wire = await storedWire(owner);
  await produce(owner, wire, [['{"a":1}', { key: "k", producedMs: 5 }], [Uint8Array.of(255)], ["a\0b"]], {
    name: "sensor",
  });
  expect(existsSync(join(node.dataDir, "databases")), "nothing is kept for a wire that nobody queries").toBe(false);
  const common = {
    time: expect.any(Number),
    producer: owner.identityId,
    producer_name: "sensor",
    source_sequence: null,
  };
  expect(await owner.databases.query(wire, "SELECT * FROM wire_data")).toEqual([
    { ...common, sequence: 1, payload: '{"a":1}', key: "k", produced: 5 },
    { ...common, sequence: 2, payload: Uint8Array.of(255), key: null, produced: null },
    { ...common, sequence: 3, payload: Uint8Array.of(97, 0, 98), key: null, produced: null },
  ]);
  await produce(
    owner,
    wire,
    upTo(20_000).map((a) => JSON.stringify({ a })),
  );
  expect(await column(owner, wire, "SELECT payload ->> 'a' FROM wire_data WHERE sequence > 3")).toEqual(upTo(20_000));
  await setWire(owner, wire, { maxMessages: 2 });
  expect(await column(owner, wire, "SELECT sequence FROM wire_data")).toEqual([20_002, 20_003]);
  await produce(owner, wire, upTo(5));
  await owner.service(WireAPI).saveWire({ resource: { id: wire }, persistTable: "my readings" });
  expect(await column(owner, wire, 'SELECT payload FROM "my readings"')).toEqual(["3", "4"]);
  await refused(column(owner, wire, "DELETE FROM wire_data"), "FailedPrecondition", "read-only");
  await refused(owner.databases.update(wire, ["DROP TABLE wire_data"]), "FailedPrecondition", "read-only");

  await owner.service(VoltAPI).deleteResource({ resourceId: wire });
  await storedWire(owner, {}, { id: wire });
  expect(await column(owner, wire, "SELECT payload FROM wire_data")).toEqual([]);
  await refused(column(owner, await createWire(owner), "SELECT 1"), "FailedPrecondition", "not persistent");
});

test("its subscribers may read the table, a denial of either right counts, and a view shows a part", async () => {
  const { owner, guest } = await reach("direct");
  const [wire, bob] = [await storedWire(owner), await guest()];
  await produce(owner, wire, [
    ["mine", { key: "bob" }],
    ["other", { key: "eve" }],
  ]);
  const read = () => column(bob, wire, "SELECT payload FROM wire_data");
  await share(owner, wire, bob, "publish");
  await refused(read(), "PermissionDenied");
  const view = await newView(owner, wire, "SELECT payload FROM wire_data WHERE key = 'bob'");
  await share(owner, view, bob, "read");
  expect(await column(bob, view)).toEqual(["mine"]);
  await share(owner, wire, bob, "subscribe");
  expect(await read()).toEqual(["mine", "other"]);
  await share(owner, wire, bob, "database-read");
  await share(owner, wire, bob, "subscribe", { deny: true });
  await refused(read(), "PermissionDenied");
});
