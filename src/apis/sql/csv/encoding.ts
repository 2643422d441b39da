import { createReadStream } from "node:fs";
import { open } from "node:fs/promises";
import { invalid, quote } from "../../../base/errors.js";

const blockBytes = 128 * 1024;

/** A file's text, block by block, without its byte-order mark. */
export async function* textOf(path: string, encoding: string): AsyncIterable<string> {
  const decoder = decoderFor(encoding);
  function decode(block?: Buffer): string {
    let text: string;
    try {
      text = decoder.decode(block, { stream: block !== undefined });
    } catch {
      throw invalid("the file", `is not all ${encoding}; name its encoding with --encoding`);
    }
    if (text.includes("\0"))
      throw invalid("the file", "has NUL characters, so it is not CSV, or --encoding must name its encoding");
    return text;
  }
  for await (const block of createReadStream(path, { highWaterMark: blockBytes })) yield decode(block);
  yield decode();
}

function decoderFor(encoding: string): InstanceType<typeof TextDecoder> {
  try {
    return new TextDecoder(encoding, { fatal: true });
  } catch {
    throw invalid("--encoding", `is ${quote(encoding)}, but must be one such as utf-8, utf-16le or windows-1252`);
  }
}

export async function detectEncoding(path: string): Promise<string> {
  const handle = await open(path);
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(512)).finally(() => handle.close());
  const head = buffer.subarray(0, bytesRead);
  const mark = head.toString("hex", 0, 4);
  if (/^(504b0304|d0cf11e0)/.test(mark)) throw invalid("the file", "is a workbook or an archive; save it as CSV first");
  if (mark.startsWith("1f8b")) throw invalid("the file", "is compressed; unpack it first");
  const hasZerosAt = (parity: number): boolean =>
    head.filter((byte, at) => byte === 0 && at % 2 === parity).length > head.length / 4;
  if (mark.startsWith("efbbbf")) return "utf-8";
  if (mark.startsWith("fffe") || hasZerosAt(1)) return "utf-16le";
  if (mark.startsWith("feff") || hasZerosAt(0)) return "utf-16be";
  const decoder = new TextDecoder();
  let broken = 0;
  let whole = 0;
  const count = (text: string): void => {
    for (const [char] of text.matchAll(/[^\0-\x7f]/g)) char === "\ufffd" ? broken++ : whole++;
  };
  for await (const block of createReadStream(path, { highWaterMark: blockBytes }))
    count(decoder.decode(block, { stream: true }));
  count(decoder.decode());
  // A few pairs of Windows-1252 letters are valid UTF-8 by chance. Any more, and reading it as UTF-8 names the problem.
  return broken > 20 * whole && !(await isUtf8File(path)) ? "windows-1252" : "utf-8";
}

/** A file may hold the replacement character itself. */
async function isUtf8File(path: string): Promise<boolean> {
  try {
    for await (const _ of textOf(path, "utf-8"));
    return true;
  } catch {
    return false;
  }
}
