import { join } from "node:path";
import { fromJson, toJson } from "@bufbuild/protobuf";
import { pino } from "pino";
import { expect, test } from "vitest";
import { defaultLimits } from "../../src/base/limits.js";
import { Store } from "../../src/core/store/store.js";
import { migrations } from "../../src/server/data-folder.js";
import { checkFolder, startNode } from "../../src/server/index.js";
import { create, refused } from "../support/calls.js";
import { copyOf, fingerprint, recordsIn } from "../support/folders.js";
import { callWith, methodTable } from "../support/methods.js";
import { clientFor, movableClock } from "../support/nodes.js";
import { fixtureFormats, fixtureKey, isolatedNode, tableNames, unpackFixture } from "../support/upgrades.js";

/** What tells of the moment and not of what is stored. */
const passing = /^(onlineStatus|platformVersion|pingTimestamp|sentBytes)$/;
/** A server behind the node is at the node's own port, which is new at each start. */
const withoutOwnPort = (each) => (each?.hostType === "SERVICE_HOST_TYPE_BUILTIN" ? { ...each, hostAddress: "" } : each);
const lasting = (value) =>
  JSON.parse(JSON.stringify(value, (key, each) => (passing.test(key) ? undefined : withoutOwnPort(each))));

test.for(fixtureFormats)(
  "a folder of format %i opens whole, and answers as the version that wrote it did",
  async (format) => {
    const [routes, { dataDir, timeMs, id, guest, questions }] = [await methodTable(), unpackFixture(format)];
    movableClock(timeMs);
    expect((await checkFolder(copyOf(dataDir))).faults).toEqual([]);
    const node = await isolatedNode(dataDir);
    const clients = {
      owner: clientFor(node.owner),
      guest: clientFor({ volt: node.volt, credential: { ...guest, key: fixtureKey("guest") } }),
    };
    expect(node.volt.id).toBe(id);
    expect(questions.length).toBeGreaterThan(10);
    for (const { name, who, request, count = 100, answers } of questions) {
      const { method } = routes.find((route) => route.method.name === name);
      const given = await callWith(clients[who], method, [fromJson(method.input, request)], { count });
      if (name === "GetUsage" && format < 11) {
        // Documents and secrets count since then, and the check above has verified the total.
        expect(given[0].usedBytes).toBeGreaterThan(BigInt(answers[0].usedBytes));
        answers[0].usedBytes = String(given[0].usedBytes);
      }
      expect(lasting(given.map((answer) => toJson(method.output, answer))), name).toMatchObject(lasting(answers));
    }
    await create(clients.guest, "new");
    await node.close();
    expect((await checkFolder(dataDir)).faults).toEqual([]);
  },
);

test("a wire that an earlier release stored is a table", async () => {
  const { dataDir, timeMs } = unpackFixture(4);
  movableClock(timeMs);
  const owner = clientFor((await isolatedNode(dataDir)).owner);
  const rows = await owner.databases.query("classified folder/classified wire", "SELECT payload, key FROM wire_data");
  expect(rows.map(Object.values)).toEqual([
    ["classified", null],
    ["second", null],
    ["keyed", "k"],
  ]);
});

test("the present format has a fixture, with records of every table", async () => {
  expect(fixtureFormats.at(-1), "run `npm run record -- fixture`").toBe(migrations.length + 1);
  const tables = tableNames();
  const present = new Set([...(await recordsIn(unpackFixture().dataDir)).keys()].map((key) => key.split("!")[1]));
  expect(tables.length).toBeGreaterThan(60);
  // Two are emptied within moments, "newest" is a repair's scratch, and two are only in a pool, which has its own fixture.
  expect(tables.filter((name) => !present.has(name)).sort()).toEqual([
    "content-suspects",
    "newest",
    "pool",
    "wire-streams",
    "wire-trash",
  ]);
});

test("a folder of a later format is refused untouched", async () => {
  const { dataDir } = unpackFixture();
  await (
    await Store.open(join(dataDir, "store"), defaultLimits, pino({ enabled: false }), [...migrations, async () => {}])
  ).close();
  const before = fingerprint(dataDir);
  await refused(startNode({ dataDir }), "FailedPrecondition", `has format ${migrations.length + 2}`);
  await refused(checkFolder(dataDir, { repair: true }), "FailedPrecondition", "upgrade voltmesh");
  expect(fingerprint(dataDir)).toEqual(before);
});
