import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { AdminAPI, FileAPI, SsiAPI, SyncAPI, TreeAPI, VoltAPI, WireAPI } from "../../../src/client/index.js";
import { transportFor } from "../../../src/client/transport.js";
import { all, contentOf, create, createFile, createWire, drain, MiB, refused } from "../../support/calls.js";
import { everyWay, reachBy } from "../../support/relays.js";

describe.each(everyWay)("%s", (way) => {
  test("an oversize request fails alone, and names the limit", async () => {
    const { owner } = await reachBy(way);
    const subscription = await owner.wires.subscribe(await createWire(owner));
    await refused(create(owner, "big", { description: "x".repeat(5 * MiB) }), "ResourceExhausted", String(4 * MiB));
    subscription.stop();
    expect(await all(subscription)).toEqual([]);
  });

  test("any bytes as a request get an answer or a coded error, and the node goes on", async () => {
    const { owner, guest } = await reachBy(way);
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
