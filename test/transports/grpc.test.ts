// Each of these rests on a private part of grpc-js, and fails if an upgrade moves it.
import { once } from "node:events";
import { connect } from "node:http2";
import { expect, onTestFinished, test, vi } from "vitest";
import { VoltAPI } from "../../src/client/index.js";
import { Authenticator } from "../../src/identity/authenticator.js";
import { defaultLimits } from "../../src/limits.js";
import { refused } from "../support/calls.js";
import { clientFor, newNode, reach } from "../support/nodes.js";
import { rawClient } from "../support/raw.js";

async function http2To({ volt }, options) {
  const session = connect(`https://${volt.address}`, { ca: volt.ca_pem, ...options });
  onTestFinished(() => session.destroy());
  const [settings] = await once(session, "remoteSettings");
  const request = (method) =>
    session.request({
      ":method": "POST",
      ":path": `/tdx.volt_api.volt.v1.VoltAPI/${method}`,
      "content-type": "application/grpc",
      te: "trailers",
    });
  return { session, settings, request };
}

test("a client certificate is optional, and is read when it is there", async () => {
  const node = await newNode();
  expect((await rawClient(node.volt).service(VoltAPI).checkCompatibility({})).version.versionMinor).toBe(20);
  await refused(rawClient(node.volt).service(VoltAPI).getParameters({}), "Unauthenticated");
  await rawClient(node.volt, node.owner.credential).service(VoltAPI).getParameters({});
});

test("the flow-control windows are wide, and only TLS 1.3 is spoken", async () => {
  const node = await newNode();
  const { session, settings, request } = await http2To(node);
  expect(settings.initialWindowSize).toBe(defaultLimits.streamWindowBytes);
  await once(request("CheckCompatibility").end(Buffer.alloc(5)).resume(), "trailers");
  expect(session.state.remoteWindowSize).toBeGreaterThan(defaultLimits.streamWindowBytes);
  await expect(http2To(node, { maxVersion: "TLSv1.2" })).rejects.toThrow();
});

test("a stranger's oversize request is refused from its declared length alone", async () => {
  const stream = (await http2To(await newNode())).request("Authenticate");
  const header = Buffer.alloc(5);
  header.writeUInt32BE(defaultLimits.maxAnonymousRequestBytes + 1, 1);
  stream.write(header);
  const [headers] = await once(stream, "response");
  expect(headers["grpc-status"]).toBe("8");
  expect(decodeURIComponent(headers["grpc-message"])).toContain(String(defaultLimits.maxAnonymousRequestBytes));
});

test("a connection that comes through a TLS tunnel is told from a direct one", async () => {
  const identify = vi.spyOn(Authenticator.prototype, "identify");
  onTestFinished(() => identify.mockRestore());
  const { node, owner } = await reach("relayed");
  for (const [client, expected] of [
    [owner, { relayed: true, address: "" }],
    [clientFor(node.owner), { relayed: false, address: "127.0.0.1" }],
  ]) {
    await client.service(VoltAPI).getParameters({});
    expect(identify.mock.lastCall[0]).toMatchObject(expected);
  }
});
