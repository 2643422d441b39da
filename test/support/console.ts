import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { AdminAPI } from "../../src/client/index.js";
import { browserFor } from "./browser.js";
import { all } from "./calls.js";
import { forwarder } from "./forwarder.js";
import { clientFor, newNode } from "./nodes.js";
import { person } from "./people.js";

export const phone = { viewport: { width: 360, height: 640 } };

/** Ways to work a page, by what a person sees on it. */
export function handle(page) {
  const text = () => page.locator("main").innerText();
  const control = (name, role = "button") => page.getByRole(role, { name, exact: true }).last();
  const field = (label) => page.getByLabel(label, { exact: true }).last();
  return {
    page,
    text,
    control,
    field,
    press: (name, role) => control(name, role).click(),
    sees: (wanted) => expect.poll(text).toMatch(wanted),
    lacks: (unwanted) => expect.poll(text).not.toMatch(unwanted),
    go: (...names) => page.evaluate((hash) => location.assign(hash), `#/${names.map(encodeURIComponent).join("/")}`),
    overflow: () => page.evaluate(() => document.documentElement.scrollWidth - innerWidth),
    /** Fills a dialog's fields, and submits it. */
    async submit(name, fields = {}) {
      for (const [label, value] of Object.entries(fields)) await field(label).fill(value);
      await page.getByRole("dialog").getByRole("button", { name, exact: true }).click();
    },
    closed: () => page.getByRole("dialog").waitFor({ state: "detached" }),
  };
}

/** A client's console, opened by the command's link. With `linkOptions`, it is behind a link that a test can break. */
export async function consoleOf(open, config, { linkOptions, ...options } = {}) {
  const me = person();
  writeFileSync(join(me.cwd, "volt.config.json"), JSON.stringify(config));
  const link = linkOptions && (await forwarder(new URL(config.volt.http_address).host, linkOptions));
  const url = await me.ok(["console", ...(link ? ["--url", `http://${link.address}`] : [])]);
  const tab = handle(await open(url, options));
  await tab.control("Sign out").waitFor();
  return { ...tab, url, link };
}

/** A new node, and its owner's console. */
export async function stage(context, settings, options) {
  const [open, node] = await Promise.all([browserFor(context), newNode(settings)]);
  const tab = await consoleOf(open, node.owner, options);
  await tab.sees("This folder is empty");
  return { ...tab, open, node, owner: clientFor(node.owner) };
}

export const refusalsOn = async (owner) =>
  (await all(owner.service(AdminAPI).readAudit({ event: "refusal" }))).map(({ detail }) => detail);
