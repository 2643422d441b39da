// How the HTTP port answers: with JSON, with an error, and compressed for those who take that.
import { type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { promisify } from "node:util";
import { brotliCompress, constants, gzip } from "node:zlib";
import { Code, VoltError } from "../../base/errors.js";
import { failedCondition, type Validators } from "./conditions.js";
import { errorJson, sendFramedError } from "./rpc-errors.js";

const statuses: Partial<Record<Code, number>> = {
  [Code.InvalidArgument]: 400,
  [Code.Unauthenticated]: 401,
  [Code.PermissionDenied]: 403,
  [Code.NotFound]: 404,
  [Code.AlreadyExists]: 409,
  [Code.Aborted]: 409,
  [Code.FailedPrecondition]: 409,
  [Code.OutOfRange]: 416,
  [Code.ResourceExhausted]: 429,
  [Code.Unimplemented]: 501,
  [Code.Unavailable]: 503,
  [Code.DeadlineExceeded]: 504,
};

const codings = {
  br: (body: Buffer) => promisify(brotliCompress)(body, { params: { [constants.BROTLI_PARAM_QUALITY]: 5 } }),
  gzip: (body: Buffer) => promisify(gzip)(body),
};
/** A shorter body would hardly shrink. */
const minCompressedBytes = 256;

export async function sendBody(
  response: ServerResponse,
  status: number,
  body: Buffer,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  response.appendHeader("vary", "Accept-Encoding");
  if (status === 200 && !meetsConditions(response, headers)) return;
  const coding = body.length < minCompressedBytes ? undefined : codingFor(response.req);
  const sent = coding ? await codings[coding](body) : body;
  response.writeHead(status, {
    ...headers,
    "content-length": sent.length,
    ...(coding && { "content-encoding": coding }),
  });
  response.end(sent);
}

/** Answers a GET or a HEAD whose conditions are false, and tells whether they are true. `headers` are those of a 200. */
export function meetsConditions(response: ServerResponse, headers: OutgoingHttpHeaders, current?: Validators): boolean {
  const { req: request } = response;
  const status = ["GET", "HEAD"].includes(request.method ?? "") ? failedCondition(request, current) : undefined;
  if (!status) return true;
  // With the content's Cache-Control, a cache would keep a 412 and give it to others.
  response.writeHead(status, status === 304 ? headers : current?.etag ? { etag: current.etag } : {}).end();
  return false;
}

export function sendJson(response: ServerResponse, value: unknown, status = 200): Promise<void> {
  return sendBody(response, status, Buffer.from(JSON.stringify(value)), { "content-type": "application/json" });
}

/** Without a `status`, the error takes the form that the request's protocol has for it. */
export async function sendError(response: ServerResponse, error: VoltError, status?: number): Promise<void> {
  // A body that is cut off must not pass for a whole one.
  if (response.headersSent) return void response.destroy();
  if (!response.req.complete) response.setHeader("connection", "close");
  if (status === undefined && sendFramedError(response, error)) return;
  const sent = status ?? statuses[error.code] ?? 500;
  if (sent === 401) response.setHeader("www-authenticate", "Bearer");
  await sendJson(response, errorJson(error), sent);
}

/** For a request to switch protocols, which has no response object. */
export function refuseUpgrade(socket: Duplex, error: VoltError, status = statuses[error.code] ?? 500): void {
  const body = JSON.stringify(errorJson(error));
  const head = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, "connection: close", "content-type: application/json"];
  socket.end(`${head.join("\r\n")}\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`, () =>
    socket.destroy(),
  );
}

/** Answers for a method that is not among these, and tells whether it is. */
export function allows(response: ServerResponse, ...methods: string[]): boolean {
  if (methods.includes(response.req.method ?? "")) return true;
  response.setHeader("allow", methods.join(", "));
  void sendJson(response, errorJson(new VoltError(Code.Unimplemented, `use ${methods.join(" or ")}`)), 405);
  return false;
}

function codingFor({ headers }: IncomingMessage): keyof typeof codings | undefined {
  const taken = String(headers["accept-encoding"] ?? "")
    .toLowerCase()
    .split(",")
    .filter((each) => !/;\s*q=0(\.0*)?\s*$/.test(each));
  return (["br", "gzip"] as const).find((coding) => taken.some((each) => each.split(";")[0]?.trim() === coding));
}

/** Streams a body. The head waits for the first block, so that a failure until then can still be reported. */
export async function writeAll(
  response: ServerResponse,
  blocks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  status: number,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  for await (const block of blocks) {
    if (!response.headersSent) response.writeHead(status, headers);
    if (response.destroyed) return;
    if (response.write(block)) continue;
    await new Promise<void>((resolve) => {
      const goOn = (): void => {
        response.off("drain", goOn).off("close", goOn);
        resolve();
      };
      response.on("drain", goOn).on("close", goOn);
    });
  }
  if (!response.headersSent) response.writeHead(status, headers);
  response.end();
}
