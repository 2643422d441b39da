import { untilAborted } from "../../../base/async/abort.js";
import { invalid, toVoltError } from "../../../base/errors.js";
import type { Exchange, GrpcDetails } from "../../../rpc/exchange.js";
import type { GrpcCall } from "../../../rpc/grpc-call.js";
import { type Metadata, MetadataKey, withoutVoltKeys } from "../../../rpc/metadata.js";
import { apiOf, type MethodShape } from "../../../rpc/opaque-method.js";
import type { Call, Outcome } from "../../../rpc/route.js";
import type { ExposedService } from "./service.js";

/** Passes one call to a server, and its answer back. It throws only if the server cannot have seen the call. */
export async function forwardCall(
  service: ExposedService,
  { path, clientStreaming }: MethodShape,
  exchange: Exchange,
  grpc: GrpcDetails,
  call: Call,
): Promise<Outcome> {
  // The official client never half-closes a call with one request, and a half-close costs a round trip to confirm.
  const request = clientStreaming ? null : await exchange.read();
  if (request === undefined) throw invalid("the request", "is missing: the call ended before its first message");
  const upstream = service.nextUpstream(apiOf(path));
  while (!upstream.connection) await untilAborted(call.signal, upstream.connect());

  let trailers: Metadata | undefined;
  const { connection } = upstream;
  const stream = connection.call(
    path,
    {
      metadata: metadataFor(call),
      onHeaders: (headers) => grpc.postHeaders(withoutVoltKeys(headers)),
      onTrailers(received) {
        trailers = withoutVoltKeys(received);
      },
    },
    grpc,
  );
  grpc.onAbort((reason) => stream.cancel(reason));
  if (request) {
    stream.post(request);
    stream.end();
  } else void passRequests(exchange, stream);
  try {
    await stream.read();
    return { error: undefined, trailers };
  } catch (thrown) {
    if (connection.hasRefused(stream) && !call.signal.aborted)
      throw service.describe("has refused the call; is it stopping?");
    // The server's own status must not hide that the node has cut its answer short.
    return { error: toVoltError(thrown), trailers: thrown === stream.status ? trailers : undefined };
  }
}

function metadataFor({ metadata = {}, caller, credentials }: Call): Metadata {
  const passed = withoutVoltKeys(metadata);
  // The HTTP port takes the token there, so a tool may send it in both places.
  if (credentials.token && passed.authorization?.includes(credentials.token)) delete passed.authorization;
  passed[MetadataKey.caller] = caller.identityId;
  return passed;
}

/** Why it failed, if it does, also ends the answer: the caller has gone, or the server has sent its status. */
async function passRequests(exchange: Exchange, stream: GrpcCall): Promise<void> {
  try {
    for (let message = await exchange.read(); message; message = await exchange.read()) {
      stream.post(message);
      if (stream.congested) await stream.ready();
    }
    stream.end();
  } catch {}
}
