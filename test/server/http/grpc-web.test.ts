import { once } from "node:events";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { FileAPI } from "../../../src/client/index.js";
import { Health } from "../../../src/gen/grpc/health/v1/health_pb.js";
import { fromBase64 } from "../../../src/server/http/pages/grpc-web-text.js";
import { all, contentOf, createFile, MiB, refused } from "../../support/calls.js";
import { ask, startRequest } from "../../support/http.js";
import { reach } from "../../support/nodes.js";
import { seed } from "../../support/seeds.js";

const textType = "application/grpc-web-text";
const decoded = (text) => Buffer.concat(text.match(/.{4}/g).map((group) => Buffer.from(group, "base64")));

function frameOf({ input }, fields) {
  const message = toBinary(input, create(input, fields));
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

function parse({ output }, bytes) {
  const messages = [];
  let rest = bytes;
  for (; rest[0] === 0; rest = rest.subarray(5 + rest.readUInt32BE(1)))
    messages.push(fromBinary(output, rest.subarray(5, 5 + rest.readUInt32BE(1))));
  return { messages, trailers: String(rest.subarray(5)) };
}

describe("gRPC-Web as text", () => {
  async function stage() {
    const { node, owner, volt } = await reach("direct");
    const call = (method, body, headers) =>
      ask(volt.http_address, `/${method.parent.typeName}/${method.name}`, {
        as: owner,
        body,
        headers: { "content-type": textType, ...headers },
      });
    return { node, owner, base: volt.http_address, call };
  }

  test("carries calls and streams", async () => {
    const { owner, call } = await stage();
    const { setFileContent, downloadFile } = FileAPI.method;
    const resourceId = await createFile(owner, "a", "");
    const content = Buffer.alloc(MiB + 1, "\xff\xfe?", "latin1");
    const saved = await call(setFileContent, frameOf(setFileContent, { resourceId, content }).toString("base64"));
    expect([saved.status, saved.headers["content-type"]]).toEqual([200, `${textType}+proto`]);
    expect((await contentOf(owner, resourceId)).equals(content)).toBe(true);

    const asking = frameOf(downloadFile, { resourceId });
    for (const [body, headers] of [
      [asking.toString("base64"), { "content-type": `${textType}+proto` }],
      [asking, { "content-type": "application/grpc-web+proto", accept: textType }],
    ]) {
      const { messages, trailers } = parse(downloadFile, decoded((await call(downloadFile, body, headers)).text));
      const blocks = messages.flatMap(({ payload }) => (payload.case === "block" ? [payload.value] : []));
      expect([Buffer.concat(blocks).equals(content), trailers]).toEqual([true, "grpc-status: 0\r\n"]);
    }
  });

  test("sends each message at once, and ends a stream when its caller leaves", async () => {
    const { node, base } = await stage();
    const options = { method: "POST", headers: { "content-type": textType } };
    const request = startRequest(base, `/${Health.typeName}/Watch`, options).end("AAAAAAA=");
    const [response] = await once(request, "response");
    const first = decoded(String(await once(response, "data")));
    expect(parse(Health.method.watch, first).messages).toMatchObject([{ status: 1 }]);
    request.destroy();
    await expect.poll(() => node.openCalls).toBe(0);
  });

  test("refuses what is not base64, and says so", async () => {
    const { call } = await stage();
    for (const body of ["AAAA*AAA=", "AAAAAAA=A", "=AAAAAAA"]) {
      const { trailers } = parse(Health.method.check, decoded((await call(Health.method.check, body)).text));
      expect(trailers, body).toMatch(/base64.*grpc-status: 3\r/s);
    }
  });

  test(`is decoded wherever it is padded or split (seed ${seed})`, async () => {
    const property = fc.asyncProperty(
      fc.array(fc.uint8Array()),
      fc.integer({ min: 1, max: 9 }),
      async (parts, size) => {
        const text = parts.map((part) => Buffer.from(part).toString("base64")).join("");
        const pieces = (text.match(new RegExp(`.{1,${size}}`, "g")) ?? []).map((piece) => Buffer.from(piece));
        expect(Buffer.concat(await all(fromBase64(pieces)))).toEqual(Buffer.concat(parts));
      },
    );
    await fc.assert(property, { seed });
  });
});

test.each(["application/grpc-web", "application/grpc-web+proto", textType])(
  "an unknown method gets a grpc-status, as %s",
  async (type) => {
    const { volt } = await reach("direct");
    for (const path of [`/${Health.typeName}/Nothing`, "/other.Service/Method"]) {
      const { status, headers } = await ask(volt.http_address, path, { body: "", headers: { "content-type": type } });
      expect([status, headers["content-type"], headers["grpc-status"]]).toEqual([200, type, "12"]);
      expect(decodeURIComponent(headers["grpc-message"])).toBe(`this node has no method "${path}"`);
    }
  },
);

test.each([
  ["Connect", createConnectTransport],
  ["gRPC-Web", createGrpcWebTransport],
])("a %s client gets the code and the cause of a refusal that comes before the call", async (_name, transportOf) => {
  const { volt } = await reach("direct");
  const transport = transportOf({ baseUrl: volt.http_address, httpVersion: "1.1" });
  for (const typeName of ["grpc.health.v9.Health", "other.Health"]) {
    const methods = Health.methods.map((method) => ({ ...method, parent: { ...Health, typeName } }));
    const unknown = createClient({ ...Health, typeName, methods }, transport);
    await refused(unknown.check({}), "Unimplemented", "has no method");
    await refused(all(unknown.watch({})), "Unimplemented", "has no method");
  }
  const health = createClient(Health, transport);
  const fromAfar = { headers: { "x-forwarded-for": "203.0.113.9", "volt-token": "a" } };
  await refused(health.check({}, fromAfar), "PermissionDenied", "over plain HTTP");
  await refused(all(health.watch({}, fromAfar)), "PermissionDenied", "over plain HTTP");
  await refused(health.check({ service: "x".repeat(20 * MiB) }), "ResourceExhausted");
  await refused(all(health.watch({ service: "x".repeat(20 * MiB) })), "ResourceExhausted");
});
