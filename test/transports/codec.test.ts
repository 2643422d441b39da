// The quick encoder and decoder, held against the library for each of our types.
import { create, fromBinary, ScalarType, toBinary } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import fc from "fast-check";
import { expect, test } from "vitest";
import * as exported from "../../src/client/index.js";
import { decode, encode } from "../../src/rpc/codec.js";
import { decodeQuickly } from "../../src/rpc/decoder.js";
import { encodeQuickly, isPlain } from "../../src/rpc/encoder.js";

const types = Object.values(exported)
  .filter((each) => each?.kind === "file")
  .flatMap((file) => [...nestedTypes(file)].filter(({ kind }) => kind === "message"));

const usual = {
  [ScalarType.STRING]: fc.oneof(fc.string({ maxLength: 200, size: "max" }), fc.stringMatching(/^[aé語🙂]{0,30}$/u)),
  [ScalarType.BYTES]: fc.oneof(
    fc.uint8Array(),
    fc.nat(20_000).map((length) => new Uint8Array(length).fill(length)),
  ),
  [ScalarType.BOOL]: fc.boolean(),
  [ScalarType.INT32]: fc.nat(),
  [ScalarType.UINT32]: fc.nat(2 ** 32 - 1),
  [ScalarType.INT64]: fc.bigInt(0n, 2n ** 49n - 1n),
  [ScalarType.UINT64]: fc.bigInt(0n, 2n ** 49n - 1n),
};
const any = {
  ...usual,
  [ScalarType.STRING]: fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("\ufeffa", "\ufffd", "\ud800")),
  [ScalarType.INT32]: fc.integer(),
  [ScalarType.INT64]: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  [ScalarType.UINT64]: fc.oneof(fc.bigInt(0n, 2n ** 64n - 1n), fc.bigInt(0n, 2n ** 54n), fc.nat(2)),
  [ScalarType.DOUBLE]: fc.double(),
};

function messages(type, scalars, depth = 2) {
  const one = ({ message, scalar = ScalarType.INT32 }) =>
    message
      ? depth > 0 && (scalars === any || isPlain(message)) && messages(message, scalars, depth - 1)
      : scalars[scalar];
  const valuesOf = (member) => {
    if (member.kind === "oneof") {
      const cases = member.fields.flatMap((field) =>
        one(field) ? fc.record({ case: fc.constant(field.localName), value: one(field) }) : [],
      );
      return cases.length > 0 && fc.oneof(...cases);
    }
    if (member.fieldKind === "map" || !one(member)) return undefined;
    const isPacked = member.fieldKind === "list" && member.packed;
    return member.fieldKind === "list"
      ? (!isPacked || scalars === any) && fc.array(one(member), { maxLength: 3 })
      : one(member);
  };
  const fields = type.members.map((member) => [member.localName, valuesOf(member)]).filter(([, value]) => value);
  return fc.record(Object.fromEntries(fields), { requiredKeys: [], noNullPrototype: true });
}

const hex = (bytes) => Buffer.from(bytes).toString("hex");
const shown = (work) => {
  try {
    const plain = function (key, value) {
      return this[key] instanceof Uint8Array ? hex(this[key]) : typeof value === "bigint" ? `${value}n` : value;
    };
    return JSON.parse(JSON.stringify(work(), plain));
  } catch ({ message }) {
    return message;
  }
};
const forEachType = (scalars, check) => {
  expect(types.length).toBeGreaterThan(300);
  for (const type of types.filter((each) => scalars === any || isPlain(each)))
    fc.assert(
      fc.property(messages(type, scalars), fc.nat(), fc.nat(255), (...given) => check(type, ...given)),
      { numRuns: 6 },
    );
};

test("they take every ordinary message themselves, and give what the library does", () => {
  forEachType(usual, (type, init) => {
    const bytes = toBinary(type, create(type, init));
    expect(hex(encodeQuickly(type, init))).toBe(hex(bytes));
    expect(shown(() => decodeQuickly(type, Buffer.from(bytes)))).toEqual(shown(() => fromBinary(type, bytes)));
  });
});

test("with odd values, and with bytes that are damaged or doubled, the outcome is still the library's", () => {
  forEachType(any, (type, init, place, byte) => {
    const bytes = Buffer.from(toBinary(type, create(type, init)));
    expect(hex(encode(type, init))).toBe(hex(bytes));
    const at = place % (bytes.length + 1);
    for (const input of [
      bytes,
      Buffer.concat([bytes, bytes]),
      bytes.subarray(0, at),
      Buffer.from(bytes).fill(byte, at, Math.min(at + 1, bytes.length)),
    ])
      expect(shown(() => decode(type, input))).toEqual(
        shown(() => fromBinary(type, input, { readUnknownFields: false })),
      );
  });
});

test("a message stays as it was while later ones are written, also after one that failed", () => {
  const type = exported.PublishWireRequestSchema;
  const inits = Array.from({ length: 300 }, (_, index) => ({
    wireId: `${index}`,
    chunk: Buffer.alloc(index % 7 ? index : 40 * index, index),
  }));
  const encoded = inits.map((init) => {
    expect(() => encodeQuickly(type, { ...init, wireId: 1 })).toThrow();
    return encodeQuickly(type, init);
  });
  expect(encoded.map(hex)).toEqual(inits.map((init) => hex(toBinary(type, create(type, init)))));
});
