import { extname } from "node:path/posix";
import { sha256 } from "../crypto/keys.js";
import { Code, invalid, quote, unsupported, VoltError } from "../errors.js";
import { type ContentDigest, FileAPI } from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { canonicalTerm, hasKind, Kind } from "../kinds.js";
import { envelopeBytes, type Limits, overLimit } from "../limits.js";
import { Action } from "../policy/actions.js";
import type { Content, ResourceRecord } from "../resources/record.js";
import type { ResourceParts } from "../resources/routes.js";
import { messagesOf } from "../rpc/exchange.js";
import { bidiStream, type Call, type Route, serverStream, unary } from "../rpc/route.js";
import { collect } from "../store/table.js";
import type { ContentStore } from "./content-store.js";

const noContent: Content = { hash: sha256("").toString("hex"), size: 0 };
const extensionKindPrefix = "volt:ext:";

interface Target {
  readonly resourceId: string;
  readonly filePath?: string;
}

/** Reading and replacing the content of files. */
export function fileRoutes({ store, tree, policy }: ResourceParts, contents: ContentStore, limits: Limits): Route[] {
  const largeRequests = { access: "session", maxRequestBytes: limits.maxContentBytes + envelopeBytes } as const;

  function openFile(call: Call, action: Action, { resourceId, filePath }: Target): ResourceRecord {
    const file = policy.hold(store, call, action, resourceId, "resource_id");
    if (filePath) throw unsupported("file_path", "linked folders");
    if (!file.content && hasKind(file.kinds, Kind.folder, Kind.wire, Kind.syncDatabase)) {
      throw new VoltError(
        Code.FailedPrecondition,
        `resource_id: ${quote(file.name)} is not a file (${file.kinds.join(", ")})`,
      );
    }
    return file;
  }

  async function* blocksOf({ content }: ResourceRecord): AsyncIterable<Buffer> {
    if (content) yield* contents.read(content, limits.downloadBlockBytes);
  }

  function replace(
    call: Call,
    file: ResourceRecord,
    storeName: string,
    blocks: AsyncIterable<Uint8Array>,
    verify?: (content: Content) => void,
  ): Promise<void> {
    return contents.save(blocks, async (tx, content) => {
      call.signal.throwIfAborted();
      verify?.(content);
      const current = policy.require(tx, call.caller, Action.write, file.id, "resource_id");
      await tree.update(tx, current, { content, kinds: withExtensionKind(current.kinds, storeName || current.name) });
    });
  }

  return [
    serverStream(FileAPI.method.downloadFile, { access: "session" }, async (request, call) => {
      const file = openFile(call, Action.read, request);
      for await (const block of blocksOf(file)) await call.send({ payload: { case: "block", value: block } });
      const { size, hash } = file.content ?? noContent;
      call.post({ payload: { case: "status", value: {} }, digest: { size: BigInt(size), sha256: hash } });
    }),

    unary(FileAPI.method.getFileContent, { access: "session" }, async (request, call) => {
      const file = openFile(call, Action.read, request);
      if ((file.content?.size ?? 0) > limits.maxContentBytes) {
        throw overLimit("the file is too large for one message", limits, "maxContentBytes", "use DownloadFile");
      }
      return { content: Buffer.concat(await collect(blocksOf(file))) };
    }),

    unary(FileAPI.method.setFileContent, largeRequests, async (request, call) => {
      const file = openFile(call, Action.write, request);
      if (request.content.length > limits.maxContentBytes) {
        throw overLimit("content is too large for one message", limits, "maxContentBytes", "use UploadFile");
      }
      await replace(call, file, request.storeName, only(request.content));
      return {};
    }),

    bidiStream(FileAPI.method.uploadFile, largeRequests, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "start") throw invalid("start", "must be the first message of an upload");
      const start = first.value;
      const file = openFile(call, Action.write, start);
      if (start.streamingMode) throw unsupported("streaming_mode", "writing in place");
      call.post({ ack: 0 });

      let digest: ContentDigest | undefined;
      async function* blocks(): AsyncIterable<Uint8Array> {
        let ack = 0;
        for await (const { payload } of messagesOf(call)) {
          if (digest) throw invalid("digest", "must be the last message of an upload");
          if (payload.case === "digest") digest = payload.value;
          else if (payload.case !== "block") throw invalid("block", "is required in each message after start");
          else {
            yield payload.value;
            ack = (ack + 1) >>> 0;
            // A client that reads nothing until it has sent everything must not be made to wait.
            if (!call.congested) call.post({ ack });
          }
        }
        if (start.digestFollows && !digest)
          throw new VoltError(Code.DataLoss, "the upload ended before its digest; send it again");
      }
      await replace(call, file, start.storeName, blocks(), ({ size, hash }) => {
        if (digest && (digest.size !== BigInt(size) || digest.sha256 !== hash)) {
          throw new VoltError(Code.DataLoss, `digest does not match the ${size} bytes that arrived; send them again`);
        }
      });
      call.post({ status: {} });
    }),
  ];
}

async function* only(block: Uint8Array): AsyncIterable<Uint8Array> {
  yield block;
}

function withExtensionKind(kinds: readonly string[], name: string): readonly string[] {
  const extension = extname(name).slice(1).toLowerCase();
  if (!/^[\p{L}\p{N}_+-]{1,32}$/u.test(extension)) return kinds;
  return [
    ...kinds.filter((kind) => !canonicalTerm(kind).startsWith(extensionKindPrefix)),
    extensionKindPrefix + extension,
  ];
}
