import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test } from "vitest";
import { withTimeout } from "../../src/base/async/abort.js";

setFlagsFromString("--expose-gc");

test("a timeout that is joined to another signal fires after a garbage collection", async () => {
  const signal = withTimeout(new AbortController().signal, 200);
  await nextTurn();
  runInNewContext("gc")();
  await expect.poll(() => signal.reason?.name).toBe("TimeoutError");
});
