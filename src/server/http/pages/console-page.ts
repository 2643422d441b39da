import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { notFound } from "../../../base/errors.js";
import { allows, sendBody } from "../answers.js";
import type { PageRequest } from "../server.js";

const require = createRequire(import.meta.url);

const files = new Map([
  ["", ["index.html", "text/html"]],
  ["console.js", ["console.js", "text/javascript"]],
  ["console.css", ["console.css", "text/css"]],
  ["icon.svg", ["icon.svg", "image/svg+xml"]],
]);

const policy = [
  "default-src 'none'",
  "script-src 'self'",
  // The terminal makes style elements. A style can fetch nothing from elsewhere.
  "style-src 'self' 'unsafe-inline'",
  "img-src 'self' blob:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/** /console/: the same few files for everyone. The page then signs in and calls the API, as any other client does. */
export async function serveConsole({ response, info, names }: PageRequest): Promise<void> {
  if (!allows(response, "GET", "HEAD")) return;
  // Whoever can change the page gets the session.
  info.requireSecure("the console");
  if (names.length === 0) return void response.writeHead(308, { location: "console/" }).end();
  const [name, type] = files.get(names.join("/")) ?? [];
  if (!name) throw notFound("the console has no such file");
  await sendBody(response, 200, await readFile(join(dirname(require.resolve("#console")), name)), {
    "content-type": `${type}; charset=utf-8`,
    "content-security-policy": policy,
    "cross-origin-opener-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",
  });
}
