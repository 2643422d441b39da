import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, renameSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { checkFolder } from "../../../src/server/index.js";
import { create } from "../../support/calls.js";
import { intercept, systemError } from "../../support/file-system.js";
import { copyOf, fingerprint, flipBit, recordsIn } from "../../support/folders.js";
import { clientFor, newNode } from "../../support/nodes.js";

/** A stopped node, with all its records in one table of many blocks. */
async function tabled() {
  const node = await newNode();
  const owner = clientFor(node.owner);
  for (let index = 0; index < 20; index++)
    await create(owner, String(index), { description: randomBytes(1000).toString("hex") });
  await node.close();
  const { dataDir, volt } = node;
  const records = await recordsIn(dataDir);
  const name = readdirSync(join(dataDir, "store")).find((each) => each.endsWith(".ldb"));
  return { dataDir, volt, records, table: join(dataDir, "store", name) };
}

test.for([
  ["a flipped bit in its magic number", (path, size) => flipBit(path, size - 1)],
  ["a flipped bit in its footer", (path, size) => flipBit(path, size - 44)],
  ["a flipped bit in its index", (path, size) => flipBit(path, size - 60)],
  ["its end cut off", (path, size) => truncateSync(path, size - 100)],
])("a table with %s loses no record", async ([, spoil]) => {
  const { dataDir, records, table } = await tabled();
  spoil(table, statSync(table).size);
  expect(await checkFolder(dataDir, { repair: true })).toMatchObject({ repaired: [expect.any(String)], faults: [] });
  expect(await recordsIn(dataDir)).toEqual(records);
});

test("a page that the disk cannot read does not take its table with it", async () => {
  const { dataDir, records, table } = await tabled();
  const lastPage = Math.floor((statSync(table).size - 1) / 4096) * 4096;
  const undos = [
    intercept("readFile", (readFile, path, ...rest) =>
      path === table ? Promise.reject(systemError("EIO")) : readFile(path, ...rest),
    ),
    intercept("open", async (open, path, ...rest) => {
      const handle = await open(path, ...rest);
      const read = handle.read.bind(handle);
      if (path === table)
        handle.read = (...args) => (args[3] === lastPage ? Promise.reject(systemError("EIO")) : read(...args));
      return handle;
    }),
  ];
  const { repaired } = await checkFolder(dataDir, { repair: true }).finally(() => undos.map((undo) => undo()));
  expect(Number(/(\d+) records were saved/.exec(repaired[0])[1])).toBeGreaterThan(records.size / 4);
});

test("a file that cannot be read for another reason stops the repair", async () => {
  const { dataDir, table } = await tabled();
  truncateSync(join(dataDir, "store/CURRENT"));
  const before = fingerprint(join(dataDir, "store"));
  intercept("readFile", (readFile, path, ...rest) =>
    path === table ? Promise.reject(systemError("EACCES")) : readFile(path, ...rest),
  );
  await expect(checkFolder(dataDir, { repair: true })).rejects.toThrow("EACCES");
  expect(fingerprint(join(dataDir, "store"))).toEqual(before);
});

test("a check or a start finishes a repair that was cut off between its renames", async () => {
  const { dataDir, volt, table } = await tabled();
  flipBit(table, statSync(table).size - 1);
  await checkFolder(dataDir, { repair: true });
  renameSync(join(dataDir, "store"), join(dataDir, "store.new"));
  expect((await checkFolder(copyOf(dataDir))).faults).toEqual([]);
  expect((await newNode({ dataDir })).volt.id).toBe(volt.id);
  expect(existsSync(join(dataDir, "store.new"))).toBe(false);
});
