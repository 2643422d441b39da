// A thread of the runner process. SQLite cannot be interrupted through the library, so this ends the process instead.
import { writeSync } from "node:fs";
import { workerData } from "node:worker_threads";
import { outOfMemory } from "./messages.js";

const { nodePid, maxBytes, isBusy } = workerData as { nodePid: number; maxBytes: number; isBusy: Int32Array };
const intervalMs = 10;

function isOrphan(): boolean {
  try {
    // Windows does not give an orphan a new parent.
    return process.ppid !== nodePid || !process.kill(nodePid, 0);
  } catch {
    return true;
  }
}

for (;;) {
  Atomics.wait(isBusy, 0, 0);
  Atomics.wait(isBusy, 1, 0, intervalMs);
  const isTooLarge = process.memoryUsage.rss() > maxBytes;
  if (isTooLarge) writeSync(2, outOfMemory);
  if (isTooLarge || isOrphan()) process.kill(process.pid, "SIGKILL");
}
