// The other half of encoder.ts.
import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { isPlain, zeroOf } from "./encoder.js";

type Fields = Record<string, unknown>;
type Plan = (stop: number, into?: Fields) => Fields;

/** About what an object of its own would cost. */
const slackBytes = 256;
const maxDepth = 32;
const plans = new WeakMap<DescMessage, Plan>();

let input: Buffer;
let [at, depth] = [0, 0];

/** Throws on anything but a well-formed message of ordinary values. */
export function decodeQuickly(schema: DescMessage, bytes: Buffer): object {
  [input, at, depth] = [bytes, 0, 0];
  try {
    return planOf(schema)(bytes.length);
  } finally {
    input = undefined as never;
  }
}

/**
 * A `bytes` field is a view of all that arrived with it. Queues count the field alone, so a peer could keep megabytes
 * in memory behind each byte. A field that is much smaller than what it holds on to must be copied.
 */
export function isPadded(buffer: ArrayBufferLike, usedBytes: number): boolean {
  return buffer.byteLength > 2 * usedBytes + slackBytes;
}

function unusual(): never {
  throw new TypeError("left to the library");
}

/** Up to 2^49. */
function varint(): number {
  let value = 0;
  for (let weight = 1; weight <= 2 ** 42; weight *= 128) {
    const byte = input[at++] ?? unusual();
    value += (byte & 127) * weight;
    if (byte < 128) return value;
  }
  return unusual();
}

function upTo(most: number): number {
  const value = varint();
  return value <= most ? value : unusual();
}

/** Reads a length, and gives where its value ends. */
function endOfValue(): number {
  const stop = varint() + at;
  return stop <= input.length ? stop : unusual();
}

const scalars: Partial<Record<ScalarType, () => unknown>> = {
  [ScalarType.STRING]() {
    const stop = endOfValue();
    const text = input.toString("utf8", at, stop);
    // Only then can it be no UTF-8, or begin with a byte-order mark.
    if (text.includes("\ufffd") || input[at] === 0xef) unusual();
    at = stop;
    return text;
  },
  [ScalarType.BYTES]() {
    const stop = endOfValue();
    const view = input.subarray(at, stop);
    at = stop;
    return isPadded(input.buffer, view.length) ? new Uint8Array(view) : view;
  },
  [ScalarType.BOOL]: () => varint() !== 0,
  [ScalarType.INT32]: () => upTo(2 ** 31 - 1),
  [ScalarType.UINT32]: () => upTo(2 ** 32 - 1),
  [ScalarType.INT64]: () => BigInt(varint()),
  [ScalarType.UINT64]: () => BigInt(varint()),
};

/** The items of a list of bytes stay together, so they are judged, and copied, together. */
function readBytesList(tag: number, stop: number, list: Uint8Array[]): void {
  const [start, bounds] = [at, [] as number[]];
  let last: number;
  do {
    last = endOfValue();
    bounds.push(at - start, last - at);
    at = last;
  } while (at < stop && varint() === tag);
  at = last;
  const view = input.subarray(start, last);
  const { buffer, byteOffset } = isPadded(input.buffer, view.length) ? new Uint8Array(view) : view;
  for (let index = 0; index < bounds.length; index += 2)
    list.push(new Uint8Array(buffer, byteOffset + (bounds[index] as number), bounds[index + 1]));
}

interface Step {
  readonly wireType: number;
  read(message: Fields, stop: number): void;
}

function stepOf(field: DescField): Step {
  const { message: type, scalar = ScalarType.INT32, localName: name } = field;
  const [wireType, group] = [
    type || scalar === ScalarType.STRING || scalar === ScalarType.BYTES ? 2 : 0,
    field.oneof?.localName,
  ];
  let plan: Plan | undefined;
  function nested(into?: unknown): Fields {
    plan ??= planOf(type as DescMessage);
    return plan(endOfValue(), into as Fields | undefined);
  }
  const value: (into?: unknown) => unknown = type ? nested : (scalars[scalar] ?? unusual);
  function read(message: Fields, stop: number): void {
    if (group !== undefined) {
      const before = message[group] as { case?: string; value?: unknown };
      message[group] = { case: name, value: value(before.case === name ? before.value : undefined) };
    } else if (field.fieldKind !== "list") message[name] = value(type && message[name]);
    else if (scalar === ScalarType.BYTES) readBytesList(field.number * 8 + 2, stop, message[name] as Uint8Array[]);
    else (message[name] as unknown[]).push(value());
  }
  return { wireType, read };
}

function skip(wireType: number): void {
  if (wireType === 0) varint();
  else at = wireType === 2 ? endOfValue() : unusual();
}

function planOf(schema: DescMessage): Plan {
  const known = plans.get(schema);
  if (known) return known;
  const steps = new Map(schema.fields.map((field) => [field.number, stepOf(field)]));
  const [lists, groups, blank] = [
    [] as string[],
    schema.oneofs.map(({ localName }) => localName),
    [["$typeName", schema.typeName]] as [string, unknown][],
  ];
  for (const member of schema.members) {
    const isList = member.kind === "field" && member.fieldKind === "list";
    const zero = isList || member.kind === "oneof" ? null : zeroOf(member);
    if (isList) lists.push(member.localName);
    if (zero !== undefined) blank.push([member.localName, zero]);
  }
  const template = Object.fromEntries(blank);

  function newMessage(): Fields {
    const message = { ...template };
    for (const name of lists) message[name] = [];
    for (const name of groups) message[name] = { case: undefined };
    return message;
  }
  const plan: Plan = (stop, message = newMessage()) => {
    if (++depth > maxDepth) unusual();
    while (at < stop) {
      const tag = upTo(2 ** 31 - 1);
      const step = steps.get(tag >> 3);
      if (step?.wireType === (tag & 7)) step.read(message, stop);
      else if (step || tag < 8) unusual();
      else skip(tag & 7);
    }
    depth--;
    return at === stop ? message : unusual();
  };
  plans.set(schema, isPlain(schema) ? plan : unusual);
  return planOf(schema);
}
