// Each parser gives back what was written, and on anything else answers or refuses in the way that its callers expect.

import { createPublicKey } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { namesIn } from "../../../src/apis/files/paths.js";
import { decodeSegment, encodeSegment, maxStoredNumber } from "../../../src/apis/wires/log/segment.js";
import { parseBytes, parseLimit, parsePort } from "../../../src/apps/cli/arguments.js";
import { parseDuration, parseMoment, parseSpan, parseTime } from "../../../src/apps/cli/times.js";
import { joinAddress, splitAddress } from "../../../src/base/address.js";
import { Authority } from "../../../src/base/crypto/authority.js";
import { deriveDid } from "../../../src/base/crypto/did.js";
import { generateSigningKey } from "../../../src/base/crypto/keys.js";
import { seal, unseal } from "../../../src/base/crypto/sealed.js";
import { parseToken, signToken } from "../../../src/base/crypto/token.js";
import { VoltError } from "../../../src/base/errors.js";
import { JsonPaths } from "../../../src/base/json/paths.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { checkNetworks, networkOf } from "../../../src/base/networks.js";
import { parseConfig } from "../../../src/client/config.js";
import { codeOf, formatInvitation, relayInvitedTo } from "../../../src/client/invitation.js";
import { decodeText } from "../../../src/client/json-file.js";
import { checkExtra } from "../../../src/core/auth/policy/extra.js";
import { MessageReader } from "../../../src/rpc/grpc-frames.js";
import { decodeFrame, encodeFrame } from "../../../src/rpc/tunnel/socket-frames.js";
import { partsOf } from "../../../src/server/http/server.js";
import { mutated, mutatedText, texts, tried } from "../../support/fuzz.js";
import { seed } from "../../support/seeds.js";

const holds = (...parts) => fc.assert(fc.property(...parts), { seed, numRuns: 1000 });
const bytes = fc.uint8Array({ maxLength: 40 }).map((each) => Buffer.from(each));
const key = generateSigningKey();
const { certPem } = await Authority.open(deriveDid(key), key, undefined);
const volt = { id: deriveDid(key), address: "127.0.0.1:1", ca_pem: certPem };

const inBase64 = (text) => Buffer.from(text).toString("base64url");
const fromBase64 = (text) => String(Buffer.from(text, "base64url"));

describe(`seed ${seed}`, () => {
  test("gRPC messages are the same however the bytes are cut, and none is over the limit", () => {
    const read = (stream, step) => {
      const [messages, problems] = [[], []];
      const reader = new MessageReader(40, (message) => messages.push(message));
      for (let at = 0; at < stream.length && !problems[0]; at += step)
        problems[0] = reader.add(stream.subarray(at, at + step));
      return { messages, problem: problems[0]?.message };
    };
    const framed = (messages) => Buffer.concat(messages.flatMap((each) => [Buffer.of(0, 0, 0, 0, each.length), each]));
    const step = fc.integer({ min: 1, max: 50 });
    holds(fc.array(bytes), step, (messages, size) => void expect(read(framed(messages), size)).toEqual({ messages }));
    holds(mutated(fc.array(bytes).map(framed)), step, (stream, size) => {
      expect(read(stream, size)).toEqual(read(stream, 1e6));
      expect(read(stream, size).messages.filter(({ length }) => length > 40)).toEqual([]);
    });
  });

  test("WebSocket frames", () => {
    const notes = fc.record(
      { s: fc.string(), credit: fc.nat(), abort: fc.boolean(), d: fc.array(fc.string()) },
      { requiredKeys: [] },
    );
    const frames = fc.record({
      id: fc.bigInt(0n, 2n ** 64n - 1n),
      notes,
      iv: fc.uint8Array(),
      payload: fc.uint8Array(),
    });
    holds(frames, (frame) => void expect(decodeFrame(encodeFrame(frame), "caller")).toEqual(frame));
    holds(mutated(frames.map(encodeFrame)), fc.constantFrom("caller", "node"), (frame, from) => {
      const found = tried(() => decodeFrame(frame, from), [RangeError, SyntaxError]);
      expect((found?.payload?.length ?? 0) + (found?.iv?.length ?? 0)).toBeLessThanOrEqual(frame.length);
    });
  });

  test("no changed token keeps its signature with other claims", () => {
    const token = signToken(key, { aud: volt.id, sub: "session" }, 1e12);
    const [{ claims }, [header, body, signature]] = [parseToken(token), token.split(".")];
    const otherBodies = fc
      .oneof(mutatedText(fromBase64(body)), fc.json())
      .map((text) => `${header}.${inBase64(text)}.${signature}`);
    holds(fc.oneof(mutatedText(token), otherBodies), (text) => {
      const parsed = tried(() => parseToken(text));
      if (parsed?.signedBy(createPublicKey(key))) expect(parsed.claims).toEqual(claims);
    });
  });

  test("invitations", () => {
    holds(fc.string({ minLength: 1, unit: "grapheme" }), (code) => codeOf(formatInvitation({ volt, code })) === code);
    const samples = [volt, { ...volt, relay: volt, other_relays: [volt] }].map((each) =>
      formatInvitation({ volt: each, code: "code" }),
    );
    const inside = fc.oneof(mutatedText(...samples.map((text) => fromBase64(text.split(":")[1]))), fc.json());
    holds(
      fc.oneof(
        mutatedText(...samples),
        inside.map((text) => `volt-invite:${inBase64(text)}`),
      ),
      (text) => {
        expect(typeof (tried(() => codeOf(text)) ?? "")).toBe("string");
        expect(splitAddress(tried(() => relayInvitedTo(text))?.address ?? volt.address)).toBeDefined();
      },
    );
  });

  test("no file path or URL leads upwards", () => {
    holds(mutatedText("a/b.txt", "a/../b", "./a//b/", "/a/%2e%2e/b?c=d", "a/\0"), (path) => {
      for (const name of tried(() => namesIn(path, defaultLimits)) ?? []) expect(name).not.toMatch(/^\.{0,2}$|[/\0]/);
      const names = tried(() => partsOf(path))?.names;
      if (names) expect(names).toHaveLength(path.split("?")[0].split("/").length - 1);
    });
    holds(fc.array(fc.string({ unit: "grapheme" }), { minLength: 1 }), (names) => {
      expect(partsOf(`/${names.map(encodeURIComponent).join("/")}`).names).toEqual(names);
    });
  });

  test("JSONPath", () => {
    const paths = new JsonPaths(defaultLimits);
    const samples = [
      "$.a[0]['b']",
      "$..a[?@.b > 1 && match(@.c, '(a+)+[^b]')]",
      "$[1:-1:2, *]",
      `$${"[?@".repeat(900)}${"]".repeat(900)}`,
      `$[?${"(".repeat(2000)}@${")".repeat(2000)}]`,
    ];
    holds(mutatedText(...samples), (path) => void tried(() => paths.compile(path)));
  });

  test("durations, times, sizes and limits are whole, finite and not negative", () => {
    const parsers = [parseDuration, parseBytes, parsePort, parseTime, parseSpan, (text) => parseLimit(text)[1]];
    const samples = [
      "90m",
      "1h30m",
      "1.5 days",
      "99999999999999d",
      "1.5MiB",
      "8191T",
      "52000w",
      "8080",
      "2026-12-01",
      "2030-01-31T09:00+02:00",
      "yesterday 09:00",
      "maxUplinks=3",
      "scrubMs=2d",
    ];
    holds(mutatedText(...samples), (text) => {
      for (const parse of parsers)
        expect(
          Number.isSafeInteger(tried(() => parse(text)) ?? 0) && (tried(() => parse(text)) ?? 0) >= 0,
          parse.name,
        ).toBe(true);
      expect(tried(() => parseMoment(text))?.getTime()).not.toBeNaN();
    });
    holds(
      fc.date({ min: new Date(1e3), max: new Date(4e12), noInvalidDate: true }),
      (date) => +parseMoment(date.toISOString()) === +date,
    );
  });

  test.each([
    ["999999999d", parseSpan, "at most 1,000 years"],
    ["999999999d ago", parseMoment, "at most 1,000 years"],
    ["999999999999T", parseBytes, "under 8192T"],
    ["8192T", parseBytes, "under 8192T"],
    ["2030-02-30T09:00", parseTime, "A time is written like"],
  ])("%s is refused", (text, parse, cause) => expect(() => parse(text)).toThrow(cause));

  test("addresses, networks and a rule's extra", () => {
    holds(fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), fc.integer({ min: 1, max: 65_535 }), (host, port) => {
      expect(splitAddress(joinAddress(host, port))).toEqual({ host, port });
    });
    holds(
      fc.oneof(
        mutatedText("10.0.0.0/8", "2001:db8::/32", "[::1]:80", "::ffff:1.2.3.4", "fe80::1%eth0", "a|b*,c|d"),
        fc.ipV6(),
      ),
      (text) => {
        expect(splitAddress(text)?.port ?? 0).toBeLessThan(65_536);
        expect(networkOf(text)).not.toBe("");
        tried(() => checkNetworks("field", [text]));
        tried(() => checkExtra(text, "volt:resource-read", "field"));
      },
    );
  });

  test("configuration files", () => {
    const config = Buffer.from(
      JSON.stringify({ client_name: "a", volt: { ...volt, relay: volt }, credential: { session_id: "s" } }),
    );
    holds(mutated(fc.constantFrom(config, Buffer.from(`\ufeff${config}`, "utf16le"))), (file) => {
      const text = tried(() => decodeText(file, "file")) ?? "";
      tried(() => parseConfig(JSON.parse(text)), [VoltError, SyntaxError]);
    });
    holds(
      fc.record({ volt: fc.jsonValue(), credential: fc.jsonValue() }),
      (value) => tried(() => parseConfig(value)) === undefined,
    );
  });

  test("a wire's stored run comes back the same, and a changed one claims no byte that it lacks", () => {
    const [number, text] = [fc.integer({ min: 0, max: maxStoredNumber }), fc.string({ unit: "grapheme" })];
    const items = fc.array(fc.record({ payload: bytes, key: text, producedMs: number, sourceSequence: number }));
    const runs = fc.record({
      first: number,
      timeMs: number,
      producer: texts,
      producerName: text,
      via: fc.array(text),
      items,
    });
    holds(runs, (run) => void expect(decodeSegment(encodeSegment(run))).toEqual(run));
    holds(mutated(runs.map(encodeSegment)), (stored) => {
      const run = tried(() => decodeSegment(stored), [VoltError]);
      if (run) expect(decodeSegment(encodeSegment(run))).toEqual(run);
    });
    holds(
      runs.filter((run) => run.items.at(-1)?.payload.length > 0),
      (run) => {
        const cut = encodeSegment({
          ...run,
          items: [{ ...run.items.at(-1), key: "", producedMs: 0, sourceSequence: 0 }],
        }).subarray(0, -1);
        expect(tried(() => decodeSegment(cut))).toBeUndefined();
      },
    );
  });

  test.each(['[1,2,"a","b"]', '[1,2,"a",3,[]]', '[1.5,2,"a","b",[]]', '[1,1e999,"a","b",[]]', '"abcde"'])(
    "a stored run with the head %s is refused",
    (head) => {
      const stored = Buffer.from(`\0\0\0\0${head}`);
      stored.writeUInt32LE(head.length);
      expect(() => decodeSegment(stored)).toThrow("cannot be read");
    },
  );

  test("a sealed record opens only as it was", () => {
    const secret = Buffer.alloc(32, 1);
    const sealed = seal(secret, "value", "table");
    holds(
      mutated(fc.constant(sealed)),
      (stored) => (unseal(secret, stored, "table") !== undefined) === stored.equals(sealed),
    );
  });
});
