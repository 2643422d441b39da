import fc from "fast-check";
import { expect, test } from "vitest";
import { Code, CopyResourceMode, VoltAPI } from "../../../src/client/index.js";
import { contentOf, createFile, setParameters } from "../../support/calls.js";
import { bytesToSend, contentFiles, sha256, usageOf } from "../../support/files.js";
import { reach } from "../../support/nodes.js";
import { seed } from "../../support/seeds.js";

// Few contents, so that files share them, with sizes around a segment's.
const contents = [0, 1, 65_535, 65_537, 300_000].map((size) => Buffer.alloc(size, `${size} `));
const step = fc.tuple(
  fc.constantFrom("upload", "send", "append", "append", "truncate", "copy", "switch"),
  fc.constantFrom(...contents),
);

test(`files that share content stay right through appends, copies and switches of encryption (seed ${seed})`, async () => {
  const { owner, node } = await reach("direct");
  const api = owner.service(VoltAPI);
  let encryptFileStore = false;

  /** Works on a file of its own, and returns what each of its resources should hold. */
  async function worker(steps) {
    const expected = new Map();
    let [id, held] = [await persistently(() => createFile(owner, "file", "")), Buffer.alloc(0)];
    for (const [action, content] of steps) {
      if (action === "switch") {
        encryptFileStore = !encryptFileStore;
        await setParameters(owner, { encryptFileStore });
      } else if (action === "copy") {
        expected.set(id, held);
        id = (await api.copyResource({ resourceId: id, toResourceId: owner.identityId, mode: CopyResourceMode.COPY }))
          .resource.id;
      } else {
        const wanted = action === "append" ? Buffer.concat([held, content]) : content;
        await persistently(async () => {
          if (action === "upload") return owner.files.upload(id, content);
          if (action === "send") return bytesToSend(owner, id, content);
          const had = action === "append" ? (await contentOf(owner, id)).length : 0;
          return owner.files.append(id, wanted.subarray(had), { truncate: action === "truncate" });
        });
        held = wanted;
      }
      expect(sha256(await contentOf(owner, id)), action).toBe(sha256(held));
    }
    return [...expected.set(id, held)];
  }

  const plans = fc.sample(fc.array(step, { minLength: 30, maxLength: 30 }), { seed, numRuns: 6 });
  const files = (await Promise.all(plans.map(worker))).flat();
  await setParameters(owner, { encryptFileStore: true });
  const usedBytes = BigInt(files.reduce((sum, [, content]) => sum + content.length, 0));
  await expect.poll(() => usageOf(owner)).toMatchObject({ allEncrypted: true, usedBytes });
  for (const [resourceId, content] of files) {
    expect([sha256(await contentOf(owner, resourceId)), (await owner.resources.get(resourceId)).contentHash]).toEqual(
      Array(2).fill(sha256(content)),
    );
  }
  for (const { id } of await owner.resources.children(owner.identityId)) await api.deleteResource({ resourceId: id });
  await expect.poll(() => contentFiles(node.dataDir)).toEqual([]);
  expect(node.logs.filter(({ level }) => level >= 40)).toEqual([]);
});

/** The node asks for a plain upload again when encryption comes on. */
function persistently(work) {
  return work().catch((error) => (error.code === Code.Unavailable ? persistently(work) : Promise.reject(error)));
}
