import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { existsSync, readdirSync, readlinkSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as Y from "yjs";
import { AdminAPI, FileAPI, SsiAPI, SyncAPI, TreeAPI, VoltAPI, WireAPI } from "../../src/client/index.js";
import { transportFor } from "../../src/client/transport.js";
import {
  all,
  contentOf,
  create,
  createFile,
  createSynapse,
  createWire,
  drain,
  MiB,
  refused,
} from "../support/calls.js";
import { reach, ways } from "../support/nodes.js";
import { need } from "../support/outside.js";

const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length;

function openFilesUnder(directory) {
  return readdirSync("/proc/self/fd").filter((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith(directory);
    } catch {
      return false;
    }
  });
}

describe.each(ways)("%s", (way) => {
  test("streams that are cancelled at any moment leave no call, timer or open file behind", async (context) => {
    need(context, existsSync("/proc/self/fd"), "/proc");
    const { owner, node, relay } = await reach(way, { limits: { documentIdleMs: 0 } });
    const [file, wire, synapse] = [
      await createFile(owner, "file", randomBytes(MiB / 2)),
      await createWire(owner),
      await createSynapse(owner),
    ];
    const scratch = await createFile(owner, "scratch", "");
    const calls = [
      (options) => all(owner.files.download(file, options)),
      (options) => owner.files.upload(scratch, Buffer.from("content"), options),
      (options) => owner.wires.subscribe(wire, options).then(all),
      (options) => owner.wires.publisher(wire, options).then(({ closed }) => closed),
      (options) => owner.documents.sync(synapse, new Y.Doc({ guid: "doc" }), options).then(({ closed }) => closed),
    ];
    const timersBefore = timers();
    for (let round = 0; round < 100; round++) {
      const controller = new AbortController();
      setMaxListeners(0, controller.signal);
      const ends = Promise.allSettled([...calls, ...calls].map((call) => call({ signal: controller.signal })));
      for (let turn = 0; turn < round % 25; turn++) await nextTurn();
      controller.abort();
      for (const { reason } of await ends)
        expect(reason?.message ?? "the call was cancelled").toBe("the call was cancelled");
    }
    await expect
      .poll(() => [node.openCalls, relay?.openCalls ?? 1, openFilesUnder(`${node.dataDir}/content`)])
      .toEqual([0, 1, []]);
    // The poll has timers of its own.
    await expect.poll(timers).toBeLessThanOrEqual(timersBefore + 2);
  });

  test("parallel 3 MiB reads on one connection, half cancelled, all end as they should", async () => {
    const { owner } = await reach(way);
    const content = randomBytes(3 * MiB);
    const resourceId = await createFile(owner, "file", content);
    for (let round = 0; round < 2; round++) {
      const controller = new AbortController();
      setMaxListeners(0, controller.signal);
      const read = (options) => owner.service(FileAPI).getFileContent({ resourceId }, options);
      const doomed = Promise.allSettled(Array.from({ length: 25 }, () => read({ signal: controller.signal })));
      const kept = Array.from({ length: 25 }, () => read());
      await Promise.race(kept);
      controller.abort();
      for (const response of await Promise.all(kept)) expect(content.equals(response.content)).toBe(true);
      for (const { reason } of await doomed)
        expect(reason?.message ?? "the call was cancelled").toBe("the call was cancelled");
    }
  });

  test("an oversize request fails alone, and names the limit", async () => {
    const { owner } = await reach(way);
    const subscription = await owner.wires.subscribe(await createWire(owner));
    await refused(create(owner, "big", { description: "x".repeat(5 * MiB) }), "ResourceExhausted", String(4 * MiB));
    subscription.stop();
    expect(await all(subscription)).toEqual([]);
  });

  test("any bytes as a request get an answer or a coded error, and the node goes on", async () => {
    const { owner, guest } = await reach(way);
    const file = await createFile(owner, "file", "untouched");
    const transport = transportFor((await guest()).config);
    const methods = [VoltAPI, SsiAPI, TreeAPI, AdminAPI, FileAPI, WireAPI, SyncAPI].flatMap(
      (service) => service.methods,
    );
    // Short fields with small numbers, so that most messages parse and reach their handlers.
    const field = (inner) =>
      fc
        .tuple(fc.integer({ min: 1, max: 12 }), inner)
        .map(([number, bytes]) => [(number << 3) | 2, bytes.length, ...bytes]);
    const flag = fc.tuple(fc.integer({ min: 1, max: 12 }), fc.nat(3)).map(([number, value]) => [number << 3, value]);
    const fields = (inner) => fc.array(fc.oneof(field(inner), flag), { maxLength: 3 }).map((parts) => parts.flat());
    const text = fc.constantFrom("", "a", "*", "@", "\0").map((value) => [...Buffer.from(value)]);
    const message = fc.oneof(
      fc.uint8Array({ maxLength: 20 }),
      fields(fc.oneof(text, fields(text))).map((bytes) => Uint8Array.from(bytes)),
    );
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(...methods.keys()), message, async (index, bytes) => {
        const stream = await transport.open(methods[index]);
        stream.post(bytes);
        stream.end();
        // An internal error would also be in the node's log, which fails the test.
        await drain(stream).catch(({ code }) => expect([2, 13, 14]).not.toContain(code));
      }),
      { numRuns: 500 },
    );
    transport.close();
    expect(String(await contentOf(owner, file))).toBe("untouched");
  });
});
