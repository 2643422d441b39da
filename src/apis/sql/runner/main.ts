// The process that runs callers' SQL. It holds no key, serves one call at a time, and may be killed at any moment.

import { Worker } from "node:worker_threads";
import type { Limits } from "../../../base/limits.js";
import { loadSqlite } from "../sqlite.js";
import { errorFrom } from "./failures.js";
import type { Answer } from "./messages.js";
import { Operations } from "./operations.js";

interface Request {
  readonly name: keyof Operations;
  readonly args: readonly unknown[];
}

const limits = JSON.parse(process.argv[2] as string) as Limits;
const isBusy = new Int32Array(new SharedArrayBuffer(8));
const workerData = { nodePid: process.ppid, maxBytes: limits.maxSqlMemoryBytes, isBusy };
new Worker(new URL("./watchdog.js", import.meta.url), { workerData }).unref();

function send(answer: Answer): void {
  process.send?.(answer, () => {});
}

const operations = new Operations(limits, (done, total) => send({ progress: [done, total] }));

async function serve({ name, args }: Request): Promise<void> {
  Atomics.store(isBusy, 0, 1);
  Atomics.notify(isBusy, 0);
  try {
    send({ result: await (operations[name] as (...args: readonly unknown[]) => unknown)(...args) });
  } catch (thrown) {
    const { code, message, cause } = errorFrom(thrown, limits);
    send({ failure: { code, message, cause: (cause as Error | undefined)?.stack } });
  }
  Atomics.store(isBusy, 0, 0);
}

// A spare runner is then ready for its first call. If this fails, that call reports it.
loadSqlite().catch(() => {});
process.on("message", (request: Request) => void serve(request));
// A terminal or a service manager signals the whole group, and the node decides when its runners end.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => {});
process.on("disconnect", () => {
  try {
    operations.finish();
  } finally {
    process.kill(process.pid, "SIGKILL");
  }
});
