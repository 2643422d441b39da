import { join } from "node:path";
import { expect, test } from "vitest";
import { browserFor } from "../support/browser.js";
import { newNode, tempDir } from "../support/nodes.js";
import { launch, run } from "../support/processes.js";

test("the sensor feed goes on where it stopped", async () => {
  const args = ["examples/sensor-feed.js", join((await newNode()).dataDir, "owner.json"), "2"];
  for (const printed of [/^1 \{"freeMiB":\d+\}\n2 .*\n$/, /^3 .*\n4 .*\n$/])
    expect(await run(process.execPath, args)).toMatchObject({ status: 0, stdout: expect.stringMatching(printed) });
});

test("the service behind NAT answers", async () => {
  expect(await run(process.execPath, ["examples/behind-nat.js"])).toMatchObject({
    ...{ status: 0, stdout: "hello from behind NAT\n", stderr: "" },
  });
});

test("two browsers share the editor's text", async (context) => {
  const open = await browserFor(context);
  const [url] = /http\S+/.exec(
    await launch(process.execPath, ["examples/editor/serve.js", tempDir()]).until("stdout", /http.*\n/),
  );
  const [one, two] = (await Promise.all([open(url), open(url)])).map((page) => page.getByLabel("The text"));
  await one.fill("hello 😀");
  await expect.poll(() => two.inputValue()).toBe("hello 😀");
  await two.fill("hello 😁 world");
  await expect.poll(() => one.inputValue()).toBe("hello 😁 world");
});
