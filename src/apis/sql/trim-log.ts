import type { Caller } from "../../rpc/route.js";
import type { SqlParts } from "./parts.js";
import { hasLargeLog } from "./sqlite.js";

/** Empties a large write-ahead log, which no quota counts. A write that was stopped leaves all that it had written there. */
export async function trimLog(
  { files, runners }: SqlParts,
  writer: Caller,
  databaseId: string,
  path: string,
): Promise<void> {
  const { signal } = new AbortController();
  let release: (() => void) | undefined;
  try {
    if (!hasLargeLog(path)) return;
    release = await files.lock(databaseId, signal);
    if (hasLargeLog(path))
      await runners.with(writer, signal, (runner) => runner.ask("open", path).then(() => runner.ask("checkpoint")));
  } catch {
    // The next write tries again.
  } finally {
    release?.();
  }
}
