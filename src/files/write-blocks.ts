import { createHash } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import type { Content } from "../resources/record.js";

/** Small blocks are joined up to this size, so that each does not cost a system call. */
const writeBytes = 256 * 1024;
const maxJoinedBlocks = 1024;

/** Writes and hashes a stream of blocks. The next block arrives while the last is being written. */
export async function writeBlocks(handle: FileHandle, blocks: AsyncIterable<Uint8Array>): Promise<Content> {
  const hash = createHash("sha256");
  let size = 0;
  let flushedSize = 0;
  let gathered: Uint8Array[] = [];
  let writing: Promise<void> = Promise.resolve();

  async function flush(): Promise<void> {
    await writing;
    writing = handle.writeFile(gathered.length === 1 ? (gathered[0] as Uint8Array) : Buffer.concat(gathered));
    // A failure is seen at the next await; until then it must not count as unhandled.
    writing.catch(() => {});
    gathered = [];
    flushedSize = size;
  }

  for await (const block of blocks) {
    hash.update(block);
    size += block.length;
    if (gathered.push(block) >= maxJoinedBlocks || size - flushedSize >= writeBytes) await flush();
  }
  await flush();
  await writing;
  return { hash: hash.digest("hex"), size };
}
