// gRPC-Web's text form, which is its binary form in base64. The Connect library serves only the binary one.
import { Code, ConnectError } from "@connectrpc/connect";
import type { UniversalHandlerFn } from "@connectrpc/connect/protocol";

const binaryType = /^application\/grpc-web(?!-)/i;
const textType = /application\/grpc-web-text/i;
const base64 = /^[A-Za-z0-9+/]{2,}={0,2}$/;

/** Lets a handler of gRPC-Web take text, and answer with text to a caller who sent or accepts it. */
export function withText(handle: UniversalHandlerFn): UniversalHandlerFn {
  return async (request) => {
    const type = request.header.get("content-type") ?? "";
    const isText = textType.test(type);
    const acceptsText = binaryType.test(type) && textType.test(request.header.get("accept") ?? "");
    if (!isText && !acceptsText) return handle(request);
    request.header.set("content-type", type.replace(textType, "application/grpc-web"));
    const answer = await handle(
      isText ? { ...request, body: fromBase64(request.body as AsyncIterable<Uint8Array>) } : request,
    );
    if (!answer.body) return answer;
    answer.header?.set("content-type", answer.header.get("content-type")?.replace(binaryType, "$&-text") ?? "");
    return { ...answer, body: toBase64(answer.body) };
  };
}

/** A sender pads wherever it flushes, so padding can come in the middle. */
export async function* fromBase64(pieces: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  let rest = "";
  for await (const piece of pieces) {
    const text =
      rest +
      Buffer.from(piece)
        .toString("latin1")
        .replace(/[\r\n]/g, "");
    const wholeLength = text.length - (text.length % 4);
    rest = text.slice(wholeLength);
    const chunks = text.slice(0, wholeLength).split(/(?<==)(?!=)/);
    if (wholeLength > 0) yield Buffer.concat(chunks.map(decodeChunk));
  }
  if (rest) yield decodeChunk(rest);
}

/** Node.js would skip what is not base64. */
function decodeChunk(chunk: string): Buffer {
  const isWhole = chunk.endsWith("=") ? chunk.length % 4 === 0 : chunk.length % 4 !== 1;
  if (!isWhole || !base64.test(chunk))
    throw new ConnectError("the body of a grpc-web-text request must be base64", Code.InvalidArgument);
  return Buffer.from(chunk, "base64");
}

/** Each frame is padded, so that it can be read without the next. */
async function* toBase64(frames: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  for await (const frame of frames) yield Buffer.from(Buffer.from(frame).toString("base64"));
}
