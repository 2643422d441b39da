import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { generateSigningKey, privateKeyPem, publicKeyDer } from "../../src/base/crypto/keys.js";
import { VoltAPI } from "../../src/client/index.js";
import { Health } from "../../src/gen/grpc/health/v1/health_pb.js";
import { RemoteRequestSchema, RemoteResponseSchema } from "../../src/gen/tdx/volt_api/volt/v1/remote_pb.js";
import { decode, encode } from "../../src/rpc/codec.js";
import { generateTunnelKey, TunnelCipher } from "../../src/rpc/tunnel/cipher.js";
import { all, createWire, drain, MiB, refused } from "../support/calls.js";
import { clientFor, guestOf, newNode, reach, through } from "../support/nodes.js";
import { rawClient, tokenFor } from "../support/raw.js";
import { ownerThrough } from "../support/relays.js";

/** A tunnel whose frames the test writes itself. Each of `keys` sends a token, and the last makes the cipher. */
async function handshake({ relay, node }, { claims = {}, keys = [generateTunnelKey()] } = {}) {
  const stream = await rawClient(relay.volt).service(VoltAPI).invoke();
  for (const key of keys) {
    stream.post({
      token: tokenFor(node.owner, { k: publicKeyDer(key).toString("base64"), ...claims }),
      targetDid: [node.volt.id],
    });
  }
  const cipher = new TunnelCipher(keys.at(-1), (await stream.read()).keyExchange.encryptionKey);
  function send(plaintext, { field = "payload", ...changes } = {}) {
    const { iv, ciphertext } = cipher.encrypt(plaintext);
    stream.post({ iv, requestPayload: { case: field, value: ciphertext }, ...changes });
  }
  async function receive(parse = (bytes) => decode(RemoteRequestSchema, bytes).payload.value) {
    const { iv, responsePayload } = await stream.read();
    return cipher.decrypt(iv, responsePayload.value, parse);
  }
  return { stream, send, receive };
}

const methodName = "/tdx.volt_api.volt.v1.VoltAPI/GetParameters";
const invokeRequest = { case: "request", value: new Uint8Array() };
const getParameters = encode(RemoteResponseSchema, {
  payload: { case: "methodInvoke", value: { methodName, invokeRequest } },
});

test("the last token before the first payload counts", async () => {
  const stage = await reach("relayed");
  const { send, receive } = await handshake(stage, {
    keys: [generateTunnelKey(), generateTunnelKey(), generateTunnelKey()],
  });
  send(getParameters);
  expect(Buffer.from((await receive()).methodPayload.value).toString()).toContain(stage.node.volt.id);
  expect(await receive()).toMatchObject({ ended: true, error: "" });
});

test("a call in JSON is answered in snake_case JSON", async () => {
  const stage = await reach("relayed");
  const { send, receive } = await handshake(stage);
  send(Buffer.from(JSON.stringify({ method_invoke: { method_name: methodName, json_request: "{}" } })), {
    field: "jsonPayload",
  });
  const { method_payload } = await receive(JSON.parse);
  expect(JSON.parse(method_payload.json_payload).parameters.ca_pem).toBe(stage.node.volt.ca_pem);
});

test("a tunnel's token is checked as any other", async () => {
  const stage = await reach("relayed");
  for (const claims of [{ exp: 1 }, { exp: undefined }, { aud: stage.relay.volt.id }, { sub: "someone" }]) {
    const { send, receive } = await handshake(stage, { claims });
    send(getParameters);
    expect(await receive()).toMatchObject({ ended: true, errorCode: 16 });
  }
  const { send, stream } = await handshake(stage, { claims: { k: undefined } });
  send(getParameters);
  await refused(stream.read(), "Unauthenticated", "X25519");
});

test("bad padding, a bad message and a missing iv get one and the same error", async () => {
  const stage = await reach("relayed");
  const messages = new Set();
  for (const [plaintext, changes] of [
    [getParameters, { requestPayload: { case: "payload", value: randomBytes(33) } }],
    [getParameters, { requestPayload: { case: "payload", value: randomBytes(32) } }],
    [Buffer.of(0xff, 0xff), {}],
    [Buffer.of(), {}],
    [getParameters, { iv: new Uint8Array() }],
  ]) {
    const { stream, send } = await handshake(stage);
    send(plaintext, changes);
    messages.add((await refused(stream.read(), "InvalidArgument")).message);
  }
  expect(messages.size).toBe(1);
});

test("a stranger's idle tunnel is closed, and so is one that names no target", async () => {
  const relay = await newNode({ relay: "open", limits: { handshakeMs: 1000 } });
  const node = await newNode({ via: [relay.volt], limits: { handshakeMs: 100 } });
  await node.attached();
  const { stream } = await handshake({ relay, node }, { claims: { sub: "stranger" } });
  await refused(stream.read(), "ResourceExhausted", "handshakeMs");
  const stranger = clientFor({
    volt: through(relay.volt, node.volt),
    credential: { key: privateKeyPem(generateSigningKey()) },
  });
  await refused(all(stranger.service(Health).watch({})), "ResourceExhausted", "handshakeMs");
  await refused((await rawClient(relay.volt).service(VoltAPI).invoke()).read(), "ResourceExhausted", "handshakeMs");
});

test.for(["relay", "target"])("the %s limits tunnels, and one that ends makes room", async (side) => {
  const limits = (here) => (here === side ? { maxTunnelsPerTarget: 2 } : {});
  const relay = await newNode({ relay: "open", limits: limits("relay") });
  const node = await newNode({ via: [relay.volt], limits: limits("target") });
  await node.attached();
  const wire = await createWire(clientFor(node.owner));
  const [first, second, third] = [1, 2, 3].map(() => ownerThrough(relay.volt, node));
  // Many calls share one TLS tunnel.
  for (const client of [first, first, first, second]) await client.wires.publisher(wire);
  await refused(third.wires.publisher(wire), "ResourceExhausted", "maxTunnelsPerTarget");
  first.close();
  await expect.poll(() => third.wires.publisher(wire).then(Boolean, () => false)).toBe(true);
});

/** A target whose Connect stream the test drives itself, and a way to call it. */
async function ownTarget() {
  const relay = await newNode({ relay: "open" });
  const guest = await guestOf(relay.volt);
  const link = await guest.service(VoltAPI).connect();
  link.post({ payload: { case: "hello", value: { relayId: guest.identityId } } });
  await link.read();
  const api = rawClient(relay.volt).service(VoltAPI);
  async function call(token = "t") {
    const stream = await api.invoke();
    stream.post({ token, targetDid: [guest.identityId] });
    return stream;
  }
  return { relay, link, call };
}

test.for([
  ["payloads", { responsePayload: { case: "payload", value: Buffer.alloc(MiB) } }],
  ["key exchanges", { keyExchange: { nonce: Buffer.alloc(MiB) } }],
])("a target that floods a stalled caller with %s loses that tunnel alone", async ([, frame]) => {
  const { link, call } = await ownTarget();
  const stream = await call();
  const { invokeId } = (await link.read()).payload.value;
  for (let count = 0; count < 40; count++)
    link.post({ payload: { case: "invokeResponse", value: { invokeId, ...frame } } });
  link.post({ payload: { case: "ping", value: {} } });
  expect((await link.read()).payload.case).toBe("ping");
  await refused(drain(stream), "ResourceExhausted", "maxTunnelBacklogBytes");
});

test("calls that open and cancel do not pile up for a target that does not read", async () => {
  const { relay, link, call } = await ownTarget();
  await refused((await call("t".repeat(MiB))).read(), "ResourceExhausted", `vs ${MiB / 4}`);
  const streams = [];
  for (let count = 0; count < 120; count++) {
    streams.push(await call("t".repeat(MiB / 5)));
    await streams.at(-1).ready();
  }
  await expect.poll(() => relay.openCalls).toBe(121);
  for (const stream of streams) stream.cancel();
  await expect.poll(() => relay.openCalls).toBe(1);
  link.end();
  expect((await drain(link)).length).toBeLessThan(60);
});
