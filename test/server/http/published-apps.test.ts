import { once } from "node:events";
import { connect } from "node:net";
import { describe, expect, test } from "vitest";
import { MiB } from "../../support/calls.js";
import { startRequest, webServer } from "../../support/http.js";
import { ways } from "../../support/nodes.js";
import { head, host, publisher, rawApp, utf8, visit } from "../../support/published-apps.js";

const get = (path = "/", fields = [], name = host) => head(`GET ${path} HTTP/1.1`, [["Host", name], ...fields]);
const ok = (fields, body = "ok") => head("HTTP/1.1 200 OK", [["Content-Length", body.length], ...fields]) + body;
const webSocket = [
  ["Connection", "Upgrade"],
  ["Upgrade", "websocket"],
];

async function stage(way, place) {
  const front = await publisher(way);
  const app = await rawApp();
  await front.publish(app.hostAndPort, place);
  function exchange(answer, request = get()) {
    app.answer = answer;
    return visit(front.port, request);
  }
  return { ...front, app, exchange };
}

describe.each(ways)("a published app, %s", (way) => {
  test("a file name in raw UTF-8 arrives as it was sent", async () => {
    const { exchange } = await stage(way);
    const field = ["Content-Disposition", utf8('attachment; filename="报告.pdf"')];
    expect(await exchange(ok([field]))).toMatchObject({ status: 200, fields: expect.arrayContaining([field]) });
  });

  test("large cookies go out and come back, up to a limit that the refusal names", async () => {
    const { app, exchange } = await stage(way);
    const cookies = (count) => Array.from({ length: count }, (_, index) => `c${index}=${"x".repeat(3900)}`);
    const setting = (count) => ok(cookies(count).map((cookie) => ["Set-Cookie", cookie]));
    expect((await exchange(setting(5))).headers["set-cookie"]).toEqual(cookies(5));
    const field = ["Cookie", cookies(5).join("; ")];
    expect((await exchange(ok([]), get("/", [field]))).status).toBe(200);
    expect(app.seen.fields).toContainEqual(field);
    expect(await exchange(setting(17))).toMatchObject({ status: 502, body: expect.stringContaining("64 KiB") });
  });

  test("thousands of short headers all arrive, both ways", async () => {
    const { app, exchange } = await stage(way);
    const many = Array.from({ length: 2500 }, (_, index) => ["X-N", String(index)]);
    const { fields } = await exchange(ok(many), get("/", many));
    for (const got of [fields, app.seen.fields]) expect(got.filter(([name]) => name === "X-N")).toEqual(many);
  });

  test("its refusal of a WebSocket arrives", async () => {
    const { exchange } = await stage(way);
    const body = "sign in ".repeat(100_000);
    const answer = head("HTTP/1.1 401 Who Are You", [["WWW-Authenticate", "Basic"]]) + body;
    const refusal = await exchange(answer, get("/", webSocket));
    expect(refusal).toMatchObject({ status: 401, reason: "Who Are You", headers: { "www-authenticate": "Basic" } });
    expect(refusal.body === body).toBe(true);
  });

  test("it decides whether a visitor who asks first may upload", async () => {
    const { base, publish } = await publisher(way);
    const app = await webServer();
    app.on("checkContinue", (request, response) => {
      if (request.url === "/no") return response.writeHead(413).end();
      response.writeContinue();
      request.pipe(response);
    });
    await publish(app.hostAndPort);
    async function upload(path) {
      const request = startRequest(base, path, { method: "PUT", headers: { host, expect: "100-continue" } });
      let invitations = 0;
      request.on("continue", () => request.end(`invited ${++invitations}`));
      const [response] = await once(request, "response");
      return [response.statusCode, invitations, (await response.toArray()).join("")];
    }
    expect(await upload("/no")).toEqual([413, 0, ""]);
    expect(await upload("/yes")).toEqual([200, 1, "invited 1"]);
  });

  test("an answer that is cut off never passes for a whole one", async () => {
    const { exchange } = await stage(way);
    const chunked = `${head("HTTP/1.1 200 OK", [["Transfer-Encoding", "chunked"]])}2\r\nab\r\n`;
    for (const answer of [ok([], "abcd").slice(0, -2), chunked])
      for (const request of [get(), get("/", webSocket)])
        await expect(exchange(answer, request), request).rejects.toThrow();
  });

  test("a visitor on HTTP/1.0, which has no chunks, is reset when an answer is cut off", async () => {
    const { port, publish } = await publisher(way);
    const app = await webServer((_, response) => response.flushHeaders());
    await publish(app.hostAndPort);
    const socket = connect(port, "127.0.0.1");
    socket.write(get().replace("1.1", "1.0"));
    await once(socket, "data");
    app.closeAllConnections();
    await expect(once(socket, "end")).rejects.toThrow("ECONNRESET");
  });
});

test("under a path, the addresses in an app's headers stay under that path", async () => {
  const { exchange, app, base, frontApi } = await stage("direct", { pathPrefix: "/shop" });
  const own = new URL(base).host;
  const through = async (name, value, path = "/shop/", site = own) =>
    (await exchange(ok([[name, value]]), get(path, [], site))).headers[name.toLowerCase()];
  for (const [sent, wanted = sent] of [
    ["/login", "/shop/login"],
    ["/", "/shop/"],
    ["/shopping?next=/a#b", "/shop/shopping?next=/a#b"],
    [`${base}/login`, `${base}/shop/login`],
    [`${base}?a`, `${base}/shop/?a`],
    [`//${own}/login`, `//${own}/shop/login`],
    // From an app that heeds X-Forwarded-Prefix.
    ["/shop/login"],
    ["login"],
    ["?page=2"],
    ["//other.example/login"],
    [`https://other.example/?back=${base}/a`],
  ])
    expect(await through("Location", sent), sent).toBe(wanted);
  expect(await through("Content-Location", "/a.json")).toBe("/shop/a.json");
  expect(await through("Link", '</a?p=2>; rel=next; title="</b>", </c>; rel=last')).toBe(
    '</shop/a?p=2>; rel=next; title="</b>", </shop/c>; rel=last',
  );

  const forwarder = { create: true, resource: {}, domain: host, host: "127.0.0.1", port: app.port };
  await frontApi.saveHttpForwarder({ ...forwarder, path: "/cut" });
  await frontApi.saveHttpForwarder({ ...forwarder, path: "/kept", keepPath: true });
  expect(await through("Location", `${app.url}/login`, "/cut/", host)).toBe(`http://${host}/cut/login`);
  expect(await through("Refresh", "3; url=/done", "/cut/", host)).toBe("3; url=/cut/done");
  expect(await through("Set-Cookie", "a=/b; Path=/admin", "/cut/", host)).toEqual(["a=/b; Path=/cut/admin"]);
  expect(await through("Set-Cookie", "__Host-a=b; Path=/", "/cut/", host)).toEqual(["__Host-a=b; Path=/"]);
  expect(await through("Location", "/login", "/kept/", host)).toBe("/login");
});

test("under a path, neither an interim answer nor a trailer carries what a header may not", async () => {
  const { exchange, base } = await stage("direct", { pathPrefix: "/shop" });
  const fields = [
    ["Set-Cookie", "a=b"],
    ["X-A", "b"],
  ];
  const final = head("HTTP/1.1 200 OK", [["Transfer-Encoding", "chunked"]]) + head("0", fields);
  const answer = await exchange(
    head("HTTP/1.1 103 Early Hints", fields) + final,
    get("/shop/", [], new URL(base).host),
  );
  expect(answer).toMatchObject({ interim: [[103, [["X-A", "b"]]]], trailers: [["X-A", "b"]] });
});

test("an answer that browsers take, though it bends the rules, arrives", async () => {
  const { exchange } = await stage("direct");
  for (const answer of [
    "HTTP/1.0 200 OK\nX-A: b c\n\nok",
    "HTTP/1.1 200\r\nX-A: b\r\n c\r\n\r\nok",
    "HTTP/1.1 200 OK\r\nX-A: b c\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
    `${ok([["X-A", "b c"]])}\r\nand more`,
  ])
    expect(await exchange(answer), answer).toMatchObject({ status: 200, headers: { "x-a": "b c" }, body: "ok" });
});

test("what is not HTTP gets a 502 that says so", async () => {
  const { exchange } = await stage("direct");
  const hints = head("HTTP/1.1 103 Early Hints", [["X-A", "\u0001"]]);
  for (const answer of ["", "SSH-2.0\r\n", ok([["X-A", "\u0001"]]), head("HTTP/1.1 099 Low"), hints + ok([])])
    expect(await exchange(answer), answer).toMatchObject({
      status: 502,
      reason: "Bad Gateway",
      body: expect.stringContaining("no proper answer"),
    });
});

test("a request with a body that offers another protocol is served without it", async () => {
  const { exchange, app } = await stage("direct");
  const request = `${head("POST / HTTP/1.1", [["Host", host], ["Content-Length", 2], ...webSocket])}ab`;
  expect((await exchange(ok([]), request)).body).toBe("ok");
  expect(app.seen.fields).toContainEqual(["Content-Length", "2"]);
});

test("a visitor who sends all before it reads gets the node's own refusal", async () => {
  const { port } = await publisher("direct");
  const socket = connect({ port, host: "127.0.0.1", allowHalfOpen: true }).pause();
  socket.write(`PUT /files/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${20 * MiB}\r\n\r\n`);
  await once(socket.end(Buffer.alloc(20 * MiB)), "finish");
  expect((await socket.toArray()).join("")).toMatch(/^HTTP\/1.1 401 /);
});
