import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { describe, expect, test } from "vitest";
import { FileAPI } from "../../src/client/index.js";
import { createFile, MiB } from "../support/calls.js";
import { thorough } from "../support/outside.js";
import { everyWay, reachBy } from "../support/relays.js";

describe.each(everyWay)("%s", (way) => {
  test("50 parallel 3 MiB reads on one connection, half cancelled, all end as they should, round after round", async () => {
    const { owner } = await reachBy(way);
    const content = randomBytes(3 * MiB);
    const resourceId = await createFile(owner, "file", content);
    for (let round = 0; round < (thorough ? 5 : 2); round++) {
      const controller = new AbortController();
      setMaxListeners(0, controller.signal);
      const read = (options) => owner.service(FileAPI).getFileContent({ resourceId }, options);
      const doomed = Promise.allSettled(Array.from({ length: 25 }, () => read({ signal: controller.signal })));
      const kept = Array.from({ length: 25 }, () => read());
      await Promise.race(kept);
      controller.abort();
      for (const response of await Promise.all(kept)) expect(content.equals(response.content)).toBe(true);
      for (const { reason } of await doomed)
        expect(reason?.message ?? "the call was cancelled").toBe("the call was cancelled");
    }
  });
});
