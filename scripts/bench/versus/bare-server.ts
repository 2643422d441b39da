// grpc-js over TLS with nothing behind it: no encoding, no caller, no policy and no disk.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import {
  type handleClientStreamingCall,
  type handleServerStreamingCall,
  type handleUnaryCall,
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
} from "@grpc/grpc-js";

const [port, cert = "", key = ""] = process.argv.slice(2);
const block = randomBytes(2 ** 20);
const maxUnsentMessages = 2000;
const subscribers = new Set<ServerInterceptingCallInterface>();

/** A stream writes one message at a time. The call under it can have many on their way. */
function subscribe(call: ServerInterceptingCallInterface): ServerInterceptingCall {
  const ignore = (): void => {};
  call.start({
    onReceiveMetadata: () => subscribers.add(call) && call.sendMessage(Buffer.alloc(0), ignore),
    onReceiveMessage: ignore,
    onReceiveHalfClose: ignore,
    onCancel: () => subscribers.delete(call),
  });
  return new ServerInterceptingCall(call, { start: ignore });
}

function sendNumbered(call: ServerInterceptingCallInterface, count: number): void {
  let number = 0;
  const next = (): void => {
    if (number === count) return;
    const message = Buffer.allocUnsafe(131);
    message.writeUInt32BE(number++, 3);
    call.sendMessage(message, next);
  };
  for (let started = 0; started < maxUnsentMessages; started++) next();
}

const echo: handleUnaryCall<Buffer, Buffer> = ({ request }, answer) => answer(null, request);
const publish: handleUnaryCall<Buffer, Buffer> = ({ request }, answer) => {
  for (const call of subscribers) sendNumbered(call, Number(request));
  answer(null, request);
};
const upload: handleClientStreamingCall<Buffer, Buffer> = (call, answer) => {
  let bytes = 0;
  call.on("data", ({ length }: Buffer) => {
    bytes += length;
  });
  call.on("end", () => answer(null, Buffer.from(`${bytes}`)));
};
const download: handleServerStreamingCall<Buffer, Buffer> = async (call) => {
  for (let left = Number(call.request); left > 0; left--) if (!call.write(block)) await once(call, "drain");
  call.end();
};

const server = new Server({
  "grpc.enable_channelz": 0,
  "grpc-node.max_session_memory": Number.MAX_SAFE_INTEGER,
  interceptors: [({ path }, call) => (path === "/bare/Subscribe" ? subscribe(call) : (call as ServerInterceptingCall))],
});
const same = (bytes: Buffer): Buffer => bytes;
server.register("/bare/Echo", echo, same, same, "unary");
server.register("/bare/Publish", publish, same, same, "unary");
server.register("/bare/Subscribe", () => {}, same, same, "bidi");
server.register("/bare/Upload", upload, same, same, "clientStream");
server.register("/bare/Download", download, same, same, "serverStream");
const pair = { cert_chain: readFileSync(cert), private_key: readFileSync(key) };
server.bindAsync(`127.0.0.1:${port}`, ServerCredentials.createSsl(null, [pair]), () => {});
