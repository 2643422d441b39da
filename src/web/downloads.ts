// Sends a file, with ranges and validators.
import { createHash } from "node:crypto";
import type { OutgoingHttpHeaders } from "node:http";
import parseRange from "range-parser";
import { type FileAddress, Files } from "../client/files.js";
import { Code, quote, VoltError } from "../errors.js";
import { FileAPI } from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../gen/tdx/volt_api/volt/v1/file_pb.js";
import { writeAll } from "../transports/http/answers.js";
import type { Visit } from "../transports/http/server.js";
import type { Inside } from "./inside.js";

type Asking = Pick<Visit, "request" | "response" | "signal">;

export async function describeFile(inside: Inside, address: FileAddress, signal: AbortSignal): Promise<File> {
  return (await inside.service(FileAPI).getFile(address, { signal })).file as File;
}

export function isPlainFile({ isDirectory, isSpecial, linkTarget }: File): boolean {
  return !isDirectory && !isSpecial && !linkTarget;
}

/** Fails rather than give bytes of another version than `file`. */
export async function* blocksOf(
  inside: Inside,
  address: FileAddress,
  file: File,
  signal: AbortSignal,
  offset = 0,
  length = Number(file.size),
): AsyncIterable<Uint8Array> {
  if (length > 0)
    yield* new Files(inside.service(FileAPI)).download(address, { offset, length, ifTag: file.tag, signal });
}

export async function sendFile(
  { request, response, signal }: Asking,
  inside: Inside,
  address: FileAddress,
  file: File,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  if (!isPlainFile(file)) throw new VoltError(Code.FailedPrecondition, `${quote(file.fileName)} is not a file`);
  const [size, asked] = [Number(file.size), request.headers];
  const etag = `"${file.sha256 || createHash("sha256").update(file.tag).digest("base64url")}"`;
  const lists = (header: string): boolean =>
    header.split(",").some((each) => ["*", etag, `W/${etag}`].includes(each.trim()));
  const modified = new Date(Number(file.modified)).toUTCString();
  const isText = /^text\/|^application\/(json|javascript)$/.test(file.mediaType);
  const common = { ...headers, etag, "last-modified": modified, "accept-ranges": "bytes" };
  if (asked["if-match"] && !lists(asked["if-match"])) return void response.writeHead(412, common).end();
  if (asked["if-none-match"] && lists(asked["if-none-match"])) return void response.writeHead(304, common).end();

  // A date cannot tell two versions of one second apart, so only the tag resumes.
  const ranges =
    asked.range?.startsWith("bytes=") && (asked["if-range"] ?? etag) === etag
      ? parseRange(size, asked.range, { combine: true })
      : undefined;
  if (ranges === -1) return void response.writeHead(416, { ...common, "content-range": `bytes */${size}` }).end();
  const range = Array.isArray(ranges) && ranges.length === 1 ? ranges[0] : undefined;
  const [offset, length] = range ? [range.start, range.end - range.start + 1] : [0, size];
  const blocks = request.method === "HEAD" ? [] : blocksOf(inside, address, file, signal, offset, length);
  await writeAll(response, blocks, range ? 206 : 200, {
    ...common,
    "content-type": isText ? `${file.mediaType}; charset=utf-8` : file.mediaType,
    "content-length": length,
    ...(range && { "content-range": `bytes ${range.start}-${range.end}/${size}` }),
  });
}
