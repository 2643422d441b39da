// The page's one queue of uploads. It outlasts views and dialogs, and each file in it arrives or stays listed.

import { hasCode } from "../../base/errors.js";
import { Code, FileAPI, type VoltClient } from "../../client/browser/index.js";
import { plainMessage } from "./wording.js";

export interface Upload {
  readonly client: VoltClient;
  readonly address: { readonly resourceId: string; readonly filePath: string };
  /** There the node takes no condition, and keeps no version. */
  readonly isOnDisk: boolean;
  readonly file: File;
}

export interface QueuedUpload extends Upload {
  readonly key: number;
  /** "taken" waits for an answer to whether the file may be replaced. */
  state: "waiting" | "sending" | "taken" | "failed";
  replaces: boolean;
  sentBytes: number;
  problem: string;
  stop?: AbortController;
}

const blockBytes = 256 * 1024;
const uploadsAtOnce = 3;

export async function* blocksOf(file: Blob, onProgress?: (bytes: number) => void): AsyncIterable<Uint8Array> {
  for (let offset = 0; offset < file.size; offset += blockBytes) {
    onProgress?.(offset);
    yield new Uint8Array(await file.slice(offset, offset + blockBytes).arrayBuffer());
  }
}

export class UploadQueue {
  /** Those that have not arrived. */
  readonly items = new Set<QueuedUpload>();
  onChange = (): void => {};
  #keys = 0;
  #sending = 0;

  get isUnfinished(): boolean {
    return this.items.size > 0;
  }

  add(uploads: readonly Upload[]): void {
    for (const upload of uploads)
      this.items.add({ ...upload, key: this.#keys++, state: "waiting", replaces: false, sentBytes: 0, problem: "" });
    this.#sendMore();
  }

  /** Tries them again. For one whose name is taken, that replaces the file. */
  resume(items: readonly QueuedUpload[]): void {
    for (const item of items) {
      item.replaces ||= item.state === "taken";
      item.state = "waiting";
    }
    this.#sendMore();
  }

  drop(items: readonly QueuedUpload[]): void {
    for (const item of items) {
      this.items.delete(item);
      item.stop?.abort();
    }
    this.onChange();
  }

  #sendMore(): void {
    for (const item of this.items) {
      if (this.#sending >= uploadsAtOnce) break;
      if (item.state === "waiting") void this.#send(item);
    }
    this.onChange();
  }

  async #send(item: QueuedUpload): Promise<void> {
    const { client, address, isOnDisk, file, replaces } = item;
    item.state = "sending";
    item.stop = new AbortController();
    const { signal } = item.stop;
    this.#sending++;
    const onProgress = (bytes: number): void => {
      item.sentBytes = bytes;
      this.onChange();
    };
    try {
      const isTaken = !replaces && (await exists(client, address, signal));
      // The condition covers a file that is made meanwhile.
      const guard = isOnDisk ? {} : replaces ? { keepSeconds: 0 } : { ifVersion: "" };
      if (isTaken) item.state = "taken";
      else
        await client.files
          .upload(address, blocksOf(file, onProgress), { signal, ...guard })
          .then(() => this.items.delete(item));
    } catch (error) {
      item.state = hasCode(error, Code.Aborted) && !replaces && !isOnDisk ? "taken" : "failed";
      item.problem = plainMessage(error);
    }
    this.#sending--;
    this.#sendMore();
  }
}

export function exists(client: VoltClient, address: Upload["address"], signal?: AbortSignal): Promise<boolean> {
  return client
    .service(FileAPI)
    .getFile(address, { signal })
    .then(
      () => true,
      (error: unknown) => (hasCode(error, Code.NotFound) ? false : Promise.reject(error)),
    );
}
