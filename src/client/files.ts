import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../base/async/collect.js";
import { type ChunkList, decodeChunks, type Range } from "../base/delta/chunks.js";
import { type Basis, differences, flatRanges, rangesAfter, rebuild } from "../base/delta/delta.js";
import { Code, hasCode, VoltError } from "../base/errors.js";
import type {
  FileAPI,
  UploadFileRequestSchema,
  UploadFileResponse,
  UploadFileStartSchema,
} from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../gen/tdx/volt_api/volt/v1/file_pb.js";
import { blockSizer } from "../rpc/block-size.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import { newSha256 } from "./platform.js";
import { type RetryOptions, RetryPolicy, withRetry } from "./retry-policy.js";
import { Sender } from "./sender.js";

const blockBytes = 256 * 1024;

export interface Digest {
  readonly size: number;
  /** In hex. */
  readonly sha256: string;
}

/** A file, by its own resource, or by a folder's and a path below that. */
export interface FileAddress {
  readonly resourceId: string;
  readonly filePath?: string | undefined;
}

type Target = string | FileAddress;
type Blocks = Uint8Array | string | AsyncIterable<Uint8Array | string>;
type Upload = Sender<MessageInitShape<typeof UploadFileRequestSchema>, UploadFileResponse>;

/** Content that can be read again from any byte, such as a local file. */
export interface Source extends Digest {
  read(offset: number): Uint8Array | AsyncIterable<Uint8Array>;
}

export interface SendOptions extends RetryOptions {
  /** The file's permission bits. */
  readonly mode?: number | undefined;
  readonly modifiedMs?: number | undefined;
  /** Sends it all, even where the file on the node has parts of it. */
  readonly whole?: boolean | undefined;
  /** Fails with ABORTED unless the path has this version, as FolderSyncAPI names them. */
  readonly ifVersion?: string | undefined;
  /** Keeps what it replaces for so long, or with 0 for the node's usual time. A node that is too old keeps nothing. */
  readonly keepSeconds?: number | undefined;
  /** `position` is how far into the file it is; `sentBytes` of that have just been sent. */
  readonly onProgress?: ((position: number, sentBytes: number) => void) | undefined;
}

export interface AppendOptions extends CallOptions {
  /** Empties the file first. */
  readonly truncate?: boolean | undefined;
}

export interface DownloadOptions extends RetryOptions {
  readonly offset?: number | undefined;
  /** The most bytes to fetch, from 1 up. */
  readonly length?: number | undefined;
  /** Fails with ABORTED unless the content that had this `File.tag` is still how the file begins. */
  readonly ifTag?: string | undefined;
  /** Goes on with whatever is appended, until it is cancelled or the file is replaced. */
  readonly follow?: boolean | undefined;
  /** Without `ifTag`, called before the first block with the version of the file that is being sent. */
  readonly onFile?: ((file: File) => void) | undefined;
}

export interface ChangesOptions extends RetryOptions {
  /** The `File.tag` of the version to fetch. */
  readonly ifTag: string;
  readonly offset?: number | undefined;
  /** Called with the size of each block that comes from the node. */
  readonly onFetched?: ((bytes: number) => void) | undefined;
}

const hashOf = (bytes: Uint8Array): string => newSha256().update(bytes).digest("hex");

/** Streams file content, checked from end to end. */
export class Files {
  constructor(private readonly api: ServiceClient<typeof FileAPI>) {}

  /** Replaces a file's content. It resolves once all is on the node's disk; if it fails midway, the old content stays. */
  async upload(
    target: Target,
    content: Blocks,
    options: CallOptions & Pick<SendOptions, "ifVersion" | "keepSeconds"> = {},
  ): Promise<Digest> {
    const { ifVersion, keepSeconds: seconds } = options;
    const hash = newSha256();
    let size = 0;
    const start = { digestFollows: true, ifVersion, keep: seconds === undefined ? undefined : { seconds } };
    return this.#upload(target, start, options, async (sender) => {
      await sendAll(sender, content, (block) => {
        hash.update(block);
        size += block.length;
      });
      const sha256 = hash.digest("hex");
      await sender.send({ payload: { case: "digest", value: { size: BigInt(size), sha256 } } });
      await sender.finish();
      return { size, sha256 };
    });
  }

  /**
   * As `upload`, but sends only what the node lacks: nothing if the caller can read such content there, only the changed
   * chunks of a file that is there, and only the rest after a disconnection, in this call or an earlier one. With a node
   * too old to describe the file, it returns undefined.
   */
  async send(target: Target, source: Source, options: SendOptions = {}): Promise<File | undefined> {
    const { mode, modifiedMs, onProgress, ifVersion, keepSeconds } = options;
    const expected = { size: BigInt(source.size), sha256: source.sha256 };
    const modified = modifiedMs === undefined ? undefined : BigInt(Math.floor(modifiedMs));
    const keep = keepSeconds === undefined ? undefined : { seconds: keepSeconds };
    const start = {
      expected,
      resumable: true,
      digestFollows: true,
      mode,
      modified,
      ifVersion,
      keep,
      wantsChunks: !options.whole,
    };
    let hasCopied = false;
    let offset = 0;
    let furthest = 0;
    const attempt = (retryPolicy: RetryPolicy): Promise<File | undefined> =>
      this.#upload(target, start, options, async (sender) => {
        offset = Number(sender.latest.offset);
        let position = offset;
        onProgress?.(position, 0);
        if (!sender.latest.status) {
          const advance = (length: number, sentBytes: number): void => {
            position += length;
            if (position > furthest) retryPolicy.progressed();
            furthest = Math.max(furthest, position);
            onProgress?.(position, sentBytes);
          };
          const { chunks } = sender.latest;
          hasCopied = chunks.length > 0;
          if (hasCopied) await sendDifferences(sender, source.read(offset), decodeChunks(chunks), advance);
          else await sendAll(sender, source.read(offset), ({ length }) => advance(length, length));
          await sender.send({ payload: { case: "digest", value: expected } });
        }
        await sender.finish();
        return sender.latest.file;
      });
    return withRetry(options, attempt).catch((error: unknown) => {
      // What the node had may have been damaged, as by a loss of power.
      if (!hasCode(error, Code.DataLoss) || (offset === 0 && !hasCopied)) throw error;
      start.wantsChunks = false;
      return withRetry(options, attempt);
    });
  }

  /** Adds to the end of a file, where readers see it grow. If it fails midway, what had arrived stays. */
  append(target: Target, content: Blocks, options: AppendOptions = {}): Promise<File> {
    return this.#upload(target, { streamingMode: true, truncate: options.truncate }, options, async (sender) => {
      try {
        await sendAll(sender, content, () => {});
        await sender.finish();
        return sender.latest.file as File;
      } catch (error) {
        if (!(error instanceof VoltError)) throw error;
        throw new VoltError(
          error.code,
          `${error.message}; the file had reached at least ${sender.latest.offset} bytes`,
        );
      }
    });
  }

  /**
   * A file's content in blocks. It resumes after a disconnection. It throws if the blocks do not match the node's hash,
   * or would come from two versions of the file.
   */
  async *download(target: Target, options: DownloadOptions = {}): AsyncIterable<Uint8Array> {
    const { offset = 0, length = Number.POSITIVE_INFINITY, follow } = options;
    const retryPolicy = new RetryPolicy(options);
    const hash = newSha256();
    let position = offset;
    let tag = options.ifTag;
    while (position < offset + length) {
      const left = Number.isFinite(length) ? BigInt(offset + length - position) : 0n;
      const request = {
        ...addressOf(target),
        offset: BigInt(position),
        length: left,
        ifTag: tag,
        follow,
        describe: true,
      };
      let described = position === 0 && left === 0n && !follow && !tag;
      try {
        for await (const { payload, digest, file } of this.api.downloadFile(request, options)) {
          retryPolicy.progressed();
          if (file) {
            if (!tag) options.onFile?.(file);
            described = true;
            tag = file.tag;
          }
          if (!described) throw new VoltError(Code.Unimplemented, "this node sends only whole files; upgrade it");
          if (digest && offset === 0 && (left === 0n || position === Number(digest.size))) {
            if (digest.sha256 !== hash.digest("hex"))
              throw new VoltError(Code.DataLoss, "the download does not match the node's hash of it; try again");
          }
          if (payload.case !== "block") continue;
          hash.update(payload.value);
          position += payload.value.length;
          yield payload.value;
        }
        return;
      } catch (error) {
        if (position > offset && !tag) throw error;
        await retryPolicy.after(error);
      }
    }
  }

  /**
   * As `download`, but whatever `basis` has of the file is taken from there. Undefined if the node or the file's size does
   * not allow that. The caller must check what it gets against `sha256`.
   */
  async downloadChanges(
    target: Target,
    basis: Basis,
    options: ChangesOptions,
  ): Promise<{ sha256: string; blocks: AsyncIterable<Uint8Array> } | undefined> {
    const { api } = this;
    const request = { ...addressOf(target), ifTag: options.ifTag };
    // With that length, a node that knows no chunks sends one byte.
    const answers = await withRetry(options, () =>
      collect(api.downloadFile({ ...request, chunks: true, length: 1n }, options)),
    );
    const chunks = answers[0]?.chunks;
    const sha256 = answers.at(-1)?.digest?.sha256;
    if (!chunks?.length || !sha256) return undefined;
    async function* fetch(wanted: readonly Range[]): AsyncIterable<Uint8Array> {
      const retryPolicy = new RetryPolicy(options);
      for (let arrived = 0; ; ) {
        const ranges = flatRanges(rangesAfter(wanted, arrived));
        try {
          for await (const { payload } of ranges.length > 0 ? api.downloadFile({ ...request, ranges }, options) : []) {
            if (payload.case !== "block") continue;
            retryPolicy.progressed();
            arrived += payload.value.length;
            options.onFetched?.(payload.value.length);
            yield payload.value;
          }
          return;
        } catch (error) {
          await retryPolicy.after(error);
        }
      }
    }
    return { sha256, blocks: rebuild(decodeChunks(chunks), options.offset ?? 0, basis, hashOf, fetch) };
  }

  async #upload<T>(
    target: Target,
    fields: MessageInitShape<typeof UploadFileStartSchema>,
    options: CallOptions | undefined,
    work: (sender: Upload) => Promise<T>,
  ): Promise<T> {
    const value = { ...fields, ...addressOf(target) };
    const sender: Upload = await Sender.start(await this.api.uploadFile(options), {
      payload: { case: "start", value },
    });
    return work(sender).finally(() => sender.cancel());
  }
}

function addressOf(target: Target): FileAddress {
  return typeof target === "string"
    ? { resourceId: target }
    : { resourceId: target.resourceId, filePath: target.filePath };
}

async function sendAll(sender: Upload, content: Blocks, onSent: (block: Uint8Array) => void): Promise<void> {
  const sizeAfter = blockSizer(blockBytes);
  let sentBytes = 0;
  for await (const given of content instanceof Uint8Array || typeof content === "string" ? [content] : content) {
    const piece = typeof given === "string" ? new TextEncoder().encode(given) : given;
    for (let offset = 0; offset < piece.length; ) {
      const block = piece.subarray(offset, offset + sizeAfter(sentBytes));
      offset += block.length;
      sentBytes += block.length;
      onSent(block);
      await sender.send({ payload: { case: "block", value: block } });
    }
  }
}

async function sendDifferences(
  sender: Upload,
  content: Uint8Array | AsyncIterable<Uint8Array>,
  theirs: ChunkList,
  advance: (length: number, sentBytes: number) => void,
): Promise<void> {
  for await (const step of differences(content instanceof Uint8Array ? [content] : content, theirs, hashOf)) {
    if (step instanceof Uint8Array) await sendAll(sender, step, ({ length }) => advance(length, length));
    else {
      advance(step.length, 0);
      await sender.send({
        payload: { case: "copy", value: { offset: BigInt(step.offset), length: BigInt(step.length) } },
      });
    }
  }
}
