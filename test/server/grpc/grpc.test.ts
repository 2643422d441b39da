// The gRPC port, as bare HTTP/2 sees it.
import { once } from "node:events";
import { connect } from "node:http2";
import { deflateSync, gzipSync } from "node:zlib";
import { expect, onTestFinished, test, vi } from "vitest";
import { defaultLimits } from "../../../src/base/limits.js";
import { VoltAPI } from "../../../src/client/index.js";
import { Authenticator } from "../../../src/core/auth/identity/authenticator.js";
import { refused } from "../../support/calls.js";
import { tokenOf } from "../../support/http.js";
import { clientFor, newNode, reach } from "../../support/nodes.js";
import { rawClient } from "../../support/raw.js";

async function http2To({ volt }, options) {
  const session = connect(`https://${volt.address}`, { ca: volt.ca_pem, ...options });
  onTestFinished(() => session.destroy());
  const [settings] = await once(session, "remoteSettings");
  const request = (method, headers) =>
    session.request({
      ":method": "POST",
      ":path": `/tdx.volt_api.volt.v1.VoltAPI/${method}`,
      "content-type": "application/grpc",
      te: "trailers",
      ...headers,
    });
  return { session, settings, request };
}

test("a client certificate is optional, and is read when it is there", async () => {
  const node = await newNode();
  expect((await rawClient(node.volt).service(VoltAPI).checkCompatibility({})).version.versionMinor).toBe(20);
  await refused(rawClient(node.volt).service(VoltAPI).getParameters({}), "Unauthenticated");
  await rawClient(node.volt, node.owner.credential).service(VoltAPI).getParameters({});
});

test("the flow-control windows are wide once a session has called, and only TLS 1.3 is spoken", async () => {
  const node = await newNode();
  const { session, settings, request } = await http2To(node);
  expect(settings.initialWindowSize).toBe(65_535);
  const call = request("CheckCompatibility", { "volt-token": tokenOf(clientFor(node.owner)) });
  await once(call.end(Buffer.alloc(5)).resume(), "trailers");
  expect(session.remoteSettings.initialWindowSize).toBe(defaultLimits.streamWindowBytes);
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

/** The status of a call that sends these bytes, and how many it got back. */
async function outcomeOf(stream, ...pieces) {
  let [status, bytes] = [undefined, 0];
  const note = (headers) => {
    status = headers["grpc-status"] ?? headers[":status"];
  };
  stream.on("response", note).on("trailers", note);
  for (const piece of pieces) await new Promise((resolve) => stream.write(piece, resolve));
  for await (const { length } of stream.end()) bytes += length;
  return [Number(status), bytes > 0];
}

function frameOf(message, isCompressed = 0) {
  const frame = Buffer.concat([Buffer.of(isCompressed, 0, 0, 0, 0), message]);
  frame.writeUInt32BE(message.length, 1);
  return frame;
}

test("a request may be compressed, or come byte by byte, and one that is broken fails alone", async () => {
  const { request } = await http2To(await newNode());
  const [empty, bomb] = [Buffer.alloc(0), gzipSync(Buffer.alloc(defaultLimits.maxAnonymousRequestBytes + 1))];
  const cases = [
    [{ "grpc-encoding": "gzip" }, [frameOf(gzipSync(empty), 1)], [0, true]],
    [{ "grpc-encoding": "deflate" }, [frameOf(deflateSync(empty), 1)], [0, true]],
    [{ "grpc-encoding": "gzip" }, [frameOf(bomb, 1)], [8, false]],
    [{ "grpc-encoding": "gzip" }, [frameOf(Buffer.from("junk"), 1)], [13, false]],
    [{ "grpc-encoding": "zstd" }, [frameOf(empty, 1)], [12, false]],
    [{}, [frameOf(Buffer.alloc(9)).subarray(0, 8)], [13, false]],
    [{ "grpc-timeout": "soon" }, [], [13, false]],
    [{ "content-type": "text/plain" }, [], [415, false]],
    [{ "grpc-timeout": "99999999H" }, [...frameOf(Buffer.of(0x78, 1))].map((byte) => Buffer.of(byte)), [0, true]],
  ];
  for (const [headers, pieces, outcome] of cases)
    expect(await outcomeOf(request("CheckCompatibility", headers), ...pieces), JSON.stringify(headers)).toEqual(
      outcome,
    );
});

test("the node ends a call at its deadline, though the caller does nothing", async () => {
  const node = await newNode();
  const [headers] = await once(
    (await http2To(node)).request("CheckCompatibility", { "grpc-timeout": "20m" }),
    "response",
  );
  expect(headers["grpc-status"]).toBe("4");
  await expect.poll(() => node.openCalls).toBe(0);
});

test("a header that grpc-js would refuse is printed nowhere, and an unknown method gets the node's own answer", async () => {
  const printed = vi.spyOn(console, "error");
  onTestFinished(() => printed.mockRestore());
  const { request } = await http2To(await newNode());
  expect(await outcomeOf(request("CheckCompatibility", { note: "s\u00e9cret" }), frameOf(Buffer.of()))).toEqual([
    0,
    true,
  ]);
  const [headers] = await once(request("Missing").end(), "response");
  expect(decodeURIComponent(headers["grpc-message"])).toContain("this node has no method");
  expect(printed).not.toHaveBeenCalled();
});
