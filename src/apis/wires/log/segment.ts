import type { MessageInitShape } from "@bufbuild/protobuf";
import { z } from "zod";
import { Code, VoltError } from "../../../base/errors.js";
import { messageOverheadBytes } from "../../../base/limits.js";
import type { WireMessageSchema } from "../../../gen/voltmesh/v1/message_api_pb.js";

/** A message, less what it shares with its segment. */
export interface Item {
  readonly payload: Uint8Array;
  readonly key: string;
  /** 0 if not given, as is the next. */
  readonly producedMs: number;
  readonly sourceSequence: number;
}

/** Who sent some messages, and the logs that they were forwarded from. */
export interface Origin {
  readonly producer: string;
  readonly producerName: string;
  readonly via: readonly string[];
}

/** Messages that a wire took together. It is the unit of storage, so a record is not spent on each. */
export interface Segment extends Origin {
  /** The sequence number of the first. 0 if they are not stored. */
  readonly first: number;
  readonly timeMs: number;
  readonly items: readonly Item[];
}

export type WireMessageInit = MessageInitShape<typeof WireMessageSchema>;

/** Leaves room for the names that each message carries in an answer. */
const answerCost = 192 * 1024;
const hasKey = 1;
const hasProduced = 2;
const hasSource = 4;
/** Enough for milliseconds until the year 10889. */
const numberBytes = 6;
export const maxStoredNumber = 2 ** (8 * numberBytes) - 1;

// JSON can spell -0.
const wholeNumber = z.int().min(0).transform(Math.abs);
const headSchema = z.tuple([wholeNumber, wholeNumber, z.string(), z.string(), z.array(z.string())]);

export function plainItem(payload: Uint8Array): Item {
  return { payload, key: "", producedMs: 0, sourceSequence: 0 };
}

/** What retention counts. */
export function bytesOf(items: readonly Item[]): number {
  let bytes = 0;
  for (const { payload, key } of items) bytes += payload.length + (key ? Buffer.byteLength(key) : 0);
  return bytes;
}

/** What queues count. */
export function costOf(items: readonly Item[]): number {
  return bytesOf(items) + items.length * messageOverheadBytes;
}

/** How many of these go in one answer. A large one goes alone, since stock clients take no more than 4 MiB. */
export function countInOneAnswer(messages: readonly { payload?: Uint8Array; key?: string }[]): number {
  let cost = 0;
  const overflowing = messages.findIndex(({ payload, key }) => {
    cost += (payload?.length ?? 0) + 3 * (key?.length ?? 0) + messageOverheadBytes;
    return cost > answerCost;
  });
  return overflowing < 0 ? messages.length : Math.max(1, overflowing);
}

export function endOf({ first, items }: Segment): number {
  return first + items.length;
}

/** The part with sequence numbers from `from`, and below `to`. */
export function within(segment: Segment, from: number, to = Number.POSITIVE_INFINITY): Segment {
  if (from <= segment.first && to >= endOf(segment)) return segment;
  const first = Math.max(from, segment.first);
  return { ...segment, first, items: segment.items.slice(first - segment.first, Math.max(0, to - segment.first)) };
}

export function messageAt(segment: Segment, index: number): WireMessageInit {
  const { payload, key, producedMs, sourceSequence } = segment.items[index] as Item;
  return {
    sequence: BigInt(segment.first && segment.first + index),
    time: BigInt(segment.timeMs),
    payload,
    producer: segment.producer,
    producerName: segment.producerName,
    key,
    produced: BigInt(producedMs),
    sourceSequence: BigInt(sourceSequence),
  };
}

export function messagesIn(segments: readonly Segment[]): WireMessageInit[] {
  return segments.flatMap((segment) => segment.items.map((_, index) => messageAt(segment, index)));
}

/**
 * A sized JSON head, then each item: a byte of flags, its sized payload, and whichever of its sized key, time and source
 * number the flags name. Sizes have 4 bytes and numbers 6, all little-endian.
 */
export function encodeSegment({ first, timeMs, producer, producerName, via, items }: Segment): Buffer {
  const head = Buffer.from(JSON.stringify([first, timeMs, producer, producerName, via]));
  const bytes = Buffer.allocUnsafe(4 + head.length + bytesOf(items) + items.length * (9 + 2 * numberBytes));
  let at = 0;
  const writeSized = (piece: Uint8Array): void => {
    bytes.set(piece, bytes.writeUInt32LE(piece.length, at));
    at += 4 + piece.length;
  };
  writeSized(head);
  for (const { payload, key, producedMs, sourceSequence } of items) {
    bytes[at++] = (key ? hasKey : 0) | (producedMs ? hasProduced : 0) | (sourceSequence ? hasSource : 0);
    writeSized(payload);
    if (key) writeSized(Buffer.from(key));
    if (producedMs) at = bytes.writeUIntLE(producedMs, at, numberBytes);
    if (sourceSequence) at = bytes.writeUIntLE(sourceSequence, at, numberBytes);
  }
  return bytes.subarray(0, at);
}

export function decodeSegment(bytes: Buffer): Segment {
  try {
    return readSegment(bytes);
  } catch {
    throw new VoltError(Code.DataLoss, "stored messages of the wire cannot be read; `voltmesh check` tells which");
  }
}

function readSegment(bytes: Buffer): Segment {
  let at = 0;
  const readSized = (): Buffer => {
    const start = at + 4;
    at = start + bytes.readUInt32LE(at);
    if (at > bytes.length) throw new RangeError("a field is cut short");
    return bytes.subarray(start, at);
  };
  const readNumber = (): number => {
    at += numberBytes;
    return bytes.readUIntLE(at - numberBytes, numberBytes);
  };
  const [first, timeMs, producer, producerName, via] = headSchema.parse(JSON.parse(String(readSized())));
  const items: Item[] = [];
  while (at < bytes.length) {
    const flags = bytes[at++] as number;
    items.push({
      payload: readSized(),
      key: flags & hasKey ? String(readSized()) : "",
      producedMs: flags & hasProduced ? readNumber() : 0,
      sourceSequence: flags & hasSource ? readNumber() : 0,
    });
  }
  return { first, timeMs, producer, producerName, via, items };
}
