import { invalid } from "../../base/errors.js";
import { bytesText } from "../../base/text.js";

/** Only stops endless input. The node has the real limits, which its owner may have changed. */
const maxInputBytes = 64 * 1024 * 1024;

export function requireInputFits(what: string, bytes: number): void {
  if (bytes > maxInputBytes) throw invalid(what, `is over ${bytesText(maxInputBytes)}, the most that a command reads`);
}

export async function readStdin(): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let bytes = 0;
  for await (const piece of process.stdin as AsyncIterable<Buffer>) {
    bytes += piece.length;
    requireInputFits("the input", bytes);
    pieces.push(piece);
  }
  return Buffer.concat(pieces);
}

export async function readStdinText(): Promise<string> {
  const { decodeText } = await import("../../client/json-file.js");
  return decodeText(await readStdin(), "stdin");
}
