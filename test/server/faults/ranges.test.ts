// Damage to a file while the node runs: what reads, backups, `check`, `status` and /metrics make of it.
import { randomBytes } from "node:crypto";
import { readdirSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AdminAPI, FileAPI, VoltAPI } from "../../../src/client/index.js";
import { checkFolder, restoreFolder } from "../../../src/server/index.js";
import { backupOf, storageOf } from "../../support/at-rest.js";
import { contentOf, createFile, MiB, refused, setParameters } from "../../support/calls.js";
import { column, newDatabase, numbers } from "../../support/databases.js";
import { contentFiles } from "../../support/files.js";
import { flipBit, recordsIn, setRecords } from "../../support/folders.js";
import { ask } from "../../support/http.js";
import { clientFor, newNode, tempDir } from "../../support/nodes.js";
import { cli } from "../../support/processes.js";
import { seed } from "../../support/seeds.js";

const span = 64 * 1024;
const largestIn = (dataDir) => contentFiles(dataDir).sort((a, b) => statSync(b).size - statSync(a).size)[0];

/** What arrived of a range, and whether the call then failed. */
async function range(client, resourceId, start, end) {
  const blocks = [];
  try {
    const request = { resourceId, offset: BigInt(start), length: BigInt(end - start) };
    for await (const { payload } of client.service(FileAPI).downloadFile(request))
      if (payload.case === "block") blocks.push(payload.value);
    return { bytes: Buffer.concat(blocks), failed: false };
  } catch (error) {
    await refused(Promise.reject(error), "DataLoss");
    return { bytes: Buffer.concat(blocks), failed: true };
  }
}

const ways = {
  uploaded: (owner, content) => createFile(owner, "file", content),
  async appended(owner, content) {
    const id = await createFile(owner, "file", "");
    for (const [start, end] of [[0, 10], [10, span + 5], [span + 5, 3 * span], [3 * span]])
      await owner.files.append(id, content.subarray(start, end));
    return id;
  },
  encrypted: (owner, content) => setParameters(owner, { encryptStore: true }).then(() => ways.uploaded(owner, content)),
  "appended and encrypted": (owner, content) =>
    setParameters(owner, { encryptStore: true }).then(() => ways.appended(owner, content)),
};

test.for(Object.keys(ways))(`no range of a file that was %s has a wrong byte (seed ${seed})`, async (way) => {
  const node = await newNode({ dataDir: tempDir() });
  const owner = clientFor(node.owner);
  const content = randomBytes(9 * span + 777);
  const id = await ways[way](owner, content);
  const position = fc.integer({ min: 0, max: content.length });
  const ranges = fc
    .sample(fc.tuple(position, position), { seed, numRuns: 30 })
    .map((ends) => ends.sort((a, b) => a - b));
  ranges.push([0, content.length], [4 * span + 1, 4 * span + 2], [5 * span, content.length], [0, 4 * span]);
  flipBit(largestIn(node.dataDir), 4.5 * span);
  for (const [start, end] of ranges.filter(([start, end]) => start < end)) {
    const { bytes, failed } = await range(owner, id, start, end);
    expect(failed, `${start}-${end}`).toBe(start < 5 * span && end > 4 * span);
    expect(bytes.equals(content.subarray(start, failed ? start + bytes.length : end))).toBe(true);
  }
  const headers = { range: `bytes=${4.5 * span - 100}-${4.5 * span + 100}` };
  expect((await ask(node.volt.http_address, `/files/${id}`, { as: owner, headers })).status).toBe(500);

  const dataDir = tempDir();
  expect((await restoreFolder(dataDir, Readable.from([await backupOf(owner)]))).missing).toHaveLength(1);
  expect((await checkFolder(dataDir)).faults.map(({ text }) => text)).toEqual([
    expect.stringMatching(/file.* is lost/),
  ]);
});

test("a small file, a truncated one, and one of several checksum records are checked too", async () => {
  const node = await newNode({ dataDir: tempDir() });
  const owner = clientFor(node.owner);
  const small = await createFile(owner, "small", "0123456789");
  flipBit(largestIn(node.dataDir), 9);
  expect(await range(owner, small, 0, 2)).toEqual({ bytes: Buffer.of(), failed: true });
  const content = randomBytes(17 * MiB);
  const large = await createFile(owner, "large", content);
  expect((await range(owner, large, 16 * MiB - 9, 16 * MiB + 9)).bytes).toEqual(
    content.subarray(16 * MiB - 9, 16 * MiB + 9),
  );
  truncateSync(largestIn(node.dataDir), content.length - 1);
  expect((await range(owner, large, content.length - 100, content.length - 50)).failed).toBe(true);
});

test("content of an earlier release is verified whole at its first read, and has checksums from then on", async () => {
  const first = await newNode({ dataDir: tempDir() });
  const { dataDir } = first;
  const contents = [randomBytes(4 * span), randomBytes(5 * span)];
  const ids = [];
  for (const content of contents) ids.push(await createFile(clientFor(first.owner), "file", content));
  await first.close();
  const checksumKeys = async () => [...(await recordsIn(dataDir)).keys()].filter((key) => key.includes("checksums"));
  await setRecords(
    dataDir,
    (await checksumKeys()).map((key) => [key, undefined]),
  );
  flipBit(largestIn(dataDir), 4.5 * span);
  const node = await newNode({ dataDir });
  const owner = clientFor(node.owner);
  expect((await range(owner, ids[0], 5, 9)).bytes).toEqual(contents[0].subarray(5, 9));
  expect((await range(owner, ids[1], 5, 9)).failed).toBe(true);
  await node.close();
  const [key, ...others] = await checksumKeys();
  expect(others).toEqual([]);

  await setRecords(dataDir, [[key, (await recordsIn(dataDir)).get(key).fill(7, 4)]]);
  expect((await checkFolder(dataDir, { repair: true })).repaired.join()).toContain("its checksums are not");
  expect(await contentOf(clientFor((await newNode({ dataDir })).owner), ids[0])).toEqual(contents[0]);
});

test("a check of a running node finds nothing amid writes, and then the damage, which status and /metrics show", async () => {
  const node = await newNode({ dataDir: tempDir() });
  const owner = clientFor(node.owner);
  const file = await createFile(owner, "precious", randomBytes(4 * span));
  const database = await newDatabase(owner, `CREATE TABLE t AS ${numbers(3000)} SELECT randomblob(1000) FROM c`);
  let isBusy = true;
  const churn = (async () => {
    while (isBusy) {
      const made = [await createFile(owner, "new", randomBytes(100)), await newDatabase(owner, "CREATE TABLE t (v)")];
      for (const resourceId of made) await owner.service(VoltAPI).deleteResource({ resourceId });
    }
  })();
  for (let count = 0; count < 3; count++) expect((await owner.service(AdminAPI).checkStorage({})).faults).toEqual([]);
  isBusy = false;
  await churn;

  flipBit(largestIn(node.dataDir), span);
  await refused(contentOf(owner, file), "DataLoss");
  expect(await column(owner, database, "SELECT count(*) FROM t")).toEqual([3000]);
  const databases = join(node.dataDir, "databases");
  await expect.poll(() => readdirSync(databases).filter(({ length }) => length === 36)).toHaveLength(1);
  flipBit(
    join(
      databases,
      readdirSync(databases).find(({ length }) => length === 36),
    ),
    100 * 4096,
  );
  const config = ["-c", join(node.dataDir, "owner.json")];
  expect((await cli(["status", ...config])).stdout).toContain("1 read met damaged content");
  for (const where of [["--data", node.dataDir], config])
    expect(await cli(["check", ...where])).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/database .* is damaged[\s\S]*precious.* is damaged/),
      stderr: expect.stringContaining("2 faults"),
    });
  expect((await cli(["check", "--repair", "--data", node.dataDir])).stderr).toContain("a node is using");
  expect((await cli(["status", ...config])).stdout).toMatch(/found 2 faults[\s\S]*precious/);
  expect((await ask(node.volt.http_address, "/metrics")).text).toMatch(
    /damaged_reads_total 1\n[\s\S]*check_faults 2\n/,
  );
  expect(await cli(["backup", join(tempDir(), "backup"), ...config])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/lost 2 of its content files.*incomplete/),
  });
  await node.close();
  expect((await storageOf(clientFor((await newNode({ dataDir: node.dataDir })).owner))).faultCount).toBe(2);
});

test("a damaged file holds encryption up, and the status names it until it is stored again", async () => {
  const node = await newNode();
  const owner = clientFor(node.owner);
  const file = await createFile(owner, "broken", "some text");
  flipBit(largestIn(node.dataDir), 1);
  await setParameters(owner, { encryptStore: true });
  await expect.poll(async () => (await storageOf(owner)).conversionError).toContain('"broken" could not be encrypted');
  await owner.files.upload(file, Buffer.from("some text"));
  await expect.poll(() => storageOf(owner)).toMatchObject({ converting: false, conversionError: "" });
});
