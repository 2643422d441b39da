// The bundle for browsers, run here with the `ws` package. test/interop/ runs it in Chromium.
import { randomBytes } from "node:crypto";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { WebSocket } from "ws";
import * as Y from "yjs";
import { discover, join, VoltClient } from "../../../dist/client/browser/index.js";
import {
  all,
  contentOf,
  createFile,
  createSynapse,
  createWire,
  MiB,
  refused,
  setSession,
} from "../../support/calls.js";
import { forwarder } from "../../support/forwarder.js";
import { code, newNode, reach, ways } from "../../support/nodes.js";
import { invitationTo } from "../../support/relays.js";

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
