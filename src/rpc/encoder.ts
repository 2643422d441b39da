// Protobuf's binary form, by a plan that is made once for each type. The library looks at the descriptors anew for each
// message, which was most of a small call. Whatever is out of the ordinary is left to it: see codec.ts.
import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";

type Fields = Record<string, unknown>;
type Write<T = unknown> = (value: T) => void;

const slabBytes = 8192;
/** The most that a tag and a length, or a number, can take. */
const headBytes = 16;
const plans = new WeakMap<DescMessage, Write<Fields>>();

// A message is written from its end backwards, so that each length is known when its turn comes. Small messages share
// a slab, as Node.js's own buffers do. The present one is between `at` and `end`.
let slab: Buffer;
let [at, end] = [0, 0];

/** Throws on anything but a value of the right type in each field. */
export function encodeQuickly(schema: DescMessage, message: object): Uint8Array {
  end = at;
  reserve(0);
  planOf(schema)(message as Fields);
  const encoded = slab.subarray(at, end);
  if (slab.length > slabBytes) [slab, at] = [Buffer.alloc(0), 0];
  return encoded;
}

function reserve(bytes: number): void {
  if (at >= bytes + headBytes) return;
  const used = end - at;
  const larger = Buffer.allocUnsafeSlow(Math.max(slabBytes, 2 * used + bytes + 16 * headBytes));
  if (used > 0) slab.copy(larger, larger.length - used, at, end);
  [slab, at, end] = [larger, larger.length - used, larger.length];
}

/** From 0 to 2^53. There must be room. */
function varint(value: number): void {
  if (value < 128) {
    slab[--at] = value;
    return;
  }
  let size = 2;
  for (let limit = 16_384; value >= limit; limit *= 128) size++;
  at -= size;
  let rest = value;
  for (let index = 0; index < size - 1; index++, rest = Math.floor(rest / 128)) slab[at + index] = (rest % 128) | 128;
  slab[at + size - 1] = rest;
}

function unusual(): never {
  throw new TypeError("left to the library");
}

const whole =
  (most: number): Write =>
  (given) => {
    const value = typeof given === "bigint" && most > 2 ** 32 ? Number(given) : given;
    if (!Number.isInteger(value) || (value as number) < 0 || (value as number) > most) unusual();
    reserve(0);
    varint(value as number);
  };

function text(value: unknown): void {
  if (typeof value !== "string") unusual();
  let bytes = value.length;
  let index = bytes;
  // For a short text the call into Node.js costs more than the loop.
  if (bytes <= 48) {
    reserve(bytes);
    for (index = 0; index < bytes && value.charCodeAt(index) < 128; index++)
      slab[at - bytes + index] = value.charCodeAt(index);
  }
  if (index < bytes || bytes > 48) {
    bytes = Buffer.byteLength(value);
    reserve(bytes);
    slab.write(value, at - bytes);
  }
  at -= bytes;
  varint(bytes);
}

const scalars: Partial<Record<ScalarType, Write>> = {
  [ScalarType.STRING]: text,
  [ScalarType.BYTES](value) {
    if (!(value instanceof Uint8Array)) unusual();
    reserve(value.length);
    at -= value.length;
    slab.set(value, at);
    varint(value.length);
  },
  [ScalarType.BOOL](value) {
    if (typeof value !== "boolean") unusual();
    reserve(0);
    varint(Number(value));
  },
  [ScalarType.INT32]: whole(2 ** 31 - 1),
  [ScalarType.UINT32]: whole(2 ** 32 - 1),
  [ScalarType.INT64]: whole(Number.MAX_SAFE_INTEGER),
  [ScalarType.UINT64]: whole(Number.MAX_SAFE_INTEGER),
};

/** A value and then, before it, its tag. */
function writerOf(field: DescField): Write {
  const { message, scalar = ScalarType.INT32, number } = field;
  const hasLength = message !== undefined || scalar === ScalarType.STRING || scalar === ScalarType.BYTES;
  if (field.fieldKind === "map" || (field.fieldKind === "list" && !hasLength)) return unusual;
  const tag = number * 8 + (hasLength ? 2 : 0);
  // Not at once, since a type may hold itself.
  let plan: Write<Fields> | undefined;
  const nested: Write = (value) => {
    if (typeof value !== "object") unusual();
    const before = end - at;
    plan ??= planOf(message as DescMessage);
    plan(value as Fields);
    reserve(0);
    varint(end - at - before);
  };
  const write = message ? nested : (scalars[scalar] ?? unusual);
  return (value) => {
    write(value);
    varint(tag);
  };
}

function stepOf(field: DescField): Write<Fields> {
  const [write, name, group] = [writerOf(field), field.localName, field.oneof?.localName];
  if (group !== undefined) {
    return (message) => {
      const choice = message[group] as { case?: string; value?: unknown } | undefined;
      if (choice?.case === name) write(choice.value);
    };
  }
  if (field.fieldKind === "list") {
    return (message) => {
      const items = message[name] ?? [];
      if (!Array.isArray(items)) unusual();
      for (let index = items.length - 1; index >= 0; index--) write(items[index]);
    };
  }
  const zero = zeroOf(field);
  return (message) => {
    const value = message[name];
    if (value === undefined || value === zero) return;
    // A 64-bit field may be given as a number, and each empty array is another object.
    const isEmpty =
      zero === 0n ? value === 0 : zero instanceof Uint8Array && value instanceof Uint8Array && value.length === 0;
    if (!isEmpty) write(value);
  };
}

const noBytes = new Uint8Array();

/** What a single field holds when it has not been sent. Undefined for one that can be missing. */
export function zeroOf({ message, scalar, proto }: DescField): unknown {
  if (message || proto.proto3Optional) return undefined;
  if (scalar === ScalarType.INT64 || scalar === ScalarType.UINT64) return 0n;
  return scalar === ScalarType.STRING
    ? ""
    : scalar === ScalarType.BYTES
      ? noBytes
      : scalar === ScalarType.BOOL
        ? false
        : 0;
}

function planOf(schema: DescMessage): Write<Fields> {
  const known = plans.get(schema);
  if (known) return known;
  const steps = schema.fields.toSorted((a, b) => b.number - a.number).map(stepOf);
  const plan: Write<Fields> = (message) => {
    if (message.$unknown) unusual();
    for (const step of steps) step(message);
  };
  plans.set(schema, isPlain(schema) ? plan : unusual);
  return planOf(schema);
}

/** A program may bring services of its own, with what ours never use. */
export function isPlain({ file, fields }: DescMessage): boolean {
  const isHandled = ({ fieldKind, message, scalar }: DescField): boolean =>
    fieldKind !== "map" &&
    !message?.typeName.startsWith("google.") &&
    (scalar === undefined || scalar in scalars || scalar === ScalarType.DOUBLE);
  return file.proto.syntax === "proto3" && fields.every(isHandled);
}
