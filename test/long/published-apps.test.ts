import { spawn } from "node:child_process";
import { once } from "node:events";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { MiB } from "../support/calls.js";
import { startRequest } from "../support/http.js";
import { ways } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { head, host, publisher, rawApp, utf8, visit } from "../support/published-apps.js";
import { seed } from "../support/seeds.js";

const byte = fc.integer({ min: 0x20, max: 0xff }).filter((code) => code !== 0x7f);
const value = fc.oneof(
  fc.string({ unit: byte.map((code) => String.fromCharCode(code)) }),
  fc.constantFrom(utf8('attachment; filename="报告.pdf"'), "/login", "a\tb", "", "x".repeat(3900)),
);
const name = fc.oneof(
  fc.constantFrom("Content-Disposition", "Content-Type", "Content-Encoding", "ETag", "Location", "Link", "Server"),
  fc.constantFrom("Set-Cookie", "set-cookie", "WWW-Authenticate", "Authorization", "Age", "__proto__", "constructor"),
  fc.stringMatching(/^[Xx]-[A-Za-z0-9_.!~-]{1,4}$/),
);
const fields = (maxLength) => fc.array(fc.tuple(name, value), { maxLength });
const piece = fc.oneof(
  fc.string({ unit: "binary", minLength: 1 }).map(utf8),
  fc.integer({ min: 1, max: 150_000 }).map((length) => "\xe9".repeat(length)),
);
const message = (...framings) => ({
  fields: fields(10),
  framing: fc.constantFrom(...framings),
  isFramingFirst: fc.boolean(),
  pieces: fc.array(piece, { maxLength: 3 }),
  trailers: fields(2),
});
const requests = fc.record({
  ...message("none", "length", "chunked"),
  method: fc.constantFrom("GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "PROPFIND"),
  path: fc.stringMatching(/^\/[a-z/.%?&=;:@+|{}[\]"\\]{0,12}$/),
  version: fc.constantFrom("1.1", "1.1", "1.1", "1.0"),
});
const answers = fc.record({
  ...message("length", "chunked", "gzip, chunked", "close"),
  status: fc.oneof(fc.constantFrom(200, 204, 205, 206, 301, 304, 401, 413, 502), fc.integer({ min: 200, max: 999 })),
  reason: fc.constantFrom("OK", "", "Very  Well", utf8("Déjà vu")),
  interim: fc.array(fc.tuple(fc.constantFrom(102, 103, 199), fields(2)), { maxLength: 2 }),
});

function bytesOf(first, { fields, framing, isFramingFirst, pieces, trailers }, hasBody = true) {
  const isChunked = framing.endsWith("chunked");
  const whole = framing === "none" ? "" : pieces.join("");
  const framed = [];
  if (framing === "length") framed.push(["Content-Length", whole.length]);
  if (isChunked) framed.push(["Transfer-Encoding", framing]);
  if (isChunked && hasBody && trailers.length > 0) framed.push(["Trailer", trailers.map(([name]) => name).join()]);
  const chunks = pieces.map((each) => `${each.length.toString(16)}\r\n${each}\r\n`).join("");
  const body = isChunked ? chunks + head("0", trailers) : whole;
  return head(first, isFramingFirst ? [...framed, ...fields] : [...fields, ...framed]) + (hasBody ? body : "");
}

/** Without what belongs to one connection, and what a proxy adds. Only the order within one name has a meaning. */
function comparable(all) {
  const lower = ([name]) => name.toLowerCase();
  return all
    .map(([name, value]) => [name, /^transfer-encoding$/i.test(name) ? value.replace(/(, )?chunked$/, "") : value])
    .filter((field) => !/^(connection|keep-alive|date|x-forwarded-.*)$/.test(lower(field)))
    .filter((field) => lower(field) !== "transfer-encoding" || field[1] !== "")
    .sort((a, b) => lower(a).localeCompare(lower(b)));
}

describe.each(ways)("%s", (way) => {
  test(`an app's answer is the same through the node as direct (seed ${seed})`, async () => {
    const { port, publish } = await publisher(way);
    const app = await rawApp();
    await publish(app.hostAndPort);
    async function outcomeAt(at, request) {
      const { headers: _, ...answer } = await visit(at, request);
      // A name that a request repeats keeps its first spelling.
      const spelt = (name) => app.seen.fields.find(([other]) => other.toLowerCase() === name.toLowerCase())[0];
      const seen = { ...app.seen, fields: comparable(app.seen.fields.map(([name, value]) => [spelt(name), value])) };
      return { ...answer, fields: comparable(answer.fields), seen };
    }
    const property = fc.asyncProperty(requests, answers, async (request, answer) => {
      // HTTP/1.0 has neither chunks nor interim answers.
      const isOld = request.version === "1.0";
      const fitted = (each, hasChunks) =>
        each.framing.endsWith("chunked") && !hasChunks ? { ...each, framing: "length" } : each;
      const hasBody = request.method !== "HEAD" && ![204, 304].includes(answer.status);
      const interim = isOld ? [] : answer.interim.map(([status, fields]) => head(`HTTP/1.1 ${status} Wait`, fields));
      const statusLine = `HTTP/1.1 ${answer.status} ${answer.reason}`;
      app.answer = interim.join("") + bytesOf(statusLine, fitted(answer, hasBody && !isOld), hasBody);
      const first = `${request.method} ${request.path} HTTP/${request.version}\r\nHost: ${host}`;
      const bytes = bytesOf(first, fitted(request, !isOld));
      expect(await outcomeAt(port, bytes)).toEqual(await outcomeAt(app.port, bytes));
    });
    await fc.assert(property, { seed, numRuns: thorough ? 3000 : 300 });
  });

  test("an app's 413 arrives, though it closes on an upload that is under way", async () => {
    // In a process of its own, so that it closes while the node writes.
    const program = `require("net").createServer((socket) => socket.on("error", () => {}).once("data", () => {
      socket.write("HTTP/1.1 413 Too Large\\r\\nContent-Length: 9\\r\\n\\r\\n");
      socket.write("too large", () => socket.destroy());
    }).setNoDelay()).listen(0, "127.0.0.1", function () { console.log(String(this.address().port)); })`;
    const app = spawn(process.execPath, ["-e", program]);
    onTestFinished(() => void app.kill());
    const { base, publish } = await publisher(way);
    await publish(`127.0.0.1:${Number(String(await once(app.stdout, "data")))}`);
    const upload = Buffer.alloc(20 * MiB);
    const outcomes = [];
    for (let round = 0; round < 20; round++) {
      const headers = { host, connection: round % 2 === 0 ? "close" : "keep-alive" };
      const request = startRequest(base, "/", { method: "POST", headers }).end(upload);
      const [response] = await once(request, "response");
      outcomes.push(`${response.statusCode} ${(await response.toArray()).join("")}`);
    }
    expect(outcomes).toEqual(Array(20).fill("413 too large"));
  });
});
