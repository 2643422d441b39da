import { once } from "node:events";
import { connect } from "node:http2";
import { setImmediate as nextTurn } from "node:timers/promises";
import { ServerCredentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { Code, VoltError } from "../../../src/base/errors.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { ClientConnection } from "../../../src/server/grpc/client-connection.js";
import { GrpcExchange } from "../../../src/server/grpc/exchange.js";
import { GrpcJsServer } from "../../../src/server/grpc/grpc-js.js";

test.for([
  ["keeps the reason for which the node had stopped reading it", true, Code.Unavailable],
  ["is otherwise refused", false, Code.Internal],
])("a request that ends inside a message %s", async ([, isStopped, code]) => {
  const grpc = new GrpcJsServer(ServerCredentials.createInsecure());
  const server = grpc.http2.listen(0, "127.0.0.1");
  await once(server, "listening");
  const session = connect(`http://127.0.0.1:${server.address().port}`);
  onTestFinished(() => {
    session.destroy();
    server.close();
  });
  const request = session.request({ ":method": "POST", ":path": "/", "content-type": "application/grpc" });
  const answer = once(request, "response");
  request.write(Buffer.of(0, 0, 0, 0, 9, 1));
  const [stream, headers] = await once(server, "stream");
  // Without TLS there is no certificate to read.
  stream.session.socket.getPeerCertificate = () => undefined;
  const peer = new ClientConnection(stream.session, undefined);
  const exchange = new GrpcExchange(grpc.open(stream, headers), stream, peer, {}, defaultLimits);
  const reading = exchange.read().catch(() => {});
  await once(stream, "data");

  const reason = new VoltError(Code.Unavailable, "send it again");
  if (isStopped) exchange.abort(reason);
  request.end();
  await once(stream, "end");
  // The handler is still cleaning up when the half-close has been confirmed.
  await Promise.all([reading, peer.roundTrip()]);
  await nextTurn();
  exchange.end(reason);
  expect((await answer)[0]["grpc-status"]).toBe(String(code));
});
