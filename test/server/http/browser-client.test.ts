// The bundle for browsers, run here with the `ws` package. test/interop/ runs it in Chromium.

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import * as Y from "yjs";
import { discover, FileAPI, join, VoltClient } from "../../../dist/client/browser/index.js";
import { decodeFrame, encodeFrame } from "../../../src/rpc/tunnel/socket-frames.js";
import {
  all,
  contentOf,
  createFile,
  createSynapse,
  createWire,
  drain,
  MiB,
  refused,
  setSession,
} from "../../support/calls.js";
import { forwarder } from "../../support/forwarder.js";
import { code, newNode, reach, ways } from "../../support/nodes.js";
import { ownerOf } from "../../support/people.js";
import { attachedNode, invitationTo } from "../../support/relays.js";

function clientOn(config) {
  const client = new VoltClient(config, { WebSocket });
  onTestFinished(() => client.close());
  return client;
}

describe.each(ways)("%s", (way) => {
  /** The page's link can be cut. */
  async function stage() {
    const reached = await reach(way);
    const { volt } = reached;
    const link = await forwarder(new URL((volt.relay ?? volt).http_address).host);
    const http_address = `http://${link.address}`;
    const seen = volt.relay ? { ...volt, relay: { http_address } } : { ...volt, http_address };
    const { config } = await join({ client_name: "page", volt: seen }, { code, WebSocket });
    return { ...reached, link, config, page: clientOn(config) };
  }

  test("joins, and moves a file and messages that nobody on the way can read", async () => {
    const [{ page }, content] = [await stage(), randomBytes(12 * MiB)];
    // What a socket's ends send is what a relay, or a proxy that ends TLS, can read.
    const sent = vi.spyOn(WebSocket.prototype, "send");
    onTestFinished(() => sent.mockRestore());
    expect((await contentOf(page, await createFile(page, "a secret name", content))).equals(content)).toBe(true);
    const wire = await createWire(page);
    const [subscription, publisher] = [await page.wires.subscribe(wire), await page.wires.publisher(wire)];
    await publisher.publish("a secret message");
    await publisher.close();
    subscription.stop();
    expect((await all(subscription)).map((bytes) => String(Buffer.from(bytes)))).toEqual(["a secret message"]);
    const seen = Buffer.concat(sent.mock.calls.map(([frame]) => frame));
    expect([seen.length > 24 * MiB, seen.includes("a secret")]).toEqual([true, false]);
  });

  test("keeps an edit that was made while the link was down", async () => {
    const { page, owner, link } = await stage();
    const [synapse, doc] = [await createSynapse(page), new Y.Doc({ guid: "doc" })];
    const provider = await page.documents.provide(synapse, doc);
    await provider.synced();
    link.cut();
    doc.getMap("m").set("a", 1);
    await provider.saved();
    expect(await owner.documents.get(synapse, "doc", "$.m.a")).toBe(1);
  });

  test("ends a call on a signal and on revocation, with the same codes as in Node.js", async () => {
    const { page, owner, node, config } = await stage();
    const [wire, stop] = [await createWire(page), new AbortController()];
    const reading = all(await page.wires.subscribe(wire, { signal: stop.signal }));
    stop.abort();
    await refused(reading, "Cancelled");
    await expect.poll(() => node.openCalls).toBe(0);
    await refused(page.resources.get("@nothing"), "NotFound", "@nothing");
    const ending = refused(all(await page.wires.subscribe(wire)), "Unauthenticated");
    await Promise.all([ending, setSession(owner, config, "REVOKED")]);
  });
});

test("finds a node by its HTTP port, and waits for approval unless it is invited", async () => {
  const node = await newNode();
  const volt = await discover(node.volt.http_address);
  expect((await join({ client_name: "page", volt }, { WebSocket })).approved).toBe(false);
  const exchangeToken = await invitationTo(node);
  expect((await join({ client_name: "page", volt }, { exchangeToken, WebSocket })).approved).toBe(true);
});

test("refuses a node that does not hold the key", async () => {
  const [node, other] = [await newNode(), await newNode()];
  const misled = clientOn({ ...node.owner, volt: { ...node.volt, http_address: other.volt.http_address } });
  await refused(misled.resources.get("/"), "PermissionDenied", "does not hold the key");
  expect(() => clientOn({ ...node.owner, volt: { ...other.volt, id: node.volt.id } })).toThrow("does not belong");
});

test("a page reaches one node through a closed relay with that node's pass, until the pass is withdrawn", async () => {
  const relay = await newNode({ relay: "closed", name: "hub" });
  const [node, other] = [
    await attachedNode([await invitationTo(relay)]),
    await attachedNode([await invitationTo(relay)]),
  ];
  const { stdout, stderr } = await ownerOf(node).run(["relay", "pass", relay.volt.id]);
  const volt = JSON.parse(stdout);
  const joinAt = (changes) => join({ client_name: "page", volt: { ...volt, ...changes } }, { code, WebSocket });
  const page = clientOn((await joinAt({})).config);
  expect(String(await contentOf(page, await createFile(page, "a", "text")))).toBe("text");
  await refused(joinAt({ relay: { http_address: volt.relay.http_address } }), "Unauthenticated");
  await refused(joinAt({ id: other.volt.id, public_key: other.volt.public_key }), "PermissionDenied", "another node");
  await refused(
    joinAt({ relay: { ...volt.relay, onward_pass: volt.relay.pass } }),
    "PermissionDenied",
    "takes a session",
  );
  await ownerOf(node).fails(["relay", "pass", relay.volt.id, "--withdraw", "page-1"], "all of a pass's id");
  await ownerOf(node).ok(["relay", "pass", relay.volt.id, "--withdraw", /page-\S+/.exec(stderr)[0]]);
  await refused(page.resources.get("a"), "PermissionDenied", "withdrawn");
});

describe("a relay that tampers is noticed", () => {
  const flipped = (frame) => ({ ...frame, payload: frame.payload.map((byte, at) => (at === 40 ? byte ^ 1 : byte)) });
  const faults = {
    flips: (frame) => [flipped(frame)],
    replays: (frame) => [frame, frame],
    drops: () => [],
    "cuts off": ({ id }, from) => [
      { id, notes: from === "node" ? { error: "no such thing", code: 5 } : { client_end: true } },
    ],
  };

  /** It passes on all but the third encrypted frame of a call from one side, once `state.isOn`. */
  async function tampering(volt, side, fault) {
    const [server, state] = [new WebSocketServer({ host: "127.0.0.1", port: 0 }), { isOn: false, struck: 0 }];
    onTestFinished(() => server.close());
    server.on("connection", (page) => {
      const node = new WebSocket(`${volt.http_address.replace("http", "ws")}/api`).on("error", () => {});
      const [opened, counts] = [once(node, "open"), new Map()];
      const pass = (from, to) => async (bytes) => {
        await opened;
        const frame = decodeFrame(bytes, from);
        if (from === side && frame.payload?.length) counts.set(frame.id, (counts.get(frame.id) ?? 0) + 1);
        if (!state.isOn || from !== side || !frame.payload?.length || counts.get(frame.id) !== 3) return to.send(bytes);
        state.struck++;
        for (const each of fault(frame, from)) to.send(encodeFrame(each));
      };
      page.on("message", pass("caller", node)).on("close", () => node.close());
      node.on("message", pass("node", page));
    });
    await once(server, "listening");
    return Object.assign(state, { volt: { ...volt, http_address: `http://127.0.0.1:${server.address().port}` } });
  }

  test.for(
    Object.keys(faults).flatMap((name) => [
      [name, "node"],
      [name, "caller"],
    ]),
  )("when it %s a frame of the %s", async ([name, side]) => {
    const node = await newNode();
    const relay = await tampering(node.volt, side, faults[name]);
    const [page, content] = [clientOn({ ...node.owner, volt: relay.volt }), randomBytes(4 * MiB)];
    const file = await createFile(page, "file", content);
    relay.isOn = true;
    // Neither call has a hash of its own.
    const api = page.service(FileAPI);
    async function upload() {
      const stream = await api.uploadFile();
      stream.post({ payload: { case: "start", value: { resourceId: file } } });
      for (let count = 0; count < 4; count++) stream.post({ payload: { case: "block", value: randomBytes(100) } });
      stream.end();
      await drain(stream);
    }
    const isCut = name === "cuts off" && side === "node";
    const work = side === "node" ? all(api.downloadFile({ resourceId: file })) : upload();
    await refused(
      work,
      isCut ? "Unavailable" : "DataLoss",
      isCut ? "the tunnel broke" : "altered, repeated or left out",
    );
    relay.isOn = false;
    expect([relay.struck, (await contentOf(page, file)).equals(content)]).toEqual([1, true]);
  });
});
