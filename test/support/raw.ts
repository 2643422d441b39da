import { createPrivateKey } from "node:crypto";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { signToken } from "../../src/base/crypto/token.js";
import { methodPath } from "../../src/rpc/route.js";
import { serviceClient } from "../../src/rpc/service-client.js";
import { grpcJsStream } from "./grpc-js-stream.js";

/** A connection that shows exactly the certificate and the token it is given. */
export function rawClient(volt, { token, cert, key } = {}) {
  const tls = credentials.createSsl(Buffer.from(volt.ca_pem), cert && Buffer.from(key), cert && Buffer.from(cert));
  const options = { "grpc.ssl_target_name_override": "localhost", "grpc.use_local_subchannel_pool": 1 };
  const client = new Client(volt.address, tls, options);
  onTestFinished(() => client.close());
  const unchanged = (bytes) => bytes;
  function openPath(path) {
    const metadata = new Metadata();
    if (token !== undefined) metadata.set("volt-token", token);
    const call = client.makeBidiStreamRequest(path, unchanged, unchanged, metadata);
    return grpcJsStream(call);
  }
  const open = async (method) => openPath(methodPath(method));
  return { open, openPath, service: (service) => serviceClient(service, open) };
}

/** A token for a configuration's session, with any claims changed. */
export function tokenFor({ credential, volt }, claims = {}, nowMs = Date.now()) {
  return signToken(createPrivateKey(credential.key), { aud: volt.id, sub: credential.session_id, ...claims }, nowMs);
}
