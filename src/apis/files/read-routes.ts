import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { Code, invalid, quote, VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import {
  type DownloadFileRequest,
  type DownloadFileRequestSchema,
  type DownloadFileResponseSchema,
  FileAPI,
} from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { type Route, type StreamCall, serverStream, unary } from "../../rpc/route.js";
import { type FileInit, fileMessage, parseExtension } from "./describe.js";
import { findLocation, type LocationParts } from "./find-location.js";
import type { FileLocation, FileReader } from "./location.js";

const session = { access: "session" } as const;

/** Describing files, and reading their content. */
export function readRoutes(parts: LocationParts): Route[] {
  const { store, tree, limits } = parts;

  return [
    serverStream(FileAPI.method.downloadFile, session, async (request, call) => {
      const { location, baseId } = await findLocation(parts, call, request, Action.read);
      if (request.chunks || request.ranges.length > 0)
        return withReader(location, (reader) => sendParts(parts, call, request, reader));
      const last = request.length > 0n ? Number(request.offset + request.length) : Number.POSITIVE_INFINITY;
      let position = Number(request.offset);
      let tag = request.ifTag;
      let described: string | undefined;
      for (;;) {
        const reader = await withReader(location, async (reader) => {
          const { entry } = reader;
          requireRange(reader, request, position, tag);
          const sha256 = await reader.sha256(request.hash);
          if (request.describe && described !== entry.tag)
            call.post({ file: fileMessage({ ...entry, sha256 }, baseId) });
          described = entry.tag;
          for await (const block of reader.blocks(position, Math.min(last, entry.size))) {
            await call.send({ payload: { case: "block", value: block } });
            position += block.length;
          }
          // A caller that has been sent nothing yet can still follow a replaced file.
          tag = position > 0 ? entry.tag : "";
          return reader;
        });
        if (request.follow && position < last) await reader.changed();
        else {
          const sha256 = await reader.sha256(false);
          const digest = sha256 ? { size: BigInt(reader.entry.size), sha256 } : undefined;
          return call.post({ payload: { case: "status", value: {} }, digest });
        }
      }
    }),

    unary(FileAPI.method.getFileContent, session, async (request, call) => {
      const { location } = await findLocation(parts, call, request, Action.read);
      return withReader(location, async (reader) => {
        if (reader.entry.size > limits.maxContentBytes)
          throw overLimit("the file is too large for one message", limits, "maxContentBytes", "use DownloadFile");
        return { content: Buffer.concat(await collect(reader.blocks(0, reader.entry.size))) };
      });
    }),

    unary(FileAPI.method.getFile, session, async (request, call) => {
      const { location, baseId } = await findLocation(parts, call, request, Action.read);
      const entry = await location.describe();
      if (!request.hash || !entry.tag || entry.sha256) return { file: fileMessage(entry, baseId) };
      return withReader(location, async (reader) => ({
        file: fileMessage({ ...entry, ...reader.entry, sha256: await reader.sha256(true) }, baseId),
      }));
    }),

    unary(FileAPI.method.getFileDescendants, session, async (request, call) => {
      const { location, baseId } = await findLocation(parts, call, request, Action.read);
      const extension = parseExtension(request.extension);
      const wantedId = request.descendantId && (tree.find(store, request.descendantId)?.id ?? request.descendantId);
      const skips = request.includeHidden ? undefined : (name: string): boolean => name.startsWith(".");
      const descendant: FileInit[] = [];
      let bytes = 0;
      for await (const entry of location.list({ maxDepth: Number.POSITIVE_INFINITY, skips, entersMirrors: true })) {
        const file = fileMessage(entry, baseId);
        if ((request.foldersOnly && !entry.isFolder) || (extension && file.extension !== extension)) continue;
        if (wantedId && entry.resourceId !== wantedId) continue;
        bytes += Buffer.byteLength(JSON.stringify(entry));
        if (bytes > limits.maxListBytes)
          throw overLimit("the list is too long for one answer", limits, "maxListBytes", "use FolderAPI.ListEntries");
        descendant.push(file);
      }
      return { descendant };
    }),
  ];
}

/** For a client that has an earlier version: the list of chunks, or the ranges that it then finds it lacks. */
async function sendParts(
  { chunkLists }: LocationParts,
  call: StreamCall<typeof DownloadFileRequestSchema, typeof DownloadFileResponseSchema>,
  request: DownloadFileRequest,
  reader: FileReader,
): Promise<void> {
  const { size } = reader.entry;
  requireRange(reader, request, 0, request.ifTag);
  if (request.chunks) call.post({ chunks: await chunkLists.of(reader, call.signal) });
  for (let at = 0, end = 0; at < request.ranges.length; at += 2) {
    const start = Number(request.ranges[at]);
    if (start < end || !(start + Number(request.ranges[at + 1]) <= size))
      throw invalid("ranges", "must be pairs, in order, within the file");
    end = start + Number(request.ranges[at + 1]);
    for await (const block of reader.blocks(start, end)) await call.send({ payload: { case: "block", value: block } });
  }
  const sha256 = await reader.sha256(false);
  call.post({ payload: { case: "status", value: {} }, digest: sha256 ? { size: BigInt(size), sha256 } : undefined });
}

async function withReader<T>(location: FileLocation, work: (reader: FileReader) => Promise<T>): Promise<T> {
  const reader = await location.open();
  return work(reader).finally(() => reader.close());
}

function requireRange(reader: FileReader, { follow }: DownloadFileRequest, position: number, tag: string): void {
  const { name, size } = reader.entry;
  if (tag && !reader.continues(tag, follow))
    throw new VoltError(Code.Aborted, `${quote(name)} has been replaced or changed; read it again from its start`);
  if (position > size) throw new VoltError(Code.OutOfRange, `offset is ${position}, but the file has ${size} bytes`);
}
