// RFC 9110: content codings (8.4), conditional requests (13) and ranges (14), on each way to a file.
import { utimesSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { VoltAPI, WebAPI } from "../../../src/client/index.js";
import { contentOf, createFile } from "../../support/calls.js";
import { folderWith, link } from "../../support/files.js";
import { ask } from "../../support/http.js";
import { reach } from "../../support/nodes.js";

const digits = "0123456789";
const earlier = "Sun, 06 Nov 1994 08:49:36 GMT";
const modified = "Sun, 06 Nov 1994 08:49:37 GMT";

async function stage(way) {
  const { owner, volt } = await reach("direct");
  const path = folderWith({ digits, empty: "", ahead: "", "folder/a": "" });
  utimesSync(join(path, "digits"), 0, new Date(Date.parse(modified) + 500));
  utimesSync(join(path, "ahead"), 0, new Date("2200-01-01"));
  const base = volt.http_address;
  if (way === "a static site") {
    const server = { path, enabled: true, cacheTimeout: 60, dynamicIndexEnabled: true };
    const { port } = await owner
      .service(VoltAPI)
      .saveHttpFileServer({ ...server, create: true, resource: { name: "s" } });
    return (name, headers, method) => ask(`http://127.0.0.1:${port}`, `/${name}`, { headers, method });
  }
  const resourceId = await link(owner, path);
  if (way === "a file page")
    return (name, headers, method) => ask(base, `/files/${resourceId}/${name}`, { as: owner, headers, method });
  return async (name, headers, method) => {
    const made = await owner.service(WebAPI).createLink({ resourceId, filePath: name.replace(/\/$/, "") });
    return ask(base, made.path, { headers, method });
  };
}

describe.each(["a file page", "a link", "a static site"])("%s", (way) => {
  test("gives the range that was asked for", async () => {
    const get = await stage(way);
    for (const [range, ...wanted] of [
      ["bytes=-500", 206, "bytes 0-9/10", digits],
      ["bytes=-99999999999999999999999", 206, "bytes 0-9/10", digits],
      ["bytes=8-500", 206, "bytes 8-9/10", "89"],
      ["Bytes=1-2", 206, "bytes 1-2/10", "12"],
      ["bytes=, 1-2 ,", 206, "bytes 1-2/10", "12"],
      ["bytes=1-2,3-4,50-", 206, "bytes 1-4/10", "1234"],
      ["bytes=0-0,-500", 206, "bytes 0-9/10", digits],
      ["bytes=0-0,5-5", 200, undefined, digits],
      ["lines=1-2", 200, undefined, digits],
      ["bytes=a-b", 200, undefined, digits],
      ["bytes=10-", 416, "bytes */10", ""],
      ["bytes=-0", 416, "bytes */10", ""],
    ]) {
      const { status, headers, text } = await get("digits", { range });
      expect.soft([status, headers["content-range"], text], range).toEqual(wanted);
    }
    expect.soft((await get("empty", { range: "bytes=-5" })).status).toBe(200);
    expect.soft((await get("empty", { range: "bytes=0-" })).status).toBe(416);
    const { status, headers } = await get("digits", { range: "bytes=1-2" }, "HEAD");
    expect.soft([status, headers["content-length"]], "HEAD").toEqual([200, "10"]);
  });

  test("judges each condition, in the order that the standard gives", async () => {
    const get = await stage(way);
    const { etag } = (await get("digits")).headers;
    for (const [headers, status] of [
      [{ "if-match": `"a", ${etag}` }, 200],
      [{ "if-match": "*" }, 200],
      [{ "if-match": `W/${etag}` }, 412],
      [{ "if-match": '"a,*,b"' }, 412],
      [{ "if-match": "" }, 412],
      [{ "if-none-match": `W/${etag}` }, 304],
      [{ "if-none-match": '"a,*,b"' }, 200],
      [{ "if-unmodified-since": modified }, 200],
      [{ "if-unmodified-since": earlier }, 412],
      [{ "if-unmodified-since": earlier, range: "bytes=5-" }, 412],
      [{ "if-unmodified-since": "Sunday, 06-Nov-94 08:49:36 GMT" }, 412],
      [{ "if-unmodified-since": "Sun Nov  6 08:49:36 1994" }, 412],
      [{ "if-unmodified-since": "1990" }, 200],
      [{ "if-unmodified-since": earlier, "if-match": etag }, 200],
      [{ "if-modified-since": modified }, 304],
      [{ "if-modified-since": earlier }, 200],
      [{ "if-modified-since": modified, "if-none-match": '"a"' }, 200],
      [{ "if-match": '"a"', "if-none-match": etag }, 412],
      [{ "if-none-match": etag, range: "bytes=50-" }, 304],
      [{ "if-range": `W/${etag}`, range: "bytes=5-" }, 200],
      [{ "if-range": modified, range: "bytes=5-" }, 200],
    ])
      expect.soft((await get("digits", headers)).status, JSON.stringify(headers)).toBe(status);
    // A folder, which has no validator.
    expect.soft((await get("folder/", { "if-match": '"a"' })).status).toBe(412);
    expect.soft((await get("folder/", { "if-none-match": "*" })).status).toBe(304);
    expect.soft((await get("folder/", { "if-match": "*", "if-modified-since": modified })).status).toBe(200);
    expect.soft(Date.parse((await get("ahead")).headers["last-modified"])).toBeLessThanOrEqual(Date.now());
  });
});

test("a cache may keep a static site's file, and not a refusal of it", async () => {
  const get = await stage("a static site");
  const caching = async (headers) => (await get("digits", headers)).headers["cache-control"];
  expect(await caching({ "if-none-match": "*" })).toBe("public, max-age=60");
  expect([await caching({ range: "bytes=50-" }), await caching({ "if-match": '"a"' })]).toEqual([undefined, undefined]);
});

test("a static site's redirect to a folder keeps the query", async () => {
  const get = await stage("a static site");
  expect((await get("folder?a=b?c")).headers.location).toBe("./folder/?a=b?c");
});

test("the console judges conditions, and ignores a range", async () => {
  const { volt } = await reach("direct");
  const statusOf = async (headers) => (await ask(volt.http_address, "/console/", { headers })).status;
  expect(await statusOf({ "if-match": '"a"' })).toBe(412);
  expect(await statusOf({ "if-none-match": "*" })).toBe(304);
  expect(await statusOf({ range: "bytes=1-2" })).toBe(200);
});

test("a PUT whose body is not the whole file as it is, or that has a condition, stores nothing", async () => {
  const { owner, volt } = await reach("direct");
  const id = await createFile(owner, "a", "old");
  const put = (headers, body) => ask(volt.http_address, `/files/${id}`, { as: owner, method: "PUT", headers, body });
  expect.soft(await put({ "content-encoding": "gzip" }, gzipSync("new"))).toMatchObject({
    status: 415,
    headers: { "accept-encoding": "identity" },
    text: expect.stringContaining("Content-Encoding"),
  });
  for (const [headers, status] of [
    [{ "content-encoding": "identity, br" }, 415],
    [{ "transfer-encoding": "gzip, chunked" }, 501],
    [{ "content-range": "bytes 0-2/10" }, 400],
    [{ "if-match": "" }, 501],
    [{ "if-none-match": "*" }, 501],
  ])
    expect.soft((await put(headers, gzipSync("new"))).status, JSON.stringify(headers)).toBe(status);
  expect(String(await contentOf(owner, id))).toBe("old");
  await put({ "content-encoding": "Identity", "transfer-encoding": "chunked" }, "new");
  expect(String(await contentOf(owner, id))).toBe("new");
});

test("a file that grows gets a new ETag each time", async () => {
  const { owner, volt } = await reach("direct");
  const id = await createFile(owner, "log", "a");
  const tags = new Set();
  const note = async () => tags.add((await ask(volt.http_address, `/files/${id}`, { as: owner })).headers.etag);
  async function* lines() {
    for (const size of [2, 3]) {
      yield "b";
      await expect.poll(async () => (await contentOf(owner, id)).length).toBe(size);
      await note();
    }
  }
  await note();
  await owner.files.append(id, lines());
  expect(tags.size).toBe(3);
});
