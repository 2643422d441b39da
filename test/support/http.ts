import { createPrivateKey } from "node:crypto";
import { once } from "node:events";
import { createServer, request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { signToken } from "../../src/crypto/token.js";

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
