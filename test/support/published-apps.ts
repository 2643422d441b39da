// An app and a visitor that send exact bytes, which Node.js's own server and client would not.
import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { Duplex } from "node:stream";
import { VoltAPI } from "../../src/client/index.js";
import { setParameters, share } from "./calls.js";
import { sha256 } from "./files.js";
import { webServer } from "./http.js";
import { clientFor, newNode } from "./nodes.js";
import { attachedNode, invitationTo } from "./relays.js";

const roomyBytes = 1024 * 1024;
export const host = "app.example";

/** A string of which each character is one byte of the text's UTF-8, as Node.js gives header values. */
export const utf8 = (text) => Buffer.from(text).toString("latin1");
export const lines = (fields) => fields.map(([name, value]) => `${name}: ${value}\r\n`).join("");
export const head = (first, fields = []) => `${first}\r\n${lines(fields)}\r\n`;
const pairs = (raw) => raw.flatMap((name, index) => (index % 2 === 0 ? [[name, raw[index + 1]]] : []));

/** A node that publishes on its own port, or on a relay's. */
export async function publisher(way) {
  const front = await newNode(way === "relayed" ? { relay: "closed" } : {});
  const frontOwner = clientFor(front.owner);
  await setParameters(frontOwner, { enableHttpForwarding: true });
  const node = way === "relayed" ? await attachedNode([await invitationTo(front)]) : front;
  if (node !== front)
    await share(frontOwner, front.volt.id, { identityId: node.volt.id }, "api-call", {
      extra: "volt:save-http-forwarder",
    });
  const base = front.volt.http_address;
  const api = clientFor(node.owner).service(VoltAPI);
  return {
    base,
    port: Number(new URL(base).port),
    frontApi: frontOwner.service(VoltAPI),
    publish: (address, place = { domain: host }) => api.publishFolder({ address, ...place }),
  };
}

/** It reads each request whole, notes it in `seen`, sends the bytes in `answer`, and closes. */
export async function rawApp() {
  const app = await webServer(async (incoming) => {
    const body = Buffer.concat(await incoming.toArray().catch(() => []));
    const { method, url, rawHeaders, rawTrailers } = incoming;
    app.seen = { method, url, fields: pairs(rawHeaders), trailers: pairs(rawTrailers), body: sha256(body) };
    incoming.socket.end(app.answer, "latin1");
  });
  return Object.assign(app, { maxHeaderSize: roomyBytes, maxHeadersCount: 0 });
}

/** Sends a request's bytes, and parses what comes back. */
export async function visit(port, bytes) {
  const socket = connect(port, "127.0.0.1");
  socket.write(bytes, "latin1");
  const readOnly = new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() });
  socket.on("data", (data) => readOnly.push(data)).on("end", () => readOnly.push(null));
  socket.on("error", (error) => readOnly.destroy(error));
  const method = bytes.split(" ", 1)[0];
  const parser = request({ method, maxHeaderSize: roomyBytes, createConnection: () => readOnly });
  parser.maxHeadersCount = 0;
  const interim = [];
  parser.on("information", ({ statusCode, rawHeaders }) => interim.push([statusCode, pairs(rawHeaders)]));
  try {
    const [answer] = await once(parser.on("error", () => {}).end(), "response");
    const body = Buffer.concat(await answer.toArray()).toString("latin1");
    const { statusCode: status, statusMessage: reason, headers, rawHeaders, rawTrailers } = answer;
    return { interim, status, reason, headers, fields: pairs(rawHeaders), body, trailers: pairs(rawTrailers) };
  } finally {
    socket.destroy();
  }
}
