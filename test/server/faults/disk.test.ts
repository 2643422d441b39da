import { randomBytes } from "node:crypto";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { contentOf, create, createFile, createSynapse, MiB, refused } from "../../support/calls.js";
import { contentFiles, link, startUpload, write } from "../../support/files.js";
import { clientFor, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { serve } from "../../support/processes.js";
import { smallVolume } from "../../support/volumes.js";
import { openConsumer, storedWire } from "../../support/wires.js";

test("each kind of acknowledgement waits for its sync", async (context) => {
  const strace = needProgram(context, "strace");
  const [dataDir, disk, tracePath] = [tempDir(), tempDir(), join(tempDir(), "trace")];
  // Each sync is held back, so an answer that does not wait for it comes before its line is in the trace.
  const tracing = ["-D", "-f", "-y", "--seccomp-bpf", "-o", tracePath, "-e", "trace=fsync,fdatasync,/^rename"];
  const wrapper = [strace, ...tracing, "-e", "inject=fsync,fdatasync:delay_enter=40ms", "-e", "status=successful"];
  const client = clientFor((await serve(dataDir, [], { wrapper })).owner);

  async function stepsOf(work) {
    const before = readFileSync(tracePath, "utf8").length;
    await work();
    const kinds = {
      rename: /rename/,
      log: /store\/\d+\.log>/,
      content: /content\/tmp\/.+>/,
      folder: /content\/[0-9a-f]{2}>/,
      appended: /content\/[0-9a-f]{2}\/\w+>/,
      part: /\.part>/,
      linked: new RegExp(`${disk}>`),
    };
    const lines = readFileSync(tracePath, "utf8").slice(before).split("\n");
    return lines.flatMap((line) => Object.keys(kinds).find((kind) => kinds[kind].test(line)) ?? []);
  }

  const [file, synapse, doc] = [await create(client, "file"), await createSynapse(client), new Y.Doc()];
  expect(await stepsOf(() => create(client, "resource"))).toEqual(["log"]);
  const upload = await stepsOf(() => client.files.upload(file, Buffer.from("content")));
  expect([upload.slice(0, 2).sort(), upload.slice(2)]).toEqual([
    ["content", "log"],
    ["rename", "folder", "log"],
  ]);
  const { send } = await startUpload(client, { resourceId: file, streamingMode: true, eagerFlush: true });
  // The content that it was copied from is swept first.
  await expect.poll(() => contentFiles(dataDir)).toHaveLength(1);
  const linked = await link(client, disk);
  expect(await stepsOf(() => send("more"))).toEqual(["appended", "log"]);
  expect(await stepsOf(() => write(client, linked, "a", "text"))).toEqual(["log", "part", "rename", "linked", "log"]);
  const wire = await storedWire(client);
  const [producer, publisher] = [await client.wires.producer(wire), await client.wires.publisher(wire)];
  expect(await stepsOf(() => producer.send("a").then(() => producer.flush()))).toEqual(["log"]);
  expect(await stepsOf(() => publisher.publish("b").then(publisher.close))).toEqual(["log"]);
  const consumer = await openConsumer(client, wire, { name: "reader" });
  await consumer.take(2);
  expect(await stepsOf(() => consumer.ack(1))).toEqual(["log"]);
  const sync = await client.documents.sync(synapse, doc);
  const edit = () => {
    doc.getText().insert(0, "edit");
    return sync.close();
  };
  expect(await stepsOf(edit)).toEqual(["log"]);
});

test("a full disk is RESOURCE_EXHAUSTED, reads go on, and writes recover with nothing lost", async (context) => {
  const { root } = await smallVolume(context, 32);
  const dataDir = join(root, "node");

  const node = await serve(dataDir);
  const client = clientFor(node.owner);
  const file = await createFile(client, "file", "old");
  await refused(client.files.upload(file, randomBytes(40 * MiB)), "ResourceExhausted", "disk is full");
  expect(() => writeFileSync(join(root, "filler"), Buffer.alloc(40 * MiB))).toThrow("ENOSPC");
  const large = { description: "x".repeat(100_000) };
  for (const name of ["refused", "refused too"])
    await refused(create(client, name, large), "ResourceExhausted", "disk is full");
  expect(String(await contentOf(client, file))).toBe("old");

  rmSync(join(root, "filler"));
  await create(client, "later", large);
  await node.stop("SIGKILL");
  const restarted = clientFor((await serve(dataDir)).owner);
  expect((await restarted.resources.children(restarted.identityId)).map(({ name }) => name)).toEqual(["file", "later"]);
});
