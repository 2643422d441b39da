import { collect } from "../../../base/async/collect.js";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { Code, hasCode } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import { FolderSyncAPI } from "../../../gen/voltmesh/v1/folder_sync_api_pb.js";
import type { CallOptions } from "../../../rpc/service-client.js";
import type { OpenFile } from "./side.js";

interface Waiting {
  readonly path: string;
  readonly item: OpenFile["item"];
  readonly content: Buffer;
  readonly sha256: string;
  settle(isStored: boolean): void;
}

export const smallBytes = 64 * 1024;
export const maxBatchFiles = 256;
const batchBytes = 2 ** 20;
/** A batch goes once no file has come for so long. */
const gatherMs = 20;

/** Makes new, small files on the node many in a call, where they share their commits. */
export class SmallFiles {
  #waiting: Waiting[] = [];
  #waitingBytes = 0;
  #timer: NodeJS.Timeout | undefined;
  /** The node is too old for it, or the folder is not of the kind. */
  #isRefused = false;

  constructor(
    private readonly client: VoltClient,
    private readonly resourceId: string,
    private readonly options: CallOptions,
  ) {}

  /** False if it was not made here, for whatever reason. An upload of its own then succeeds, or says what is wrong. */
  async create(path: string, file: OpenFile): Promise<boolean> {
    const { size } = file.item;
    if (this.#isRefused || size === 0 || size > smallBytes) return false;
    const content = Buffer.concat(await collect(file.read(0)));
    const sha256 = hexSha256(content);
    // It has been written to meanwhile.
    if (sha256 !== (await file.sha256())) return false;
    return new Promise((settle) => {
      clearTimeout(this.#timer);
      this.#waiting.push({ path, item: file.item, content, sha256, settle });
      this.#waitingBytes += size + path.length;
      if (this.#waiting.length === maxBatchFiles || this.#waitingBytes >= batchBytes) void this.#flush();
      else this.#timer = setTimeout(() => void this.#flush(), gatherMs);
    });
  }

  async #flush(): Promise<void> {
    const { resourceId, options } = this;
    const api = this.client.service(FolderSyncAPI);
    const batch = this.#waiting;
    this.#waiting = [];
    this.#waitingBytes = 0;
    try {
      const { found } = await api.findContent({ sha256: batch.map(({ sha256 }) => sha256) }, options);
      const missing = batch.filter((_, index) => !found[index]);
      const changes = missing.map(({ path, item: { mode, modifiedMs }, content }) => ({
        path,
        action: { case: "content", value: content } as const,
        mode,
        modified: modifiedMs === undefined ? undefined : BigInt(Math.floor(modifiedMs)),
      }));
      const { results } = await api.changeEntries({ resourceId, changes }, options);
      for (const [index, { settle }] of missing.entries()) settle(results[index]?.code === 0);
    } catch (error) {
      this.#isRefused ||= !hasCode(error, Code.Unavailable);
    }
    for (const { settle } of batch) settle(false);
  }
}
