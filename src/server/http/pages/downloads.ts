// Sends a file, with ranges and validators.

import { createHash } from "node:crypto";
import type { IncomingMessage, OutgoingHttpHeaders } from "node:http";
import parseRange, { type Range } from "range-parser";
import { Code, failedPrecondition, hasCode, quote } from "../../../base/errors.js";
import { type FileAddress, Files } from "../../../client/files.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { meetsConditions, writeAll } from "../answers.js";
import type { PageRequest } from "../server.js";
import type { InProcessClient } from "./in-process-client.js";

type FileRequest = Pick<PageRequest, "request" | "response" | "signal">;

const maxTries = 4;

export async function describeFile(client: InProcessClient, address: FileAddress, signal: AbortSignal): Promise<File> {
  return (await client.service(FileAPI).getFile(address, { signal })).file as File;
}

export function isPlainFile({ isDirectory, isSpecial, linkTarget }: File): boolean {
  return !isDirectory && !isSpecial && !linkTarget;
}

/** Fails rather than give bytes of another version than `file`. */
export async function* blocksOf(
  client: InProcessClient,
  address: FileAddress,
  file: File,
  signal: AbortSignal,
  offset = 0,
  length = Number(file.size),
): AsyncIterable<Uint8Array> {
  if (length > 0)
    yield* new Files(client.service(FileAPI)).download(address, { offset, length, ifTag: file.tag, signal });
}

/** If the file is replaced before its first byte has gone, the answer is about the new one. */
export async function sendFile(
  context: FileRequest,
  client: InProcessClient,
  address: FileAddress,
  described: File,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  for (let file = described, tries = 1; ; tries++) {
    try {
      return await sendVersion(context, client, address, file, headers);
    } catch (error) {
      if (!hasCode(error, Code.Aborted) || context.response.headersSent || tries === maxTries) throw error;
    }
    file = await describeFile(client, address, context.signal);
  }
}

async function sendVersion(
  { request, response, signal }: FileRequest,
  client: InProcessClient,
  address: FileAddress,
  file: File,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  if (!isPlainFile(file)) throw failedPrecondition(`${quote(file.fileName)} is not a file`);
  const size = Number(file.size);
  // A file keeps its tag while it is appended to.
  const etag = `"${file.sha256 || createHash("sha256").update(`${file.tag} ${size}`).digest("base64url")}"`;
  // No later than the answer's own Date.
  const modifiedMs = 1000 * Math.floor(Math.min(Number(file.modified), Date.now()) / 1000);
  const isText = /^text\/|^application\/(json|javascript)$/.test(file.mediaType);
  const common = { ...headers, etag, "last-modified": new Date(modifiedMs).toUTCString(), "accept-ranges": "bytes" };
  if (!meetsConditions(response, common, { etag, modifiedMs })) return;

  const range = rangeIn(request, size, etag);
  if (range === "unsatisfiable")
    return void response.writeHead(416, { etag, "content-range": `bytes */${size}` }).end();
  const length = range ? range.end - range.start + 1 : size;
  const blocks = request.method === "HEAD" ? [] : blocksOf(client, address, file, signal, range?.start, length);
  await writeAll(response, blocks, range ? 206 : 200, {
    ...common,
    "content-type": isText ? `${file.mediaType}; charset=utf-8` : file.mediaType,
    "content-length": length,
    ...(range && { "content-range": `bytes ${range.start}-${range.end}/${size}` }),
  });
}

/** The one range to send, or undefined for the whole file. RFC 9110 lets a server answer several ranges with that. */
function rangeIn(
  { method, headers }: IncomingMessage,
  size: number,
  etag: string,
): Range | "unsatisfiable" | undefined {
  const list = /^bytes=(.*)/i.exec(headers.range ?? "")?.[1];
  // A date cannot tell two versions of one second apart, so only the tag resumes.
  if (method !== "GET" || !list || (headers["if-range"] ?? etag) !== etag) return undefined;
  // The parser refuses empty items, and a suffix that is longer than the file. Both are allowed.
  const items = list.split(",").flatMap((item) => item.trim() || []);
  const isAll = (item: string): boolean => /^-\d+$/.test(item) && Number(item.slice(1)) > size;
  if (size === 0 && items.some(isAll)) return undefined;
  const ranges = parseRange(size, `bytes=${items.map((item) => (isAll(item) ? "0-" : item)).join()}`, {
    combine: true,
  });
  if (ranges === -1) return "unsatisfiable";
  return ranges !== -2 && ranges.length === 1 ? ranges[0] : undefined;
}
