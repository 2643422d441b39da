// What the WebSocket lets a stranger do.
import { once } from "node:events";
import { expect, onTestFinished, test, vi } from "vitest";
import { WebSocket } from "ws";
import { VoltClient } from "../../../dist/client/browser/index.js";
import { decodeFrame, encodeFrame } from "../../../src/rpc/tunnel/socket-frames.js";
import { MiB } from "../../support/calls.js";
import { tokenOf } from "../../support/http.js";
import { clientFor, newNode, reach } from "../../support/nodes.js";
import { attachedNode, invitationTo } from "../../support/relays.js";

const fromAfar = { headers: { "x-forwarded-for": "203.0.113.9" } };

async function socketTo({ volt }, options) {
  const socket = new WebSocket(`${volt.http_address.replace("http", "ws")}/api`, options);
  onTestFinished(() => socket.terminate());
  await once(socket, "open");
  return socket;
}

const opening = (id, token, target) => encodeFrame({ id: BigInt(id), token, notes: { d: [target] } });

async function answerTo(socket, frame) {
  socket.send(frame);
  return decodeFrame((await once(socket, "message"))[0], "node");
}

test("it closes on what is no frame, or too large, also after a tunnel that was refused", async () => {
  const node = await newNode();
  for (const [message, code] of [
    ["hello", 1002],
    [Buffer.alloc(MiB), 1009],
  ]) {
    const socket = await socketTo(node);
    expect((await answerTo(socket, opening(1, "junk", "elsewhere"))).notes.error).toBeTruthy();
    socket.send(message);
    expect((await once(socket, "close"))[0]).toBe(code);
  }
});

test("refusals that are not taken count as calls", async () => {
  const socket = await socketTo(await newNode({ limits: { maxCallsPerConnection: 3 } }));
  // As if the network's buffers were full: no frame is reported as written.
  const { send } = WebSocket.prototype;
  const spy = vi.spyOn(WebSocket.prototype, "send").mockImplementation(function (frame) {
    send.call(this, frame);
  });
  onTestFinished(() => spy.mockRestore());
  const errors = [];
  for (const id of [1, 2, 3, 4]) errors.push((await answerTo(socket, opening(id, "junk", "elsewhere"))).notes.error);
  expect(errors.map((error) => error.includes("maxCallsPerConnection"))).toEqual([false, false, false, true]);
});

test("over plain HTTP from another machine, a relay takes no token as its own", async () => {
  const relay = await newNode({ relay: "closed" });
  const node = await attachedNode([await invitationTo(relay)]);
  const frame = opening(1, tokenOf(clientFor(relay.owner)), node.volt.id);
  const errorWith = async (options) => (await answerTo(await socketTo(relay, options), frame)).notes.error ?? "";
  expect(await errorWith({})).not.toContain("the relay");
  expect(await errorWith(fromAfar)).toContain("session");
});

test("an open relay needs none", async () => {
  const { node, volt } = await reach("relayed");
  class Far extends WebSocket {
    constructor(url) {
      super(url, fromAfar);
    }
  }
  const client = new VoltClient({ ...node.owner, volt }, { WebSocket: Far });
  onTestFinished(() => client.close());
  expect((await client.resources.get("/")).id).toBe(volt.id);
});

test.for([["node"], ["open relay", "open"]])(
  "%s: a stranger's idle socket is closed, pings or not, and a member's is not",
  async ([, relay]) => {
    const node = await newNode({ limits: { idleSocketMs: 1500 }, relay });
    const member = await socketTo(node);
    await answerTo(member, encodeFrame({ id: 1n, token: tokenOf(clientFor(node.owner)), notes: { abort: true } }));
    member.send(encodeFrame({ id: 1n, notes: { abort: true } }));
    const [silent, pinging, refused] = [await socketTo(node), await socketTo(node), await socketTo(node)];
    const closes = [silent, pinging, refused].map((socket) => once(socket, "close"));
    const pings = setInterval(() => pinging.send(encodeFrame({ id: 0n, notes: { ping: true } })), 50);
    onTestFinished(() => clearInterval(pings));
    await answerTo(refused, opening(1, "junk", "elsewhere"));
    for (const [code, reason] of await Promise.all(closes))
      expect([code, String(reason)]).toEqual([1000, expect.stringContaining("idleSocketMs")]);
    expect(member.readyState).toBe(WebSocket.OPEN);
  },
);
