import type { OutgoingHttpHeaders } from "node:http";
import { create as disposition } from "content-disposition";
import { Code, hasCode, invalid, permissionDenied, unsupported, VoltError } from "../../../base/errors.js";
import { type FileAddress, Files } from "../../../client/files.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { allows, meetsConditions, sendError, sendJson, writeAll } from "../answers.js";
import type { PageRequest } from "../server.js";
import { describeFile, sendFile } from "./downloads.js";
import { asSession, clientWithToken, InProcessClient } from "./in-process-client.js";
import type { Links } from "./links.js";
import type { WebParts } from "./parts.js";
import { zipOf } from "./zip.js";

/** A browser shows these without running anything. All else is a download. */
const shownTypes = /^(image\/(?!svg)|audio\/|video\/|text\/plain$|application\/json$)/;

/** Whatever a file holds, it gets no script and no origin, so it cannot reach the console's key. */
function headersFor(name: string, type: "inline" | "attachment"): OutgoingHttpHeaders {
  return {
    "content-security-policy":
      "sandbox; default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'",
    "content-disposition": disposition(name.replace(/[\p{Cc}\p{Bidi_Control}/\\]/gu, "_"), {
      type,
      fallback: name.replace(/[^ -~]|[/\\]/gu, "_"),
    }),
    "referrer-policy": "no-referrer",
    "cache-control": "private, no-cache",
  };
}

/**
 * /files/RESOURCE/PATH, for a caller with a token. GET sends the whole file for ranges that do not join into one.
 * PUT refuses a Content-Encoding (415), a Content-Range (400) and any condition (501).
 */
export async function serveFiles(parts: WebParts, context: PageRequest): Promise<void> {
  const { request, response, info, query } = context;
  if (!allows(response, "GET", "HEAD", "PUT")) return;
  const [resourceId = "", ...names] = context.names;
  const client = clientWithToken(parts, info.credentials());
  const address = { resourceId, filePath: pathOf(names) };
  if (request.method !== "PUT") return read(parts, context, client, address, query.has("zip"));
  return write(context, client, address);
}

async function write(
  { request, response, signal }: PageRequest,
  client: InProcessClient,
  address: FileAddress,
): Promise<void> {
  const { headers } = request;
  if (!/^(identity)?$/i.test(headers["content-encoding"] ?? "")) {
    const refusal = invalid("Content-Encoding", "must be left out of a PUT: send the file as it is to be stored");
    return sendError(response.setHeader("accept-encoding", "identity"), refusal, 415);
  }
  if (!/^(chunked)?$/i.test(headers["transfer-encoding"] ?? ""))
    throw unsupported("that Transfer-Encoding", "transfer coding but chunked");
  if ("content-range" in headers) throw invalid("Content-Range", "must be left out of a PUT: send the whole file");
  const condition = ["if-match", "if-none-match", "if-unmodified-since"].find((name) => name in headers);
  if (condition) throw unsupported(`${condition} on a PUT`, "conditional upload over HTTP");
  // Or an error of the node's would close the connection before the error is sent.
  const body = request.iterator({ destroyOnReturn: false });
  const digest = await new Files(client.service(FileAPI)).upload(address, body, { signal }).catch((error: unknown) => {
    throw request.errored ? new VoltError(Code.Cancelled, "the upload was cut off") : error;
  });
  await sendJson(response, digest);
}

/** /link/CODE, for whoever has the link. It takes no path below a folder, where a symbolic link could lead out of that. */
export async function serveLink(parts: WebParts, links: Links, context: PageRequest): Promise<void> {
  const { response, info } = context;
  if (!allows(response, "GET", "HEAD")) return;
  info.requireSecure("a link");
  const { sessionId, address } = links.open(context.names.join("/"));
  const client = new InProcessClient(parts, asSession(sessionId, { address: info.address, presentedMs: parts.now() }));
  await read(parts, context, client, address, true).catch((error: unknown) => {
    if (!hasCode(error, Code.Unauthenticated) && !hasCode(error, Code.PermissionDenied)) throw error;
    throw permissionDenied("whoever made the link may no longer read this; ask for a new one");
  });
}

function pathOf(names: readonly string[]): string {
  if (names.some((name) => name === ".." || name.includes("/")))
    throw invalid("the path", 'must have no ".." and no escaped "/"');
  return names.filter(Boolean).join("/");
}

async function read(
  parts: WebParts,
  context: PageRequest,
  client: InProcessClient,
  address: FileAddress,
  asZip: boolean,
): Promise<void> {
  const { request, response, query, signal } = context;
  const file = await describeFile(client, address, signal);
  if (!file.isDirectory) {
    const type = shownTypes.test(file.mediaType) && !query.has("download") ? "inline" : "attachment";
    return sendFile(context, client, address, file, headersFor(file.fileName, type));
  }
  if (asZip) {
    const headers = { ...headersFor(`${file.fileName}.zip`, "attachment"), "content-type": "application/zip" };
    if (!meetsConditions(response, headers)) return;
    const signing = { key: parts.derivedKeys.assertion, limits: parts.limits };
    const zip = request.method === "HEAD" ? [] : await zipOf(client, address, file.fileName, signing, signal);
    return writeAll(response, zip, 200, headers);
  }
  const entries = [];
  for await (const page of client.service(FolderAPI).listEntries({ ...address, depth: 1 }, { signal })) {
    for (const { fileName: name, isDirectory: folder, size, modified } of page.entries)
      entries.push({ name, folder, size: Number(size), modified: Number(modified) });
  }
  await sendJson(response, { entries });
}
