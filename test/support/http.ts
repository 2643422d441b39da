import { createPrivateKey } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { signToken } from "../../src/base/crypto/token.js";
import { tempDir } from "./nodes.js";
import { needProgram } from "./outside.js";
import { run } from "./processes.js";

/** Names that would do harm as markup, in a header or on a terminal. */
export const hostileNames = [
  "<img src=x onerror=window.hacked=1>",
  'a"; filename=evil.exe',
  "two\r\nSet-Cookie: a=b",
  "\u001b[2J\u001b]0;title\u0007",
  "\u202egpj.exe",
];

export function tokenOf({ config: { volt, credential } }) {
  return signToken(createPrivateKey(credential.key), { aud: volt.id, sub: credential.session_id }, Date.now());
}

/** An open request. Its path and its Host go as they are given, which fetch would not allow. */
export function startRequest(base, path, { as, headers, ...options } = {}) {
  const all = { ...(as && { authorization: `Bearer ${tokenOf(as)}` }), ...headers };
  const send = base.startsWith("https:") ? secureRequest : plainRequest;
  const request = send(base, { path, headers: all, agent: false, ...options }).on("error", () => {});
  onTestFinished(() => void request.destroy());
  return request;
}

/** `as` is the client whose token goes with it. */
export async function ask(base, path, { body, ...options } = {}) {
  const request = startRequest(base, path, { method: body === undefined ? "GET" : "POST", ...options });
  const [response] = await once(request.end(body), "response");
  const bytes = await buffer(response);
  return {
    ...{ status: response.statusCode, headers: response.headers, bytes, text: String(bytes) },
    get json() {
      return JSON.parse(bytes);
    },
  };
}

export async function webServer(handle) {
  const server = createServer(handle);
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  return Object.assign(server, { port, hostAndPort: `127.0.0.1:${port}`, url: `http://127.0.0.1:${port}` });
}

/** A connection on which all the requests have been sent at once. */
export function pipelined(base, paths) {
  const { hostname, port, host } = new URL(base);
  const socket = connect(port, hostname).on("error", () => {});
  onTestFinished(() => void socket.destroy());
  socket.write(paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: ${host}\r\n\r\n`).join(""));
  return socket;
}

/** Self-signed, for 127.0.0.1, and on a curve that browsers take. */
export async function certificate(context) {
  const cwd = tempDir();
  const making =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node -addext subjectAltName=IP:127.0.0.1";
  await run(needProgram(context, "openssl"), `${making} -keyout key -out cert`.split(" "), { cwd });
  return { cert: readFileSync(join(cwd, "cert"), "utf8"), key: readFileSync(join(cwd, "key"), "utf8") };
}
