import { connect, type IncomingHttpHeaders } from "node:http2";
import type { Stage } from "../stage.js";
import { framed } from "./protobuf.js";

type Caller = (path: string, body: Uint8Array, metadata?: Record<string, string>) => Promise<Buffer>;

/** Unary calls on one connection, with no gRPC library in the way. A status other than OK rejects. */
export function http2Caller(stage: Stage, origin: string, ca: string): Caller {
  const session = connect(origin, { ca, servername: "localhost" });
  stage.onClose(() => session.destroy());
  return (path, body, metadata) =>
    new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let status: IncomingHttpHeaders = {};
      const note = (headers: IncomingHttpHeaders): void => {
        status = headers;
      };
      session
        .request({ ":method": "POST", ":path": path, "content-type": "application/grpc", te: "trailers", ...metadata })
        .on("response", note)
        .on("trailers", note)
        .on("data", (chunk: Buffer) => chunks.push(chunk))
        .on("error", reject)
        .on("end", () =>
          status["grpc-status"] === "0"
            ? resolve(Buffer.concat(chunks))
            : reject(new Error(`${path}: ${status["grpc-message"]}`)),
        )
        .end(framed(body));
    });
}
