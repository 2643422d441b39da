import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { readAt, writeAt } from "../../src/base/fs/positioned-io.js";
import { MiB } from "../support/calls.js";
import { tempDir } from "../support/nodes.js";

test("blocks that bypass the cache and blocks that do not make one file, however many are written at once", async () => {
  const path = join(tempDir(), "file");
  const handle = await open(path, "w+");
  onTestFinished(() => handle.close());
  const start = 31 * MiB;
  const blocks = [MiB, MiB, MiB / 2, 4096, MiB, 1, MiB, 4095, ...Array(6).fill(MiB), 100].map((size) =>
    randomBytes(size),
  );
  const places = blocks.map((_, index) => blocks.slice(0, index).reduce((sum, { length }) => sum + length, start));
  await Promise.all(
    blocks.map((block, index) => writeAt(handle, places[index], [block.subarray(0, 1), block.subarray(1)])),
  );

  expect(readFileSync(path).subarray(start).equals(Buffer.concat(blocks))).toBe(true);
  for (const [index, block] of blocks.entries())
    expect((await readAt(handle, places[index], block.length)).equals(block)).toBe(true);
  expect(await readAt(handle, places.at(-1), MiB)).toEqual(blocks.at(-1));
});
