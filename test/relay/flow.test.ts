// How tunnels share a node's one connection.
import { randomBytes } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { expect, test, vi } from "vitest";
import { defaultLimits } from "../../src/base/limits.js";
import { InvokeRequestSchema, VoltAPI } from "../../src/client/index.js";
import { Tunnels } from "../../src/relay/uplink/tunnels.js";
import { decode, encode } from "../../src/rpc/codec.js";
import { responses } from "../../src/rpc/tunnel/frames.js";
import { Outbox } from "../../src/rpc/tunnel/outbox.js";
import { Pacer } from "../../src/rpc/tunnel/pacer.js";
import { contentOf, createFile, MiB } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, newNode, reach, ways } from "../support/nodes.js";
import { ended, officialClient } from "../support/official.js";
import { attachedNode, logged, ownerThrough, statusOf } from "../support/relays.js";

const sentBytes = async (node) => Number((await statusOf(node)).uplinks[0].sentBytes);

test("an official caller who stops reading holds only its own download back, which finishes later", async () => {
  const { node, owner } = await reach("relayed");
  const content = randomBytes(48 * MiB);
  const [near, blocks] = [clientFor(node.owner), []];
  const [resource_id, small] = [await createFile(near, "large", content), await createFile(near, "small", "quick")];
  const link = await forwarder(owner.config.volt.relay.address);
  const volt = { ...owner.config.volt, relay: { ...owner.config.volt.relay, address: link.address } };
  const call = (await officialClient({ ...node.owner, volt })).DownloadFile({ resource_id });
  const resume = await new Promise((resolve) =>
    call.on("data", ({ block }) => block && blocks.push(Buffer.from(block, "base64")) === 1 && resolve(link.stall())),
  );
  const end = ended(call);
  for (let round = 0; round < 200; round++) expect(String(await contentOf(owner, small))).toBe("quick");
  expect(await sentBytes(node)).toBeLessThan(content.length / 2);
  resume();
  await end;
  expect(content.equals(Buffer.concat(blocks))).toBe(true);
});

test.for(ways)("%s: large transfers in both directions at once do not wait for each other for ever", async (way) => {
  const { owner } = await reach(way);
  const content = randomBytes(12 * MiB);
  const id = await createFile(owner, "file", content);
  const downloads = [1, 2, 3].map(() => contentOf(owner, id));
  await Promise.all([1, 2, 3].map((index) => createFile(owner, `copy ${index}`, content)));
  for (const bytes of await Promise.all(downloads)) expect(content.equals(bytes)).toBe(true);
});

test("on a slow link, a small call and the pings pass a download, and no timer cuts it off", async () => {
  const relay = await newNode({ relay: "open", limits: { pingTimeoutMs: 2500 } });
  const link = await forwarder(relay.volt.address, { roundTripMs: 20, bytesPerSecond: 300_000 });
  const limits = { pingIntervalMs: 500, pingTimeoutMs: 2500 };
  const node = await attachedNode([{ ...relay.volt, address: link.address }], { limits });
  const content = randomBytes(1.5 * MiB);
  const id = await createFile(clientFor(node.owner), "file", content);
  const [reader, other] = [ownerThrough(relay.volt, node), ownerThrough(relay.volt, node)];
  await other.service(VoltAPI).getParameters({});
  const download = contentOf(reader, id);
  await expect.poll(() => link.bytes).toBeGreaterThan(100_000);
  await other.service(VoltAPI).getParameters({});
  // By the link's own count: the whole file fits the tunnel's credit, and would otherwise be ahead of the answer.
  expect(link.bytes).toBeLessThan(content.length * 0.75);
  expect(content.equals(await download)).toBe(true);
  expect(logged(relay, "a node detached")).toBe(0);
});

test("tunnels take turns, in pieces, however large their frames are", async () => {
  const [sent, stream] = [[], { blocked: true }];
  const outlet = { post: (frame) => sent.push(frame), congested: () => stream.blocked, ready: async () => {} };
  const outbox = new Outbox(outlet, responses, { turnBytes: 1000, send: () => {} });
  for (const [id, bytes] of [
    [1n, 4000],
    [2n, 2000],
    [3n, 10],
  ])
    outbox.post(id, { responsePayload: { case: "payload", value: Buffer.alloc(bytes) } }, () => {});
  stream.blocked = false;
  await outbox.emptied();
  expect(sent.map(({ invokeId, more }) => `${invokeId}${more ? "+" : ""}`).join(" ")).toBe("1+ 2+ 3 1+ 2 1+ 1");
});

test.for([
  [30_000, 600],
  [1_000_000, 50],
  [20_000_000, 100],
])(
  "the pacer fills a simulated link of %i bytes a second and %i ms, and keeps its queue short",
  ([rate, roundTripMs]) => {
    let [nowMs, freeMs, longestMs, carried] = [0, 0, 0, 0];
    const [pacer, receipts, frameBytes] = [new Pacer(4 * MiB, () => nowMs), [], 8192];
    while (nowMs < 60_000) {
      while (!pacer.full) {
        freeMs = Math.max(freeMs, nowMs) + (1000 * frameBytes) / rate;
        receipts.push({ mark: pacer.send(frameBytes), leftMs: freeMs });
        longestMs = Math.max(longestMs, freeMs - nowMs);
      }
      const { mark, leftMs } = receipts.shift();
      [nowMs, carried] = [leftMs + roundTripMs, carried + frameBytes];
      // The peer's clock is its own.
      pacer.confirm(mark, leftMs + roundTripMs / 2 + 123_456);
    }
    expect(carried).toBeGreaterThan(0.9 * 60 * rate);
    expect(longestMs).toBeLessThan(2000);
  },
);

test("a small payload does not keep the padding of its message in memory", () => {
  const small = { iv: Buffer.alloc(16), requestPayload: { case: "payload", value: Buffer.of(7) } };
  const padded = Buffer.concat([
    encode(InvokeRequestSchema, { iv: Buffer.alloc(MiB) }),
    encode(InvokeRequestSchema, small),
  ]);
  const { iv, requestPayload } = decode(InvokeRequestSchema, padded);
  expect([iv.buffer.byteLength, requestPayload.value.buffer.byteLength, requestPayload.value[0]]).toEqual([16, 1, 7]);
});

test("a relay that reads nothing cannot pile answers up under one tunnel's id", async () => {
  const posted = [];
  const stream = { congested: true, ready: () => new Promise(() => {}), post: (message) => posted.push(message) };
  const target = { limits: defaultLimits, takesVoltTunnels: vi.fn(() => false) };
  const tunnels = new Tunnels(stream, target, {}, { mesh: true, tunnelControl: true });
  for (let count = 0; count < 100; count++) {
    tunnels.receive({
      payload: { case: "invokeRequest", value: create(InvokeRequestSchema, { invokeId: 1n, token: "t" }) },
    });
    await nextTurn();
  }
  expect([target.takesVoltTunnels.mock.calls.length, tunnels.size, posted]).toEqual([1, 1, []]);
});
