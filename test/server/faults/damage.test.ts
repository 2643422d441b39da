import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AdminAPI, Code, TreeAPI } from "../../../src/client/index.js";
import { checkFolder, startNode } from "../../../src/server/index.js";
import { all, create, refused } from "../../support/calls.js";
import { copyOf, fingerprint, flipBit, recordsIn } from "../../support/folders.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { cli, serve } from "../../support/processes.js";
import { seed } from "../../support/seeds.js";

/** A stopped node with records in tables and in a log of several blocks. */
async function filled() {
  let node = await newNode();
  for (const round of [0, 1]) {
    const client = clientFor(node.owner);
    for (let batch = 0; batch < 8; batch++) {
      const save = (index) => ({
        create: true,
        resource: { name: `${round} ${batch} ${index}`, description: randomBytes(200).toString("hex") },
      });
      await client
        .service(TreeAPI)
        .applyChanges({ changes: [0, 1, 2, 3, 4].map((index) => ({ change: { case: "save", value: save(index) } })) });
    }
    await node.close();
    if (round === 0) node = await newNode({ dataDir: node.dataDir });
  }
  return node;
}

const storeFile = (dataDir, pattern) =>
  join(
    dataDir,
    "store",
    readdirSync(join(dataDir, "store"))
      .filter((name) => pattern.test(name))
      .sort()
      .at(-1),
  );
const [table, log, manifest] = [/\.ldb$/, /\.log$/, /^MANIFEST/];
const halve = (path) => truncateSync(path, statSync(path).size >> 1);
const flipInMiddle = (path) => flipBit(path, statSync(path).size >> 1);

test.for([
  ["an emptied table", table, (path) => truncateSync(path), "is cut short"],
  ["a deleted table", table, (path) => rmSync(path), "is missing"],
  ["a flipped bit in a table", table, flipInMiddle, "does not match its checksums"],
  ["a log that was cut", log, halve, "records that it wrote are gone"],
  ["a deleted log", log, (path) => rmSync(path), "records that it wrote are gone"],
  ["a flipped bit early in a log", log, (path) => flipBit(path, 100), "does not match its checksums"],
  ["a manifest that was cut", manifest, halve, /MANIFEST|missing/],
  ["a lost CURRENT", /^CURRENT/, (path) => rmSync(path), "CURRENT cannot be read"],
])("%s is reported, nothing is changed, and a repair saves the rest", async ([, pattern, spoil, report]) => {
  const { dataDir, volt } = await filled();
  spoil(storeFile(dataDir, pattern));
  const before = fingerprint(dataDir);
  await refused(startNode({ dataDir }), "DataLoss", report);
  await refused(checkFolder(dataDir), "DataLoss", "check --repair");
  expect(fingerprint(dataDir)).toEqual(before);

  // The first table has the node's own record.
  if (pattern === table && spoil !== flipInMiddle) {
    await refused(checkFolder(dataDir, { repair: true }), "DataLoss", "lost the node's own record");
    return void (await refused(startNode({ dataDir }), "DataLoss", "restore it from a backup"));
  }
  const { repaired, faults } = await checkFolder(dataDir, { repair: true });
  expect([repaired[0], faults]).toEqual([expect.stringContaining("the old store is in"), []]);
  const node = await newNode({ dataDir });
  const owner = clientFor(node.owner);
  expect(node.volt.id).toBe(volt.id);
  const { length } = await owner.resources.children(owner.identityId);
  expect(length).toBeGreaterThanOrEqual(pattern === table || pattern === log ? 40 : 80);
});

test(`after any flipped bit or cut, the store has the right records or is refused (seed ${seed})`, async () => {
  const { dataDir } = await filled();
  const right = await recordsIn(copyOf(dataDir));
  const names = readdirSync(join(dataDir, "store")).filter((name) => statSync(join(dataDir, "store", name)).size > 0);
  const outcomes = new Set();
  const property = fc.asyncProperty(
    fc.constantFrom(...names),
    fc.noBias(fc.nat()),
    fc.boolean(),
    async (name, at, cuts) => {
      const path = join(copyOf(dataDir), "store", name);
      (cuts ? truncateSync : flipBit)(path, at % statSync(path).size);
      const found = await recordsIn(join(path, "../..")).catch((error) => error);
      outcomes.add(found instanceof Map);
      if (found instanceof Map)
        expect([...right].filter(([key, value]) => !found.get(key)?.equals(value)).length + found.size).toBe(
          right.size,
        );
      else expect(Code[found.code], found.message).toBe("DataLoss");
    },
  );
  await fc.assert(property, { seed, numRuns: 120, endOnFailure: true });
  expect(outcomes.size).toBe(2);
});

test.for([
  ["a commit", log],
  ["an edit of the manifest", manifest],
])("%s that a crash has torn is no damage", async ([, pattern]) => {
  const { dataDir } = await filled();
  const [right, path] = [await recordsIn(copyOf(dataDir)), storeFile(dataDir, pattern)];
  const bytes = readFileSync(path);
  writeFileSync(path, Buffer.concat([bytes, bytes.subarray(0, 12), Buffer.alloc(5000)]));
  expect((await recordsIn(dataDir)).size).toBe(right.size);
});

test("damage beyond what a start reads stops the node, which then does not start", async () => {
  const { dataDir } = await filled();
  const path = storeFile(dataDir, table);
  // In the filter's checksum, which no read of the start trips over.
  flipBit(path, readFileSync(path).lastIndexOf("filter.leveldb") - 5);
  const flags = ["serve", "--data", dataDir, "--port", "0", "--limit", "startCheckBytes=1"];
  for (const hasRun of [true, false]) {
    const { status, stdout, stderr } = await cli(flags);
    expect([status, stdout.includes("is running")]).toEqual([1, hasRun]);
    expect(stderr).toMatch(/voltmesh: .*\.ldb does not match its checksums/);
  }
});

test("damage to a running node does not get into a backup", async () => {
  const node = await startNode({ dataDir: (await filled()).dataDir });
  const closed = node.closed.catch((error) => error);
  flipInMiddle(storeFile(join(node.certsDir, ".."), table));
  await refused(all(clientFor(node.owner).service(AdminAPI).backUp({})), "DataLoss", "does not match its checksums");
  expect((await closed).code).toBe(Code.DataLoss);
});

test("a second node on a folder exits with one line that names it, and touches nothing", async () => {
  const { dataDir } = await filled();
  const first = await serve(dataDir);
  const before = fingerprint(dataDir);
  for (const args of [
    ["serve", "--port", "0"],
    ["check", "--repair"],
  ]) {
    const { status, stderr } = await cli([...args, "--data", dataDir]);
    expect([status, stderr.trimEnd().split("\n")]).toEqual([1, [expect.stringContaining(`node is using ${dataDir}`)]]);
  }
  expect(fingerprint(dataDir)).toEqual(before);
  await create(clientFor(first.owner), "still serving");
});

test("a second try in the same process leaves the first its lock", async () => {
  const { dataDir } = await newNode();
  await refused(startNode({ dataDir }), "FailedPrecondition", "another node is using");
  expect((await cli(["serve", "--port", "0", "--data", dataDir])).stderr).toContain("another node is using");
  expect(existsSync(join(dataDir, "store/LOG.old"))).toBe(false);
});
