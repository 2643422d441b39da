import type { IncomingHttpHeaders } from "node:http2";

/** A call's headers or trailers, as HTTP/2 has them: a binary value is in base64. */
export type Metadata = Record<string, string | string[]>;

/** proto/voltmesh/v1/service_api.proto explains these. */
export const MetadataKey = { service: "volt-service", caller: "volt-caller", unsent: "volt-unsent" } as const;

/** These belong to one connection, or say how messages are packed on it. */
const hopKeys = new Set([
  "te",
  "host",
  "connection",
  "upgrade",
  "keep-alive",
  "proxy-connection",
  "transfer-encoding",
  "http2-settings",
  "content-length",
  "grpc-encoding",
  "grpc-accept-encoding",
]);

/** What a peer sent. `raw` has names and values in turn, and restores the repeated keys that Node.js has joined. */
export function metadataIn(headers: IncomingHttpHeaders, raw: readonly string[]): Metadata {
  const metadata: Metadata = {};
  for (let index = 0; index < raw.length; index += 2) {
    const key = raw[index] as string;
    if (key[0] === ":" || hopKeys.has(key)) continue;
    const value = raw[index + 1] as string;
    const earlier = Object.hasOwn(metadata, key) ? metadata[key] : undefined;
    if (earlier === undefined) metadata[key] = value;
    // Node.js keeps only the first of a key that HTTP allows once, and would throw if it had to send more.
    else if (Array.isArray(earlier)) earlier.push(value);
    else if (headers[key] !== earlier) metadata[key] = [earlier, value];
  }
  return metadata;
}

/** What may pass between a caller and a server behind the node. */
export function withoutVoltKeys(metadata: Metadata): Metadata {
  const passed: Metadata = {};
  for (const key in metadata) if (!key.startsWith("volt-")) passed[key] = metadata[key] as string;
  return passed;
}

/** Sends and receives the metadata of one call. */
export interface MetadataHandlers {
  readonly metadata: Metadata;
  /** Called before the first message, unless the answer is only a status. */
  onHeaders(headers: Metadata): void;
  /** Called before the stream ends, if a status arrives. They include it. */
  onTrailers(trailers: Metadata): void;
}
