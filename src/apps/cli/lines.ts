// Stdin, line by line.

import { invalid } from "../../base/errors.js";
import { encodingOf } from "../../client/json-file.js";
import { requireInputFits } from "./stdin.js";

const lineFeed = 0x0a;
const carriageReturn = 0x0d;
const byteOrderMark = Buffer.from("\ufeff");

/** Splits at line feeds, byte for byte. The last piece is what follows the last line feed, and may be empty. */
async function* piecesOf(input: AsyncIterable<Buffer>): AsyncIterable<{ bytes: Buffer; isLast: boolean }> {
  let begun: Buffer[] = [];
  let begunBytes = 0;
  for await (let rest of input) {
    for (let end = rest.indexOf(lineFeed); end >= 0; end = rest.indexOf(lineFeed)) {
      const tail = rest.subarray(0, end);
      yield { bytes: begunBytes > 0 ? Buffer.concat([...begun, tail]) : tail, isLast: false };
      rest = rest.subarray(end + 1);
      begun = [];
      begunBytes = 0;
    }
    begun.push(rest);
    begunBytes += rest.length;
    requireInputFits("a line", begunBytes);
  }
  yield { bytes: Buffer.concat(begun), isLast: true };
}

/** Only the line feeds are taken out. */
export async function* rawLines(input: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  for await (const { bytes, isLast } of piecesOf(input)) if (!isLast || bytes.length > 0) yield bytes;
}

/** The lines of a text as any editor saves it, without their ends and byte-order marks. Only UTF-16 is converted. */
export async function* textLines(input: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  let hasLineFeeds = false;
  for await (const { bytes, isLast } of piecesOf(fromUtf16(input))) {
    // Files that were joined with `cat` have a mark each.
    const line = bytes[0] === 0xef && byteOrderMark.equals(bytes.subarray(0, 3)) ? bytes.subarray(3) : bytes;
    const text = line.at(-1) === carriageReturn ? line.subarray(0, -1) : line;
    hasLineFeeds ||= !isLast;
    if (isLast && line.length === 0) return;
    if (hasLineFeeds) yield text;
    // Older Macs and some instruments end lines with a carriage return alone.
    else for (const each of text.toString("latin1").split("\r")) yield Buffer.from(each, "latin1");
  }
}

async function* fromUtf16(input: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  let decoder: InstanceType<typeof TextDecoder> | null | undefined;
  const convert = (bytes?: Buffer): Buffer => {
    try {
      return Buffer.from(decoder?.decode(bytes, { stream: bytes !== undefined }) ?? "");
    } catch {
      throw invalid("stdin", "begins as UTF-16 does, but is not that; save it as UTF-8");
    }
  };
  for await (const piece of input) {
    if (decoder === undefined) {
      const encoding = encodingOf(piece, "stdin", 4);
      decoder = encoding === "utf-8" ? null : new TextDecoder(encoding, { fatal: true });
    }
    yield decoder ? convert(piece) : piece;
  }
  if (decoder) yield convert();
}
