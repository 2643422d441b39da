import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { CopyResourceMode, VoltAPI } from "../../../src/client/index.js";
import { all, contentOf, createFile, drain, refused, setParameters, share } from "../../support/calls.js";
import { contentFiles, describeFile, link, overLink, read, sha256, startUpload, write } from "../../support/files.js";
import { clientFor, reach, tempDir, ways } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";

const homes = {
  stored: async (client) => client.identityId,
  encrypted: (client) => setParameters(client, { encryptFileStore: true }).then(() => client.identityId),
  linked: (client) => link(client, tempDir()),
  mirrored: (client) => link(client, tempDir(), { mirror: true }),
};
const cases = Object.keys(homes).flatMap((home) => ways.map((way) => [home, way]));
const appending = (client, target, more) => startUpload(client, { ...target, streamingMode: true, ...more });

describe.each(cases)("%s, %s", (home, way) => {
  async function stage() {
    const reached = await reach(way);
    const log = { resourceId: await homes[home](reached.owner), filePath: "logs/a.log" };
    return { ...reached, log, text: () => read(reached.owner, log.resourceId, log.filePath) };
  }

  test("readers see a file grow, what arrived stays after a cancel, and truncate starts anew", async () => {
    const { owner, log, text } = await stage();
    await write(owner, log.resourceId, log.filePath, "0");
    const eager = await appending(owner, log, { eagerFlush: true });
    expect([eager.first.offset, (await eager.send("1")).offset, await text()]).toEqual([1n, 2n, "01"]);
    const lazy = await appending(owner, log);
    await refused(drain(eager.stream), "Aborted", "another call");
    await lazy.send("2");
    await expect.poll(text).toBe("012");
    await lazy.send("3");
    lazy.stream.cancel();
    await expect.poll(text).toBe("0123");

    const pieces = [70_000, 1, 61_071, 300_000].map((size) => randomBytes(size));
    for (const piece of pieces) await owner.files.append(log, piece, { truncate: piece === pieces[0] });
    expect((await contentOf(owner, log)).equals(Buffer.concat(pieces))).toBe(true);
    const range = Buffer.concat(await all(owner.files.download(log, { offset: 65_000, length: 70_000 })));
    expect(range.equals(Buffer.concat(pieces).subarray(65_000, 135_000))).toBe(true);
  });

  test("a follower gets each byte once, across writers and a cut link, until the file is replaced", async () => {
    const { owner, node, volt, log } = await stage();
    await write(owner, log.resourceId, log.filePath, "first ");
    const far = await overLink(volt);
    let heard = "";
    const following = (async () => {
      const options = { follow: true, offset: 2, retryMs: 60_000 };
      for await (const block of clientFor({ ...node.owner, volt: far.volt }).files.download(log, options))
        heard += Buffer.from(block);
    })();
    const ending = refused(following, "Aborted", "replaced");
    await expect.poll(() => heard).toBe("rst ");
    await owner.files.append(log, Buffer.from("second "));
    await expect.poll(() => heard).toBe("rst second ");
    far.link.cut();
    await owner.files.append(log, Buffer.from("third"));
    await expect.poll(() => heard).toBe("rst second third");
    await write(owner, log.resourceId, log.filePath, "something else, and much longer");
    await ending;
    expect(heard).toBe("rst second third");
  });
});

test.for([false, true])(
  "with encryption %s, kill -9 loses no flushed block, and the hash is filled in",
  async (encryptFileStore) => {
    const dataDir = tempDir();
    const first = await serve(dataDir);
    await setParameters(clientFor(first.owner), { encryptFileStore });
    const resourceId = await createFile(clientFor(first.owner), "log", "");
    const { send } = await appending(clientFor(first.owner), { resourceId }, { eagerFlush: true });
    const blocks = [10, 100_000, 10].map((size) => randomBytes(size));
    for (const block of blocks) await send(block);
    await first.stop("SIGKILL");

    const owner = clientFor((await serve(dataDir)).owner);
    await expect
      .poll(async () => (await owner.resources.get(resourceId)).contentHash)
      .toBe(sha256(Buffer.concat(blocks)));
    const { sha256: hash } = await owner.files.append(resourceId, Buffer.from("more"));
    expect([hash, sha256(await contentOf(owner, resourceId))]).toEqual(
      Array(2).fill(sha256(Buffer.concat([...blocks, Buffer.from("more")]))),
    );
  },
);

test("a copy keeps what it had, whichever of the two is appended to, and all space comes back", async () => {
  const { owner, node } = await reach("direct");
  const api = owner.service(VoltAPI);
  const resourceId = await createFile(owner, "log", "a");
  const copy = async () =>
    (await api.copyResource({ resourceId, toResourceId: owner.identityId, mode: CopyResourceMode.COPY })).resource.id;
  const { send, stream } = await appending(owner, { resourceId }, { eagerFlush: true });
  await send("b");
  const during = await copy();
  await send("c");
  expect((await describeFile(owner, resourceId)).sha256).toBe("");
  await expect.poll(async () => (await describeFile(owner, during)).sha256).toBe(sha256("ab"));
  stream.end();
  await drain(stream);
  const after = await copy();
  const ids = [resourceId, during, after];
  for (const [index, id] of ids.entries()) await owner.files.append(id, Buffer.from(String(index)));
  expect(await Promise.all(ids.map((id) => read(owner, id)))).toEqual(["abc0", "ab1", "abc2"]);
  for (const id of ids) await api.deleteResource({ resourceId: id });
  await expect.poll(() => contentFiles(node.dataDir)).toEqual([]);
});

test("an appender ends when the file is replaced or its right is taken away, and so does a follower", async () => {
  const { owner, guest } = await reach("direct");
  const [bob, resourceId] = [await guest(), await createFile(owner, "log", "a")];
  await share(owner, resourceId, bob, "write");
  const overtaken = await appending(bob, { resourceId }, { eagerFlush: true });
  await write(owner, resourceId, "", "new");
  await refused(overtaken.send("b"), "Aborted", "replaced");

  const { stream, send } = await appending(bob, { resourceId }, { eagerFlush: true });
  await send("er");
  const blocks = bob.files.download(resourceId, { follow: true })[Symbol.asyncIterator]();
  await blocks.next();
  await share(owner, resourceId, bob, "read", { deny: true });
  await refused(drain(stream), "PermissionDenied");
  await refused(blocks.next(), "PermissionDenied");
  await expect.poll(async () => (await describeFile(owner, resourceId)).sha256).toBe(sha256("newer"));
  await refused(appending(owner, { resourceId }, { digestFollows: true }), "InvalidArgument", "streaming_mode");
});
