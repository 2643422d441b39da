import { setTimeout as sleep } from "node:timers/promises";
import { Code, hasCode } from "../../../base/errors.js";
import { FolderWatchers } from "../../../base/fs/folder-watchers.js";
import { tell } from "../output.js";
import { nodeTimeIn } from "../token-clock.js";

/** Lets an editor finish saving. */
const settleMs = 200;
const minPollMs = 2000;
const afterFailureMs = 30_000;
const rescanMs = 300_000;

/** Whether a watch waits for a failure to pass. Before its first pass, most failures mean that the command is wrong. */
export function watchOutlasts(error: unknown, hasPassed: boolean): boolean {
  if (!hasPassed) return hasCode(error, Code.ResourceExhausted);
  if (!Number.isNaN(nodeTimeIn(error))) return true;
  return !hasCode(error, Code.Unauthenticated) && !hasCode(error, Code.Unavailable);
}

/** Detects that a source may have changed: a local one by file system events, a remote one by polling. */
export class SourceWatch {
  readonly #watchers = new FolderWatchers(
    () => this.#changed.abort(),
    () => {
      if (!this.#isOutOfWatches) tell("The system has run out of folder watches, so changes are found by polling.");
      this.#isOutOfWatches = true;
    },
  );
  #changed = new AbortController();
  #isOutOfWatches = false;
  #seen = new Set<string>();

  readonly onFolder = (path: string): void => {
    this.#seen.add(path);
    this.#watchers.watch(path, path);
  };

  /** Waits for the next pass. The last took `listingMs`; `failed` if some files did, `isLost` if all of it did. */
  async next(signal: AbortSignal, listingMs: number, failed: boolean, isLost: boolean): Promise<void> {
    for (const path of this.#watchers.keys) if (!this.#seen.has(path)) this.#watchers.unwatch(path);
    const polls = isLost || this.#isOutOfWatches || this.#seen.size === 0;
    this.#seen = new Set();
    // A large tree on a slow link must leave that link mostly free.
    const waitMs = failed ? afterFailureMs : polls ? Math.max(minPollMs, 5 * listingMs) : rescanMs;
    const stop = (): void => this.#changed.abort();
    signal.addEventListener("abort", stop);
    if (!signal.aborted) await sleep(waitMs, undefined, { signal: this.#changed.signal }).catch(() => {});
    signal.removeEventListener("abort", stop);
    await sleep(settleMs, undefined, { signal }).catch(() => {});
    this.#changed = new AbortController();
  }

  close(): void {
    this.#watchers.close();
  }
}
