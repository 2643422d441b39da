import { test } from "vitest";
import { untilAborted } from "../../src/base/async/abort.js";
import { Teardown } from "../../src/base/async/teardown.js";
import { refused } from "../support/calls.js";

test("a call that waits while the node stops is told to try again", async () => {
  const teardown = new Teardown();
  const waiting = untilAborted(teardown.stopping, new Promise(() => {}));
  await Promise.all([refused(waiting, "Unavailable", "stopping"), teardown.close()]);
});
