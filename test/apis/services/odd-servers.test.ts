// Servers that break gRPC's rules, or use its rarer parts.

import { constants, createServer } from "node:http2";
import { create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import fc from "fast-check";
import { expect, test } from "vitest";
import { compileProtos } from "../../../src/apps/cli/services/proto-files.js";
import { FleetAPI } from "../../../src/client/index.js";
import { FrameAligner } from "../../../src/rpc/grpc-frames.js";
import { refused } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";
import { probeProto } from "../../support/probe-server.js";
import { channelClient, expose, statusOf } from "../../support/probes.js";
import { tcpServer } from "../../support/relays.js";
import { seed } from "../../support/seeds.js";

const grpc = { ":status": 200, "content-type": "application/grpc" };
const framed = (message, flag = 0) =>
  Buffer.concat([Buffer.from([flag, 0, 0, message.length >> 8, message.length]), message]);
const answer = (bytes, trailers) => (stream) => {
  stream.respond(grpc, { waitForTrailers: true });
  stream.on("wantTrailers", () => stream.sendTrailers(trailers)).end(bytes);
};

test("only a call that the server has refused is marked as unsent, and no broken answer passes for a good one", async () => {
  const { owner } = await reach("direct");
  const cases = [
    [(stream) => stream.close(constants.NGHTTP2_REFUSED_STREAM), 14, true],
    [(stream) => stream.session.goaway(constants.NGHTTP2_REFUSED_STREAM, stream.id), 14],
    [(stream) => stream.session.destroy(), 14],
    [(stream) => stream.respond({ ":status": 502 }, { endStream: true }), 14],
    [(stream) => stream.respond({ ...grpc, "grpc-status": 0 }), 13],
    [answer(framed(Buffer.alloc(9)).subarray(0, 8), { "grpc-status": 0 }), 13],
    [answer(framed(Buffer.alloc(0), 1), { "grpc-status": 0 }), 13],
    [answer(Buffer.from([0, 255, 0, 0, 0]), { "grpc-status": 0 }), 8],
    [answer(framed(Buffer.alloc(0)), { constructor: "x" }), 2],
    [answer(framed(Buffer.alloc(0)), { "grpc-status": 0, constructor: ["a", "b"], "set-cookie": ["a", "b"] }), 0],
  ];
  const behaviours = cases.map(([behave]) => behave);
  const server = createServer().on("stream", (stream, { ":path": path }) => {
    stream.on("error", () => {}).resume();
    if (path.endsWith("/Unary")) behaviours.shift()(stream);
    else stream.respond({ ...grpc, "grpc-status": 12 }, { endStream: true });
  });
  await expose(owner, "odd", await tcpServer(undefined, server), {
    descriptors: await compileProtos([probeProto], []),
  });
  // A named node's calls are not sent on, so their trailers arrive as they are.
  await owner.service(FleetAPI).createFleet({});
  const client = await channelClient(owner.config, { node: "controller" });
  for (const [behave, code, isUnsent = false] of cases) {
    const status = await statusOf(client.Unary({}, () => {}));
    expect([status.code, status.metadata.get("volt-unsent").length > 0], `${behave} ${status.details}`).toEqual([
      code,
      isUnsent,
    ]);
  }

  const file = [{ name: "long.proto", package: "p".repeat(100_000), messageType: [{ name: "A" }] }];
  const descriptors = toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
  await refused(expose(owner, "long", "127.0.0.1:1", { descriptors }), "FailedPrecondition", "512 characters");
});

test(`however an answer is cut up, it is passed on whole, and only ever up to the end of a message (seed ${seed})`, () => {
  const cuts = fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 });
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 600, size: "max" })), cuts, (messages, sizes) => {
    const frames = messages.map((message) => framed(message));
    const all = Buffer.concat(frames);
    const ends = [0];
    for (const { length } of frames) ends.push(ends.at(-1) + length);
    const passed = [];
    const aligner = new FrameAligner(600, (bytes) => passed.push(bytes));
    for (let at = 0, index = 0; at < all.length; index++) {
      const next = at + sizes[index % sizes.length];
      expect(aligner.add(all.subarray(at, next))).toBeUndefined();
      expect(passed.reduce((sum, { length }) => sum + length, 0)).toBe(ends.findLast((end) => end <= next));
      at = next;
    }
    expect([Buffer.concat(passed).equals(all), aligner.isInMessage]).toEqual([true, false]);
  });
  fc.assert(property, { seed, numRuns: 40 });
});
