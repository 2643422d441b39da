import { createPublicKey, randomBytes, verify } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse as parseDisposition } from "content-disposition";
import { expect, onTestFinished, test, vi } from "vitest";
import { Files } from "../../../src/client/files.js";
import { Kind, WebAPI } from "../../../src/client/index.js";
import { contentOf, create, createFile, MiB, refused, setParameters, setSession, share } from "../../support/calls.js";
import { folderWith, link, sha256 } from "../../support/files.js";
import { ask, hostileNames, startRequest } from "../../support/http.js";
import { movableClock, reach, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { run } from "../../support/processes.js";

async function stage(settings) {
  const reached = await reach("direct", settings);
  const base = reached.volt.http_address;
  const get = (path, headers, as = reached.owner) => ask(base, `/files/${path}`, { as, headers });
  const linkTo = async (client, resourceId, more) =>
    (await client.service(WebAPI).createLink({ resourceId, ...more })).path;
  return { ...reached, base, get, linkTo };
}

const newFolder = (client, name, parent) => create(client, name, { parent, kind: [Kind.folder] });

test.each([false, true])(
  "a file comes whole, in ranges, or not at all if unchanged (encrypted: %s)",
  async (secret) => {
    const [{ owner, get }, content] = [await stage(), randomBytes(3 * MiB)];
    await setParameters(owner, { encryptFileStore: secret });
    const id = await createFile(owner, "a.bin", content);
    const { bytes, headers } = await get(id);
    expect([sha256(bytes), headers.etag]).toEqual([sha256(content), `"${sha256(content)}"`]);
    for (const [range, start, end] of [
      ["0-0", 0, 1],
      ["1048570-2097160", 1048570, 2097161],
      ["-5", 3 * MiB - 5, 3 * MiB],
      [`${3 * MiB - 2}-`, 3 * MiB - 2, 3 * MiB],
    ]) {
      const part = await get(id, { range: `bytes=${range}`, "if-range": headers.etag });
      expect([part.status, part.headers["content-range"]]).toEqual([206, `bytes ${start}-${end - 1}/${3 * MiB}`]);
      expect(part.bytes.equals(content.subarray(start, end))).toBe(true);
    }
    expect((await get(id, { range: `bytes=${3 * MiB}-` })).status).toBe(416);
    expect((await get(id, { "if-none-match": `"other", ${headers.etag}` })).status).toBe(304);

    await owner.files.upload(id, Buffer.from("new"));
    expect(await get(id, { range: "bytes=1-", "if-range": headers.etag })).toMatchObject({ status: 200, text: "new" });
    expect((await get(id, { "if-match": headers.etag })).status).toBe(412);
  },
);

test("a file that is replaced just as it is asked for comes in its new version", async () => {
  const { owner, get } = await stage();
  const id = await createFile(owner, "page", "old");
  const { download } = Files.prototype;
  const spy = vi.spyOn(Files.prototype, "download").mockImplementationOnce(async function* (...args) {
    await owner.files.upload(id, "the new one");
    yield* download.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
  expect(await get(id)).toMatchObject({
    status: 200,
    text: "the new one",
    headers: { etag: `"${sha256("the new one")}"` },
  });
});

test("files are read, listed and written by path, under policy", async () => {
  const { owner, guest, base, get } = await stage();
  const [bob, folder] = [await guest(), await newFolder(owner, "notes")];
  const put = (as, body) => ask(base, `/files/${folder}/caf%C3%A9.txt`, { as, method: "PUT", body });
  expect((await put(owner, "one")).json).toEqual({ size: 3, sha256: sha256("one") });
  expect((await get(folder)).json.entries).toMatchObject([{ name: "café.txt", size: 3, folder: false }]);
  expect((await ask(base, `/files/${folder}`)).status).toBe(401);
  expect((await get(`${folder}/caf%C3%A9.txt`, {}, bob)).status).toBe(403);
  await share(owner, folder, bob, "read");
  expect((await get(`${folder}/caf%C3%A9.txt`, {}, bob)).text).toBe("one");
  expect((await put(bob, "two")).status).toBe(403);
  expect((await get(`${folder}/missing`)).status).toBe(404);
});

test("an upload that is cut off changes nothing", async () => {
  const { node, owner, base } = await stage();
  const id = await createFile(owner, "a", "old");
  const request = startRequest(base, `/files/${id}`, { as: owner, method: "PUT" });
  request.write(randomBytes(MiB));
  await expect.poll(() => node.openCalls).toBe(1);
  request.destroy();
  await expect.poll(() => node.openCalls).toBe(0);
  expect(String(await contentOf(owner, id))).toBe("old");
});

test("a download breaks off when the right to it goes", async () => {
  const { node, owner, guest, base } = await stage();
  const [bob, id] = [await guest(), await createFile(owner, "a", Buffer.alloc(48 * MiB))];
  await share(owner, id, bob, "read");
  const [response] = await once(startRequest(base, `/files/${id}`, { as: bob }).end(), "response");
  await setSession(owner, bob, "REVOKED");
  await expect(response.toArray()).rejects.toThrow("aborted");
  await expect.poll(() => node.openCalls).toBe(0);
});

test("a link gives one file or folder, until it expires or its maker may no longer read", async () => {
  const pass = movableClock();
  const { owner, guest, base, linkTo } = await stage();
  const [bob, outer] = [await guest(), folderWith({ "in/a.txt": "a", "secret.txt": "not for them" })];
  symlinkSync("../secret.txt", join(outer, "in/out"));
  const id = await link(owner, outer);
  await refused(linkTo(bob, id), "PermissionDenied");
  await share(owner, id, bob, "read");
  const [brief, lasting] = [
    await linkTo(bob, id, { filePath: "in/a.txt", ttlSeconds: 60 }),
    await linkTo(bob, id, { filePath: "in" }),
  ];
  expect((await ask(base, brief)).text).toBe("a");
  const zip = (await ask(base, lasting)).text;
  expect([zip.includes("in/a.txt"), zip.includes("not for them")]).toEqual([true, false]);
  for (const way of ["../secret.txt", "%2e%2e/secret.txt", "out"])
    expect((await ask(base, `${lasting}/${way}`)).status, way).toBe(403);
  const forged = `${brief.split(".")[0]}.${lasting.split(".")[1]}`;
  expect((await ask(base, forged)).json.message).toContain("not one of this node's");
  expect((await ask(base, brief, { method: "PUT", body: "x" })).status).toBe(405);

  pass(61_000);
  expect((await ask(base, brief)).json.message).toContain("has expired");
  await share(owner, id, bob, "read", { deny: true });
  expect((await ask(base, lasting)).json.message).toContain("may no longer read");
});

test("a name stays text in the headers, and content gets neither script nor origin", async () => {
  const { owner, get } = await stage();
  const folder = await link(owner, folderWith(Object.fromEntries(hostileNames.map((name) => [name, "x"]))));
  for (const name of hostileNames) {
    const { status, headers } = await get(`${folder}/${encodeURIComponent(name)}`);
    expect([status, headers["set-cookie"]]).toEqual([200, undefined]);
    expect(headers["content-disposition"]).toMatch(/^[ -~]+$/);
    expect(parseDisposition(headers["content-disposition"]).parameters).toEqual({
      filename: name.replace(/[\p{Cc}\u202e]/gu, "_"),
    });
  }
  for (const [name, type] of Object.entries({ "a.html": "attachment", "a.svg": "attachment", "a.png": "inline" })) {
    expect((await get(await createFile(owner, name, "<script></script>"))).headers).toMatchObject({
      "content-disposition": expect.stringMatching(`^${type};`),
      "content-security-policy": expect.stringMatching(/^sandbox;/),
      "x-content-type-options": "nosniff",
    });
  }
});

test("a folder comes as a zip of what the caller may read, with hashes that the node has signed", async (context) => {
  const [python, cwd] = [needProgram(context, "python3"), tempDir()];
  const { node, owner, guest, base, get } = await stage();
  const [bob, top, large] = [await guest(), await newFolder(owner, "SHA256SUMS"), randomBytes(3 * MiB)];
  const inner = await newFolder(owner, "inner", top);
  await newFolder(owner, "empty", top);
  await createFile(owner, "large.bin", large, inner);
  for (const [name, text] of [
    ["twin", "same"],
    ["twin", "same"],
    ["c:\\boot", "drive"],
    ["nothing", ""],
  ])
    await createFile(owner, name, text, top);
  await share(owner, top, bob, "read");
  await share(owner, await createFile(owner, "private", "no", top), bob, "read", { deny: true });

  writeFileSync(join(cwd, "a.zip"), (await get(`${top}?zip`, {}, bob)).bytes);
  expect(await run(python, ["-m", "zipfile", "-e", "a.zip", "out"], { cwd })).toMatchObject({ status: 0 });
  const read = (path) => readFileSync(join(cwd, "out", path));
  expect(readdirSync(join(cwd, "out/SHA256SUMS (2)")).sort()).toEqual([
    ...["c__boot", "empty", "inner", "nothing", "twin", "twin (2)"],
  ]);
  expect(read("SHA256SUMS (2)/inner/large.bin").equals(large)).toBe(true);
  const checked = await run("sha256sum", ["--check", "SHA256SUMS"], { cwd: join(cwd, "out") });
  expect([checked.status, checked.stdout.match(/: OK/g).length]).toEqual([0, 5]);
  const { verificationMethod } = (await ask(base, `/did/${node.volt.id}`)).json;
  const key = createPublicKey(verificationMethod.find(({ id }) => id.endsWith("#assertion")).publicKeyPem);
  expect(verify(null, read("SHA256SUMS"), key, read("SHA256SUMS.sig"))).toBe(true);
  await expect.poll(() => node.openCalls).toBe(0);
});

test("a folder with too much in it is refused before any of the zip is sent", async () => {
  const { owner, get } = await stage({ limits: { maxZipEntries: 2 } });
  const id = await link(owner, folderWith({ a: "", b: "", c: "" }));
  expect((await get(`${id}?zip`)).json.message).toContain("maxZipEntries");
});

test("a zip takes thousands of empty folders behind a file", async () => {
  const { owner, get } = await stage();
  const path = folderWith({ a: "a" });
  for (let count = 0; count < 9000; count++) mkdirSync(join(path, `b${count}`));
  const { bytes } = await get(`${await link(owner, path)}?zip`);
  // The count of entries, in the last record.
  expect(bytes.readUInt16LE(bytes.length - 12)).toBe(9004);
});
