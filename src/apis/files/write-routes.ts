import { Action } from "../../base/actions.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { suitsDelta } from "../../base/delta/chunks.js";
import { Code, invalid, toVoltError, VoltError } from "../../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../../base/limits.js";
import type { Content } from "../../core/resources/record.js";
import {
  type ByteRange,
  type ContentDigest,
  FileAPI,
  type UploadFileRequestSchema,
  type UploadFileResponseSchema,
  type UploadFileStart,
} from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { messagesOf } from "../../rpc/exchange.js";
import { bidiStream, type Route, type StreamCall, unary } from "../../rpc/route.js";
import { fileMessage, statIn } from "./describe.js";
import { findLocation, type LocationParts } from "./find-location.js";
import { guardIn } from "./guard.js";
import type { Details, FileEntry, FileLocation, FileReader, Upload } from "./location.js";

type UploadCall = StreamCall<typeof UploadFileRequestSchema, typeof UploadFileResponseSchema>;

/** Replacing the content of files, and appending to it. */
export function writeRoutes(parts: LocationParts): Route[] {
  const { limits } = parts;
  const large = {
    access: "session",
    maxRequestBytes: limits.maxContentBytes + envelopeBytes,
    sizeLimit: "maxContentBytes",
  } as const;

  return [
    unary(FileAPI.method.setFileContent, { ...large, sizeAdvice: "use UploadFile" }, async (request, call) => {
      const { content, storeName } = request;
      const { location } = await findLocation(parts, call, request, Action.write);
      if (content.length > limits.maxContentBytes)
        throw overLimit("content is too large for one message", limits, "maxContentBytes", "use UploadFile");
      const upload = await location.upload({ storeName, size: content.length, resumableHash: undefined });
      try {
        await upload.write(content);
        await upload.commit(() => {});
        return {};
      } finally {
        await upload.close();
      }
    }),

    bidiStream(FileAPI.method.uploadFile, { ...large, sizeAdvice: "send smaller blocks" }, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "start") throw invalid("start", "must be the first message of an upload");
      const start = first.value;
      const { location, baseId } = await findLocation(parts, call, start, Action.write);
      const details = { storeName: start.storeName, ...statIn(start), guard: guardIn(start, location, baseId, limits) };
      const entry = await (start.streamingMode
        ? append(call, start, location, details, limits)
        : replace(parts, call, start, location, details));
      call.post({ status: {}, offset: BigInt(entry.size), file: fileMessage(entry, baseId) });
    }),
  ];
}

async function replace(
  parts: LocationParts,
  call: UploadCall,
  start: UploadFileStart,
  location: FileLocation,
  details: Details,
): Promise<FileEntry> {
  const expected = start.expected && contentIn(start.expected);
  if (start.resumable && !expected) throw invalid("start.expected", "is required if resumable is set");
  const resumable = start.resumable ? expected : undefined;
  const adopted = resumable && (await location.adopt(resumable, details));
  if (adopted) return adopted;

  const upload = await location.upload({ ...details, size: expected?.size, resumableHash: resumable?.hash });
  let basis: FileReader | undefined;
  try {
    if (start.wantsChunks && expected && suitsDelta(expected.size - upload.size))
      basis = await openBasis(parts, call, start);
    // Uploading a file again is how damage is repaired.
    const chunks = basis && (await parts.chunkLists.of(basis, call.signal).catch(() => undefined));
    call.post({ ack: 0, offset: BigInt(upload.size), chunks });
    let digest: ContentDigest | undefined;
    let ack = 0;
    for await (const { payload } of messagesOf(call)) {
      if (digest) throw invalid("digest", "must be the last message of an upload");
      if (payload.case === "digest") digest = payload.value;
      else if (payload.case === "copy") await copyRange(call, chunks && basis, payload.value, upload);
      else if (payload.case !== "block") throw invalid("block", "is required in each message after start");
      else {
        await upload.write(payload.value);
        ack = (ack + 1) >>> 0;
        // A client that reads nothing until it has sent everything must not be made to wait.
        if (!call.congested) call.post({ ack });
      }
    }
    if (start.digestFollows && !digest)
      throw new VoltError(Code.DataLoss, "the upload ended before its digest; send it again");
    return await upload.commit(({ size, hash }) => {
      if (digest && (digest.size !== BigInt(size) || digest.sha256 !== hash))
        throw new VoltError(Code.DataLoss, `digest does not match the ${size} bytes that arrived; send them again`);
      if (expected && expected.hash !== hash)
        throw new VoltError(Code.DataLoss, `the ${size} bytes that arrived are not the expected ones; send them again`);
    });
  } finally {
    await upload.close().finally(() => basis?.close());
  }
}

/** The content that is being replaced, if there is any and the caller may read it. */
async function openBasis(
  parts: LocationParts,
  call: UploadCall,
  start: UploadFileStart,
): Promise<FileReader | undefined> {
  try {
    return await (await findLocation(parts, call, start, Action.read)).location.open();
  } catch {
    return undefined;
  }
}

async function copyRange(
  call: UploadCall,
  basis: FileReader | undefined,
  { offset, length }: ByteRange,
  upload: Upload,
): Promise<void> {
  if (!basis || offset + length > basis.entry.size)
    throw invalid("copy", "must lie within the content that `chunks` described");
  for await (const block of basis.blocks(Number(offset), Number(offset + length))) {
    call.signal.throwIfAborted();
    await upload.write(block);
  }
}

async function append(
  call: UploadCall,
  start: UploadFileStart,
  location: FileLocation,
  details: Details,
  limits: Limits,
): Promise<FileEntry> {
  if (start.expected || start.resumable || start.digestFollows || details.guard)
    throw invalid(
      "streaming_mode",
      "keeps whatever arrives, so it cannot go with a digest, resumable, if_version or keep",
    );
  const appender = await location.append(start.truncate, details);
  const queue = new SerialQueue();
  let ack = 0;
  let savedSize = 0;
  let timer: NodeJS.Timeout | undefined;
  const acknowledge = (): void => void (call.congested || call.post({ ack, offset: BigInt(savedSize) }));
  const save = (last = false): Promise<void> =>
    queue.run(async () => {
      clearTimeout(timer);
      timer = undefined;
      await appender.save(last);
      savedSize = appender.size;
    });
  const saveOnTime = (): void => void save().then(acknowledge, (error: unknown) => call.abort(toVoltError(error)));
  try {
    await save();
    acknowledge();
    for await (const { payload } of messagesOf(call)) {
      if (payload.case !== "block") throw invalid("block", "is required in each message after start");
      await queue.run(() => appender.write(payload.value));
      if (start.eagerFlush || appender.size - savedSize >= limits.maxUnsavedAppendBytes) await save();
      else timer ??= setTimeout(saveOnTime, limits.appendFlushMs);
      ack = (ack + 1) >>> 0;
      acknowledge();
    }
    await save(true);
    return await location.describe();
  } catch (error) {
    await save(true).catch(() => {});
    throw error;
  } finally {
    await appender.close();
  }
}

function contentIn({ size, sha256 }: ContentDigest): Content {
  if (!/^[\da-f]{64}$/i.test(sha256)) throw invalid("start.expected.sha256", "must be 64 hex digits");
  if (size > Number.MAX_SAFE_INTEGER) throw invalid("start.expected.size", "must be under 2^53");
  return { hash: sha256.toLowerCase(), size: Number(size) };
}
