import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { snapshot } from "../support/files.js";
import { newNode } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { ownerOf } from "../support/people.js";

const [what, part, fewest] = thorough
  ? ["this project's node_modules", /./, 5000]
  : ["a part of this project's node_modules", /^node_modules($|\/(\.bin|[yz]))/, 1000];

test(`${what} goes up and comes back identical, and a second sync sends no content`, async () => {
  const owner = ownerOf(await newNode());
  const [original, back] = [join(owner.cwd, "node_modules"), join(owner.cwd, "back")];
  // The test runner writes its cache into the real one.
  cpSync("node_modules", original, {
    recursive: true,
    verbatimSymlinks: true,
    filter: (path) => part.test(path) && !path.includes("/.vite"),
  });
  const { copied } = JSON.parse(await owner.ok(["put", "-r", "node_modules", "--json"]));
  expect(copied).toBeGreaterThan(fewest);
  await owner.ok(["get", "-r", "node_modules", "back"]);
  expect(snapshot(back)).toEqual(snapshot(original));
  const again = JSON.parse(await owner.ok(["sync", "node_modules", "node_modules", "--checksum", "--json"]));
  expect(again).toMatchObject({ copied: 0, unchanged: copied, failed: 0, content_bytes: 0 });
});
