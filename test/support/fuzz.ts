import { ScalarType } from "@bufbuild/protobuf";
import { InvalidArgumentError } from "commander";
import fc from "fast-check";
import { VoltError } from "../../src/base/errors.js";

const odd = [
  "",
  " ",
  "\0",
  "\n",
  "..",
  "/",
  "*",
  "@",
  "%",
  '"',
  "\\",
  "-1",
  "1e999",
  "é",
  "e\u0301",
  "\u{10ffff}",
  "__proto__",
  "constructor",
  "null",
  "{}",
  "[]",
  "did:",
  "9".repeat(30),
];

export const texts = fc.oneof(fc.constantFrom(...odd), fc.string({ unit: "grapheme" }), fc.json({ maxDepth: 2 }));

const edits = (pieces) => fc.array(fc.tuple(fc.noBias(fc.nat()), fc.nat(3), pieces), { maxLength: 3 });

/** Good bytes, with a few taken out and a few put in. */
export function mutated(samples) {
  return fc.tuple(samples, edits(fc.uint8Array({ maxLength: 3 }))).map(([sample, changes]) =>
    changes.reduce((bytes, [where, count, added]) => {
      const at = where % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + count)]);
    }, Buffer.from(sample)),
  );
}

export function mutatedText(...samples) {
  return fc
    .tuple(fc.constantFrom(...samples), edits(fc.oneof(texts, fc.string({ maxLength: 2 }))))
    .map(([sample, changes]) =>
      changes.reduce(
        (text, [where, count, added]) =>
          text.slice(0, where % (text.length + 1)) + added + text.slice((where % (text.length + 1)) + count),
        sample,
      ),
    );
}

const numbers = (...edges) => fc.oneof(fc.nat(3), fc.constantFrom(...edges));
const scalars = {
  [ScalarType.BOOL]: fc.boolean(),
  [ScalarType.BYTES]: fc.uint8Array({ maxLength: 20 }),
  [ScalarType.DOUBLE]: fc.double(),
  [ScalarType.FLOAT]: fc.float(),
  [ScalarType.INT32]: numbers(-1, 2 ** 31 - 1, -(2 ** 31)),
  [ScalarType.UINT32]: numbers(2 ** 31, 2 ** 32 - 1),
  [ScalarType.INT64]: numbers(-1n, 2n ** 53n, 2n ** 63n - 1n, -(2n ** 63n)).map(BigInt),
  [ScalarType.UINT64]: numbers(2n ** 48n, 2n ** 53n, 2n ** 64n - 1n).map(BigInt),
};

/** Messages of a type. Each keeps most of `sample`, so that it gets past the first checks. */
export function messagesLike(type, sample, strings, depth = 0) {
  function valuesOf(field, given) {
    const one = (each) => {
      if (field.message) return messagesLike(field.message, each, strings, depth + 1);
      if (field.enum) return fc.constantFrom(...field.enum.values.map(({ number }) => number), 99);
      return scalars[field.scalar] ?? (typeof each === "string" ? fc.oneof(strings, mutatedText(each)) : strings);
    };
    return field.fieldKind === "list" ? fc.array(one(given?.[0]), { maxLength: 3 }) : one(given);
  }
  const members = type.members
    .filter((member) => member.fieldKind !== "map" && depth < 4)
    .map((member) => {
      const given = sample?.[member.localName];
      const choices = (member.fields ?? []).map((field) =>
        valuesOf(field, given?.case === field.localName ? given.value : undefined).map((value) => ({
          case: field.localName,
          value,
        })),
      );
      const changed = member.kind === "oneof" ? fc.oneof(...choices) : valuesOf(member, given);
      return [
        member.localName,
        fc.oneof(
          { arbitrary: fc.constant(given), weight: given === undefined || !member.message ? 3 : 1 },
          { arbitrary: changed, weight: 1 },
        ),
      ];
    });
  return fc.record(Object.fromEntries(members));
}

/** Undefined if it is refused with one of these errors. Any other fails the test. */
export function tried(parse, refusals = [VoltError, InvalidArgumentError]) {
  try {
    return parse();
  } catch (error) {
    if (!refusals.some((kind) => error instanceof kind)) throw error;
    return undefined;
  }
}
