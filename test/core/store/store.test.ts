import { existsSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { Level } from "level";
import { pino } from "pino";
import { expect, onTestFinished, test, vi } from "vitest";
import { collect } from "../../../src/base/async/collect.js";
import { Code, toVoltError } from "../../../src/base/errors.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { purge } from "../../../src/core/store/purge.js";
import { Store } from "../../../src/core/store/store.js";
import { compareKeys, jsonTable } from "../../../src/core/store/table.js";
import { Transaction } from "../../../src/core/store/transaction.js";
import { markersIn, stolen } from "../../support/at-rest.js";
import { refused } from "../../support/calls.js";
import { folderWith } from "../../support/files.js";
import { tempDir } from "../../support/nodes.js";
import { need } from "../../support/outside.js";
import { seed } from "../../support/seeds.js";

const table = jsonTable("things", { cached: true });

async function open(directory = tempDir()) {
  const store = await Store.open(directory, defaultLimits, pino({ enabled: false }));
  onTestFinished(() => store.close());
  return store;
}

test("writers that arrive together share one batch, each after the last, and one that throws changes nothing", async () => {
  const store = await open();
  const batches = vi.spyOn(Level.prototype, "batch");
  onTestFinished(() => batches.mockRestore());
  const outcomes = await Promise.allSettled(
    Array.from({ length: 100 }, (_, index) =>
      store.write((tx) => {
        tx.put(table, "count", (tx.get(table, "count") ?? 0) + 1);
        if (index % 10 === 0) throw new Error("refused");
      }),
    ),
  );
  expect(outcomes.filter(({ status }) => status === "rejected")).toHaveLength(10);
  expect(store.get(table, "count")).toBe(90);
  expect(batches).toHaveBeenCalledTimes(1);
});

test("a reader sees a change only once it is on disk, and a transaction sees its own", async () => {
  const store = await open();
  await store.write((tx) => ["a", "b"].map((key) => tx.put(table, key, "old")));
  const everything = (reader) => collect(reader.scan(table, { prefix: "" }));
  const after = [
    ["b", "new"],
    ["c", "new"],
  ];
  let effectRan = false;
  const writing = store.write(async (tx) => {
    tx.delete(table, "a");
    for (const [key, value] of after) tx.put(table, key, value);
    tx.afterCommit(() => (effectRan = true));
    expect(await everything(tx)).toEqual(after);
  });
  while (!effectRan) {
    expect([store.get(table, "b"), await everything(store)]).toEqual([
      "old",
      [
        ["a", "old"],
        ["b", "old"],
      ],
    ]);
  }
  await writing;
  expect(await everything(store)).toEqual(after);
});

test("a store of a later format is refused", async () => {
  const directory = tempDir();
  const store = await open(directory);
  await store.write((tx) => tx.put(jsonTable("meta"), "format", 999));
  await store.close();
  await refused(open(directory), "FailedPrecondition", "has format 999");
});

test(`a scan sees a transaction's changes under its prefix, however writes and scans alternate (seed ${seed})`, async () => {
  const key = fc.string({ unit: fc.constantFrom("a", "b", "\0", "\uffff", "😀"), maxLength: 4 });
  const steps = fc.array(fc.tuple(fc.constantFrom("put", "put", "delete", "scan"), key), {
    minLength: 100,
    maxLength: 300,
  });
  const agrees = async (all) => {
    const [tx, model] = [new Transaction({ async *scan() {} }), new Set()];
    for (const [step, text] of all) {
      if (step === "scan") {
        const expected = [...model].filter((each) => each.startsWith(text)).sort(compareKeys);
        expect((await collect(tx.scan(table, { prefix: text }))).map(([each]) => each)).toEqual(expected);
      } else {
        tx[step](table, text, 1);
        model[step === "put" ? "add" : "delete"](text);
      }
    }
  };
  await fc.assert(fc.asyncProperty(steps, agrees), { seed, numRuns: 20 });
});

test("a purge removes old values that a reader has kept until they reached LevelDB's lowest level", async () => {
  const directory = tempDir();
  const store = await open(directory);
  const putAll = (value) => store.write((tx) => ["a", "m", "z"].map((key) => tx.put(table, key, value)));
  await putAll("marker-old-");
  await store.withSnapshot(async () => {
    await putAll("new");
    await store.database.level.compactRange("!", '"');
  });
  expect(markersIn(stolen(directory))).toEqual(["old"]);
  await purge(store, /!things!/, new AbortController().signal);
  expect([markersIn(stolen(directory)), store.get(table, "m")]).toEqual([[], "new"]);
});

test("a store that lost its first manifest to a power cut starts anew, and one with writes does not", async () => {
  const torn = { CURRENT: "MANIFEST-000001\n", "MANIFEST-000001": "", "000003.log": "" };
  await (await open(folderWith(torn))).write((tx) => tx.put(table, "a", 1));
  await refused(open(folderWith({ ...torn, "000003.log": "a write" })), "DataLoss", "MANIFEST-000001");
});

test("a snapshot of a closed store is UNAVAILABLE", async () => {
  const store = await open(tempDir());
  await store.close();
  await refused(
    store.withSnapshot(async () => {}),
    "Unavailable",
    "closed",
  );
});

test.for(["é", "€", "🔑"])("keys of %s are found at every length, each longer than any before", async (char) => {
  const uncached = jsonTable("uncached");
  const keys = ["", "a", "ab", "abc"].map((start) => Array.from({ length: 100 }, (_, n) => start + char.repeat(n)));
  for (const some of keys) {
    const store = await open();
    await store.write((tx) => {
      for (const key of some) tx.put(uncached, key, key);
    });
    expect(some.map((key) => store.get(uncached, key))).toEqual(some);
  }
});

test("a disk that fills while the store is opened anew is called full", async (context) => {
  need(context, existsSync("/dev/full"), "/dev/full");
  const directory = tempDir();
  const store = await open(directory);
  // LevelDB writes the name of its new manifest to one of these.
  const paths = Array.from({ length: 20 }, (_, n) => join(directory, `${String(n).padStart(6, "0")}.dbtmp`));
  const fill = () => {
    for (const path of paths) symlinkSync("/dev/full", path);
  };
  expect(await store.database.reopen(fill).catch(toVoltError)).toMatchObject({ code: Code.ResourceExhausted });
});
