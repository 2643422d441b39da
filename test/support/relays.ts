import { randomBytes, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { onTestFinished, vi } from "vitest";
import { freePort } from "../../scripts/bench/ports.js";
import { publicKeyDer } from "../../src/base/crypto/keys.js";
import {
  AdminAPI,
  formatInvitation,
  InvokeRequestSchema,
  InvokeResponseSchema,
  MeshAPI,
  UplinkState,
  VoltAPI,
} from "../../src/client/index.js";
import { decode, encode } from "../../src/rpc/codec.js";
import { Dispatcher } from "../../src/rpc/dispatcher.js";
import * as cipher from "../../src/rpc/tunnel/cipher.js";
import { clientFor, newNode, reach, through, ways } from "./nodes.js";

export const quickRedial = { minRedialMs: 10, maxRedialMs: 50 };
export const ownerThrough = (relayVolt, node) => clientFor({ ...node.owner, volt: through(relayVolt, node.volt) });
export const logged = (node, text) => node.logs.filter((line) => JSON.stringify(line).includes(text)).length;
export const statusOf = (node) => {
  node.ownClient ??= clientFor(node.owner);
  return node.ownClient.service(MeshAPI).getStatus({});
};
export const statesOf = async (node) => (await statusOf(node)).uplinks.map(({ state }) => UplinkState[state]);

/** The node's name, or why the call failed. */
export const nameOf = (client) =>
  client.resources.get("/").then(
    ({ name }) => name,
    ({ message }) => message,
  );

export async function attachedNode(via, settings = {}) {
  const node = await newNode({ via, ...settings, limits: { ...quickRedial, ...settings.limits } });
  await node.attached();
  return node;
}

export async function attachAs(api, hello) {
  const stream = await api.connect();
  stream.post({ payload: { case: "hello", value: hello } });
  await stream.read();
  return stream;
}

export async function invitationTo(node, volt = node.volt) {
  const { code } = await clientFor(node.owner).service(AdminAPI).createInvitation({});
  return formatInvitation({ volt, code });
}

/** The request of AddRelay, from attributes named without their prefix. */
export function relayRequest(values, fields = {}) {
  const attribute = Object.entries(values).map(([key, given]) => ({
    attributeId: `volt:relay-${key}`,
    value: [given].flat().map((each) => ({ value: { case: "string", value: String(each) } })),
  }));
  return { resource: { attribute, ...fields } };
}

export async function addRelay(client, { address, ca_pem }, values = {}) {
  return (await client.service(VoltAPI).addRelay(relayRequest({ address, "ca-pem": ca_pem, ...values }))).resource;
}

/** A TCP server on loopback, which closes with the test. Returns its address. */
export async function tcpServer(serve, server = createServer({ allowHalfOpen: true }), port = 0) {
  const sockets = new Set();
  server.on("connection", (socket) => {
    sockets.add(socket.on("error", () => {}).once("close", () => sockets.delete(socket)));
    serve?.(socket);
  });
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  return `127.0.0.1:${server.address().port}`;
}

export const closedPort = async () => `127.0.0.1:${await freePort()}`;

/** Makes the nodes in this process answer as those that have only Volt tunnels do. Returns a way to undo it. */
export function withoutTlsTunnels() {
  const { offerKey } = cipher;
  const spy = vi.spyOn(cipher, "offerKey").mockImplementation((tunnelKey, signingKey) => {
    const [encryptionKey, nonce] = [publicKeyDer(tunnelKey), randomBytes(16)];
    const signature = sign(null, Buffer.concat([encryptionKey, nonce]), signingKey);
    return { ...offerKey(tunnelKey, signingKey), nonce, signature };
  });
  onTestFinished(() => spy.mockRestore());
  return () => spy.mockRestore();
}

export const everyWay = [...ways, "by Volt tunnel"];

/** As `reach`, whose "relayed" is by TLS tunnel. */
export function reachBy(way, settings) {
  if (!ways.includes(way)) withoutTlsTunnels();
  return reach(way === "direct" ? way : "relayed", settings);
}

/** Makes the relays in this process dishonest. Set `toNode` or `toCaller` to turn each frame into a list of frames. */
export function meddler() {
  const hands = { toNode: (frame) => [frame], toCaller: (frame) => [frame] };
  const { serve } = Dispatcher.prototype;
  const spy = vi.spyOn(Dispatcher.prototype, "serve").mockImplementation(function (path, exchange) {
    if (!path.endsWith("/Invoke")) return serve.call(this, path, exchange);
    const postPieces = exchange.postPieces.bind(exchange);
    const [read, post, due] = [exchange.read.bind(exchange), (message) => postPieces([message]), []];
    exchange.postPieces = (pieces) => {
      const message = Buffer.concat(pieces);
      for (const frame of hands.toCaller(decode(InvokeResponseSchema, message)))
        post(encode(InvokeResponseSchema, frame));
    };
    exchange.read = async () => {
      while (due.length === 0) {
        const message = await read();
        if (!message) return undefined;
        due.push(...hands.toNode(decode(InvokeRequestSchema, message)));
      }
      return encode(InvokeRequestSchema, due.shift());
    };
    return serve.call(this, path, exchange);
  });
  onTestFinished(() => spy.mockRestore());
  return hands;
}
