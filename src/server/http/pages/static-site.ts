import type { IncomingMessage, ServerResponse } from "node:http";
import { Code, callerGone, hasCode, toVoltError, VoltError } from "../../../base/errors.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { allows, sendBody, sendError } from "../answers.js";
import { partsOf } from "../server.js";
import { describeFile, isPlainFile, sendFile } from "./downloads.js";
import type { InProcessClient } from "./in-process-client.js";

/** A linked folder, and how it is shown. */
export interface StaticSite {
  readonly id: string;
  readonly cacheSeconds: number;
  /** The path that is served in place of one that is missing. Empty for none. */
  readonly catchAll: string;
  readonly listsFolders: boolean;
}

const notFound = new VoltError(Code.NotFound, "there is no such page");
/** Such as .git and .env, which nobody means to publish. */
const isHidden = (name: string): boolean => name.startsWith(".") && name !== ".well-known";

/** Serves a folder as a web site, to anyone. */
export function serveSite(
  client: InProcessClient,
  site: StaticSite,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const lifetime = new AbortController();
  const { signal } = lifetime;
  response.setHeader("x-content-type-options", "nosniff").once("close", () => lifetime.abort(callerGone));
  const addressOf = (names: readonly string[]): { resourceId: string; filePath: string } => ({
    resourceId: site.id,
    filePath: names.filter(Boolean).join("/"),
  });

  async function find(names: readonly string[]): Promise<File | undefined> {
    if (names.some((name) => isHidden(name) || name.includes("/"))) return undefined;
    // The error's message would reveal details of the node's disk.
    return describeFile(client, addressOf(names), signal).catch((error: unknown) =>
      hasCode(error, Code.Unavailable) ? Promise.reject(error) : undefined,
    );
  }

  async function sendIfThere(names: readonly string[]): Promise<boolean> {
    for (const path of [names, [...names, "index.html"]]) {
      const file = await find(path);
      if (!file || !isPlainFile(file)) continue;
      const caching = site.cacheSeconds > 0 ? `public, max-age=${site.cacheSeconds}` : "no-cache";
      await sendFile({ request, response, signal }, client, addressOf(path), file, { "cache-control": caching });
      return true;
    }
    return false;
  }

  async function list(names: readonly string[]): Promise<void> {
    const items: string[] = [];
    for await (const { entries } of client
      .service(FolderAPI)
      .listEntries({ ...addressOf(names), depth: 1 }, { signal })) {
      for (const { fileName, isDirectory } of entries.filter((entry) => !isHidden(entry.fileName))) {
        const slash = isDirectory ? "/" : "";
        const text = fileName.replace(/[<>&]/g, (char) => `&#${char.charCodeAt(0)};`);
        items.push(`<li><a href="./${encodeURIComponent(fileName)}${slash}">${text}${slash}</a>`);
      }
    }
    const page = `<!doctype html><meta charset="utf-8"><title>Index</title><ul>${items.join("\n")}</ul>\n`;
    await sendBody(response, 200, Buffer.from(page), { "content-type": "text/html; charset=utf-8" });
  }

  async function serve(): Promise<void> {
    if (!allows(response, "GET", "HEAD")) return;
    const { names } = partsOf(request.url ?? "");
    const isFolder = (await find(names))?.isDirectory;
    const last = names.at(-1);
    if (isFolder && last) {
      const query = /\?.*/.exec(request.url ?? "")?.[0] ?? "";
      // Relative, since a relay may have taken a prefix off.
      return void response.writeHead(308, { location: `./${encodeURIComponent(last)}/${query}` }).end();
    }
    if (await sendIfThere(names)) return;
    if (isFolder && site.listsFolders) return list(names);
    if (!site.catchAll || !(await sendIfThere(site.catchAll.split("/")))) throw notFound;
  }

  return serve().catch((error: unknown) => {
    const { code } = toVoltError(error);
    return sendError(
      response,
      [Code.NotFound, Code.InvalidArgument].includes(code)
        ? notFound
        : new VoltError(code, "the page could not be read"),
    );
  });
}
