import { chromium } from "playwright-core";
import { expect, onTestFinished } from "vitest";
import { needProgram } from "./outside.js";

/** Chromium, which reaches only loopback. Gives a way to open pages, each with storage of its own. An error in one fails the test. */
export async function browserFor(context) {
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost", "--no-proxy-server"];
  const browser = await chromium.launch({ executablePath: needProgram(context, "chromium"), args });
  const faults = [];
  onTestFinished(async () => {
    await browser.close();
    expect(faults).toEqual([]);
  });
  return async (url, options) => {
    const page = await (await browser.newContext(options)).newPage();
    page.on("pageerror", ({ message }) => faults.push(message));
    page.on("request", (request) => {
      if (!["127.0.0.1", "localhost"].includes(new URL(request.url().replace(/^blob:/, "")).hostname))
        faults.push(`it asked for ${request.url()}`);
    });
    await page.goto(url);
    return page;
  };
}
