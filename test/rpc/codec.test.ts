import { randomBytes } from "node:crypto";
import { create, equals, fromBinary } from "@bufbuild/protobuf";
import { expect, test } from "vitest";
import { DownloadFileResponseSchema, PublishWireRequestSchema } from "../../src/client/index.js";
import { encode, encodePieces } from "../../src/rpc/codec.js";

test.for([0, 16 * 1024 - 1, 16 * 1024, 2 ** 21])(
  "a field of %i bytes is encoded with all that stands beside it",
  (size) => {
    const bytes = randomBytes(size);
    for (const [schema, init] of [
      [DownloadFileResponseSchema, { payload: { case: "block", value: bytes }, digest: { size: 7n } }],
      [PublishWireRequestSchema, { wireId: "w", chunk: bytes, batch: bytes, sizes: [1, 2], doNotPersist: true }],
    ]) {
      const message = create(schema, init);
      expect(equals(schema, fromBinary(schema, encode(schema, message)), create(schema, init))).toBe(true);
      expect(encodePieces(schema, message).at(-1) === bytes).toBe(size >= 16 * 1024);
    }
  },
);
