import { createHash } from "node:crypto";
import { Code, VoltError } from "../errors.js";
import type { ContentDigest, FileAPI } from "../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { Sender } from "./sender.js";
import type { CallOptions, ServiceClient } from "./service.js";

const blockBytes = 256 * 1024;

export interface Digest {
  readonly size: number;
  /** In hex. */
  readonly sha256: string;
}

/** Streams file content, checked from end to end. */
export class Files {
  constructor(private readonly api: ServiceClient<typeof FileAPI>) {}

  /** Replaces a resource's content. It resolves once all is on the node's disk; if it fails midway, the old content stays. */
  async upload(
    resourceId: string,
    content: Uint8Array | AsyncIterable<Uint8Array>,
    options?: CallOptions,
  ): Promise<Digest> {
    const sender = await Sender.start(await this.api.uploadFile(options), {
      payload: { case: "start", value: { resourceId, digestFollows: true } },
    });
    const hash = createHash("sha256");
    let size = 0;
    try {
      for await (const piece of content instanceof Uint8Array ? [content] : content) {
        hash.update(piece);
        size += piece.length;
        for (let offset = 0; offset < piece.length; offset += blockBytes) {
          await sender.send({ payload: { case: "block", value: piece.subarray(offset, offset + blockBytes) } });
        }
      }
      const sha256 = hash.digest("hex");
      await sender.send({ payload: { case: "digest", value: { size: BigInt(size), sha256 } } });
      await sender.finish();
      return { size, sha256 };
    } finally {
      sender.cancel();
    }
  }

  /** A resource's content in blocks. If they do not add up to what the node holds, it throws instead of ending. */
  async *download(resourceId: string, options?: CallOptions): AsyncIterable<Uint8Array> {
    const hash = createHash("sha256");
    let expected: ContentDigest | undefined;
    for await (const { payload, digest } of this.api.downloadFile({ resourceId }, options)) {
      expected = digest ?? expected;
      if (payload.case !== "block") continue;
      hash.update(payload.value);
      yield payload.value;
    }
    if (expected && expected.sha256 !== hash.digest("hex")) {
      throw new VoltError(Code.DataLoss, "the download does not match the node's hash of it; try again");
    }
  }
}
