import { createDecipheriv, createPrivateKey, hkdfSync, randomBytes } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { KeyedMutex } from "../../../src/base/async/keyed-mutex.js";
import { DerivedKeys } from "../../../src/base/crypto/derived-keys.js";
import { all, contentOf, createFile, drain, refused, setParameters } from "../../support/calls.js";
import { contentFiles, read, resumably, sha256, startUpload, usageOf } from "../../support/files.js";
import { clientFor, newNode, reach } from "../../support/nodes.js";

const [segment, sealed, header] = [65_536, 65_564, 72];
const marked = (word, size) => Buffer.alloc(size, `PLAIN ${word} `);
const allEncrypted = (client) => expect.poll(async () => (await usageOf(client)).allEncrypted).toBe(true);

function plainFiles(dataDir) {
  const files = readdirSync(dataDir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return files
    .map(({ parentPath, name }) => join(parentPath, name))
    .filter((path) => readFileSync(path).includes("PLAIN "));
}

async function encrypting() {
  const reached = await reach("direct");
  await setParameters(reached.owner, { encryptFileStore: true });
  await allEncrypted(reached.owner);
  const pathOf = (content) => join(reached.node.dataDir, "content", sha256(content).slice(0, 2), sha256(content));
  return { ...reached, pathOf };
}

test("content of any length, and any range of it, comes back; the file is as the manual says", async () => {
  const { owner, node, pathOf } = await encrypting();
  for (const size of [0, 1, segment - 1, segment, segment + 1, 5 * segment + 7]) {
    const content = randomBytes(size);
    const id = await createFile(owner, `${size}`, content);
    expect((await contentOf(owner, id)).equals(content)).toBe(true);
    for (const offset of [1, segment - 1, segment, 4 * segment + 1].filter((each) => each <= size)) {
      const range = Buffer.concat(await all(owner.files.download(id, { offset, length: segment + 2 })));
      expect(range.equals(content.subarray(offset, offset + segment + 2))).toBe(true);
    }
  }
  const content = randomBytes(segment + 5);
  await createFile(owner, "two segments", content);
  const bytes = readFileSync(pathOf(content));
  const storeKey = new DerivedKeys(createPrivateKey(readFileSync(join(node.dataDir, "node.key")))).secret("file store");
  const key = Buffer.from(hkdfSync("sha256", storeKey, bytes.subarray(8, 40), "segments", 32));
  const second = bytes.subarray(header + sealed);
  const decipher = createDecipheriv("aes-256-gcm", key, second.subarray(0, 12)).setAAD(
    Buffer.of(0, 0, 0, 0, 0, 0, 0, 1),
  );
  decipher.setAuthTag(second.subarray(-16));
  expect(Buffer.concat([decipher.update(second.subarray(12, -16)), decipher.final()])).toEqual(content.subarray(-5));
});

test("a changed, moved, missing or foreign segment is reported, in a range too", async () => {
  const { owner, pathOf } = await encrypting();
  const [content, other] = [randomBytes(3 * segment), randomBytes(3 * segment)];
  const id = await createFile(owner, "file", content);
  await createFile(owner, "other", other);
  const [good, foreign] = [readFileSync(pathOf(content)), readFileSync(pathOf(other))];
  const part = (bytes, index) => bytes.subarray(header + index * sealed, header + (index + 1) * sealed);
  const withSecond = (second) => Buffer.concat([good.subarray(0, header + sealed), second, part(good, 2)]);
  const range = (offset) => all(owner.files.download(id, { offset, length: 10 })).then(Buffer.concat);
  const flipped = withSecond(part(good, 1).map((byte, index) => (index === 999 ? byte ^ 1 : byte)));
  for (const bad of [
    good.subarray(0, header + sealed),
    foreign,
    other,
    withSecond(part(good, 0)),
    withSecond(part(foreign, 1)),
    flipped,
  ]) {
    writeFileSync(pathOf(content), bad);
    await refused(range(segment), "DataLoss", "is damaged");
    await refused(contentOf(owner, id), "DataLoss", "is damaged");
  }
  expect(await range(2 * segment)).toEqual(content.subarray(2 * segment, 2 * segment + 10));
});

test("the removal of plain uploads does not end one that has begun again, encrypted", async () => {
  const { owner } = await reach("direct");
  const content = marked("secret", 900_000);
  const start = { resourceId: owner.identityId, filePath: "file", ...resumably(content) };
  await (await startUpload(owner, start)).send(content.subarray(0, 400_000));
  const { with: withLock } = KeyedMutex.prototype;
  const retries = [];
  // The sender is back just before the removal asks for the upload's lock.
  const spy = vi.spyOn(KeyedMutex.prototype, "with").mockImplementationOnce(async function (...args) {
    retries.push(await startUpload(owner, start));
    return withLock.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
  await setParameters(owner, { encryptFileStore: true });
  await expect.poll(() => retries).toHaveLength(1);
  const [again] = retries;
  await again.send(content);
  again.stream.end();
  await drain(again.stream);
  await allEncrypted(owner);
  expect((await contentOf(owner, await owner.resources.idOf("file"))).equals(content)).toBe(true);
});

test("turning it on leaves nothing plain: old files, appended ones, and uploads that are broken or under way", async () => {
  const { owner, node } = await reach("direct");
  const at = (filePath) => ({ resourceId: owner.identityId, filePath });
  async function fill(age) {
    await owner.files.upload(at(`${age} whole`), marked(age, 200_000));
    await owner.files.append(at(`${age} log`), marked(age, 70_000));
    const broken = await startUpload(owner, { ...at(`${age} broken`), ...resumably(marked(age, 900_000)) });
    await broken.send(marked(age, 400_000));
    broken.stream.cancel();
    const open = [
      await startUpload(owner, at(`${age} open`)),
      await startUpload(owner, { ...at(`${age} live`), streamingMode: true, eagerFlush: true }),
      await startUpload(owner, { ...at(`${age} resumable`), ...resumably(marked(age, 800_000)) }),
    ];
    for (const { send } of open) await send(marked(age, 300_000));
    return open;
  }
  const underWay = await fill("old");
  expect(plainFiles(node.dataDir).length).toBeGreaterThan(3);
  await setParameters(owner, { encryptFileStore: true });
  for (const { stream } of underWay) await refused(drain(stream), "Unavailable", "encrypt_file_store");
  await allEncrypted(owner);
  await fill("new");
  await expect.poll(() => plainFiles(node.dataDir)).toEqual([]);
  await node.close();

  const again = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  await setParameters(again, { encryptFileStore: false });
  await again.files.append(at("old log"), Buffer.from("!"));
  await again.files.upload(at("plain"), marked("again", 20));
  const sizes = { "old whole": 200_000, "old live": 300_000, "new log": 70_000, "new live": 300_000 };
  for (const [name, size] of Object.entries(sizes))
    expect((await contentOf(again, at(name))).equals(marked(name.slice(0, 3), size)), name).toBe(true);
  expect(await read(again, again.identityId, "old log")).toBe(`${marked("old", 70_000)}!`);
  expect([await read(again, again.identityId, "plain"), (await usageOf(again)).allEncrypted]).toEqual([
    "PLAIN again PLAIN ag",
    false,
  ]);
});

test("a damaged file is named in the log, and the store is not called encrypted", async () => {
  const { owner, node } = await reach("direct");
  const resourceId = await createFile(owner, "file", "text");
  writeFileSync(contentFiles(node.dataDir)[0], "TEXT");
  await setParameters(owner, { encryptFileStore: true });
  await expect
    .poll(() => node.logs)
    .toContainEqual(expect.objectContaining({ resourceId, msg: "a file could not be encrypted" }));
  expect((await usageOf(owner)).allEncrypted).toBe(false);
});
