import type { FileHandle } from "node:fs/promises";
import type { Appender } from "../location.js";

interface AppendHooks {
  /** Throws unless the file is still at its path. */
  requireInPlace(): Promise<void>;
  /** Throws if the file may not grow by this much. */
  requireRoom(bytes: number): void;
  saved(last: boolean): Promise<void>;
  /** Runs once the file is closed. */
  releaseLock(): void;
}

/** Takes over a file that is open for appending. */
export async function diskAppender(
  handle: FileHandle,
  truncate: boolean,
  { requireInPlace, requireRoom, saved, releaseLock }: AppendHooks,
): Promise<Appender> {
  const close = (): Promise<void> => handle.close().finally(releaseLock);
  let size = 0;
  let unchecked = false;
  try {
    if (truncate) await handle.truncate();
    size = (await handle.stat()).size;
  } catch (error) {
    await close();
    throw error;
  }
  return {
    get size() {
      return size;
    },
    async write(block) {
      // Checked once after each save, or writes would follow a file that was moved out of the folder.
      if (unchecked) await requireInPlace();
      unchecked = false;
      requireRoom(block.length);
      await handle.appendFile(block);
      size += block.length;
    },
    async save(last) {
      await requireInPlace();
      unchecked = true;
      await handle.sync();
      await saved(last);
    },
    close,
  };
}
