import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { Code, quote, VoltError } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { type DownloadFileRequest, FileAPI } from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { type Route, serverStream, unary } from "../../rpc/route.js";
import { type FileInit, fileMessage, parseExtension } from "./describe.js";
import { findLocation, type LocationParts } from "./find-location.js";
import type { FileLocation, FileReader } from "./location.js";

const session = { access: "session" } as const;

/** Describing files, and reading their content. */
export function readRoutes(parts: LocationParts): Route[] {
  const { store, tree, limits } = parts;

  return [
    serverStream(FileAPI.method.downloadFile, session, async (request, call) => {
      const { place, baseId } = await findLocation(parts, call, request, Action.read);
      const last = request.length > 0n ? Number(request.offset + request.length) : Number.POSITIVE_INFINITY;
      let position = Number(request.offset);
      let tag = request.ifTag;
      let described: string | undefined;
      for (;;) {
        const reading = await reads(place, async (reading) => {
          const { entry } = reading;
          requireRange(reading, request, position, tag);
          const sha256 = await reading.sha256(request.hash);
          if (request.describe && described !== entry.tag)
            call.post({ file: fileMessage({ ...entry, sha256 }, baseId) });
          described = entry.tag;
          for await (const block of reading.blocks(position, Math.min(last, entry.size))) {
            await call.send({ payload: { case: "block", value: block } });
            position += block.length;
          }
          // A caller that has been sent nothing yet can still follow a replaced file.
          tag = position > 0 ? entry.tag : "";
          return reading;
        });
        if (request.follow && position < last) await reading.changed();
        else {
          const sha256 = await reading.sha256(false);
          const digest = sha256 ? { size: BigInt(reading.entry.size), sha256 } : undefined;
          return call.post({ payload: { case: "status", value: {} }, digest });
        }
      }
    }),

    unary(FileAPI.method.getFileContent, session, async (request, call) => {
      const { place } = await findLocation(parts, call, request, Action.read);
      return reads(place, async (reading) => {
        if (reading.entry.size > limits.maxContentBytes)
          throw overLimit("the file is too large for one message", limits, "maxContentBytes", "use DownloadFile");
        return { content: Buffer.concat(await collect(reading.blocks(0, reading.entry.size))) };
      });
    }),

    unary(FileAPI.method.getFile, session, async (request, call) => {
      const { place, baseId } = await findLocation(parts, call, request, Action.read);
      const entry = await place.describe();
      if (!request.hash || !entry.tag || entry.sha256) return { file: fileMessage(entry, baseId) };
      return reads(place, async (reading) => ({
        file: fileMessage({ ...entry, ...reading.entry, sha256: await reading.sha256(true) }, baseId),
      }));
    }),

    unary(FileAPI.method.getFileDescendants, session, async (request, call) => {
      const { place, baseId } = await findLocation(parts, call, request, Action.read);
      const extension = parseExtension(request.extension);
      const wantedId = request.descendantId && (tree.find(store, request.descendantId)?.id ?? request.descendantId);
      const skips = request.includeHidden ? undefined : (name: string): boolean => name.startsWith(".");
      const descendant: FileInit[] = [];
      let bytes = 0;
      for await (const entry of place.list({ maxDepth: Number.POSITIVE_INFINITY, skips, entersMirrors: true })) {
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

async function reads<T>(place: FileLocation, work: (reading: FileReader) => Promise<T>): Promise<T> {
  const reading = await place.open();
  return work(reading).finally(() => reading.close());
}

function requireRange(reading: FileReader, { follow }: DownloadFileRequest, position: number, tag: string): void {
  const { name, size } = reading.entry;
  if (tag && !reading.continues(tag, follow))
    throw new VoltError(Code.Aborted, `${quote(name)} has been replaced or changed; read it again from its start`);
  if (position > size) throw new VoltError(Code.OutOfRange, `offset is ${position}, but the file has ${size} bytes`);
}
