// Errors as callers of Connect and gRPC-Web read them. Those of a call that has begun are the Connect library's to send.
import type { IncomingMessage, ServerResponse } from "node:http";
import { Code, quote, VoltError } from "../../base/errors.js";

/** These protocols answer with HTTP 200, and have a place of their own for an error. */
const framedType = /^application\/(grpc-web(-text)?(\+(proto|json))?|connect\+(proto|json))(?=$|[\s;])/i;
const endOfStreamFlag = 2;

export function noSuchMethod(path: string): VoltError {
  return new VoltError(Code.Unimplemented, `this node has no method ${quote(path)}`);
}

export function isRpc(request: IncomingMessage): boolean {
  return framedTypeOf(request) !== undefined || "connect-protocol-version" in request.headers;
}

/** As the Connect protocol writes one, with the text in `error` too. */
export function errorJson({ code, message }: VoltError): object {
  return { code: Code[code].replace(/\B[A-Z]/g, "_$&").toLowerCase(), message, error: message };
}

/** Answers a gRPC-Web call or a Connect stream with the error. Returns false, and sends nothing, for any other request. */
export function sendFramedError(response: ServerResponse, error: VoltError): boolean {
  const type = framedTypeOf(response.req);
  if (!type) return false;
  response.setHeader("content-type", type);
  if (type.startsWith("application/grpc-web")) {
    response.setHeader("grpc-status", error.code).setHeader("grpc-message", encodeURIComponent(error.message)).end();
    return true;
  }
  const json = Buffer.from(JSON.stringify({ error: errorJson(error) }));
  const prefix = Buffer.of(endOfStreamFlag, 0, 0, 0, 0);
  prefix.writeUInt32BE(json.length, 1);
  response.end(Buffer.concat([prefix, json]));
  return true;
}

function framedTypeOf({ method, headers }: IncomingMessage): string | undefined {
  return method === "POST" ? framedType.exec(headers["content-type"] ?? "")?.[0].toLowerCase() : undefined;
}
