// Random and nearly right input for the parsers of fleets, services, SQL, sync and encrypted storage.
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Checksums, spanBytes } from "../../../src/apis/files/content/checksums.js";
import { signMembership, verifyMembership } from "../../../src/apis/fleet/signed-membership.js";
import { descriptionIn } from "../../../src/apis/services/exposed/descriptors.js";
import { layoutOf } from "../../../src/apis/sql/csv/layout.js";
import { numberIn } from "../../../src/apis/sql/csv/numbers.js";
import { rowsOf } from "../../../src/apis/sql/csv/records.js";
import { nextCommit } from "../../../src/apis/sql/encrypted/write-ahead-log.js";
import { loadSqlite } from "../../../src/apis/sql/sqlite.js";
import { statementsIn, withoutStrings } from "../../../src/apis/sql/statements.js";
import { checkBrokerUrl, checkFilter, topicFor } from "../../../src/apis/wires/mqtt/addresses.js";
import { compileProtos } from "../../../src/apps/cli/services/proto-files.js";
import { Authority } from "../../../src/base/crypto/authority.js";
import { DerivedKeys } from "../../../src/base/crypto/derived-keys.js";
import { deriveDid } from "../../../src/base/crypto/did.js";
import { generateSigningKey } from "../../../src/base/crypto/keys.js";
import { decodeChunks, encodeChunks } from "../../../src/base/delta/chunks.js";
import { VoltError } from "../../../src/base/errors.js";
import { cellFromText, decodeRows, encodeRows } from "../../../src/base/sql/cells.js";
import { parseTimestamp } from "../../../src/base/times.js";
import { formatFleetKey, readFleetKey } from "../../../src/client/invitation.js";
import { Transaction } from "../../../src/core/store/transaction.js";
import { ValueCipher } from "../../../src/core/store/value-cipher.js";
import { parsePass, signerOf, signPass } from "../../../src/relay/pass.js";
import { splitBatch } from "../../../src/rpc/message-batch.js";
import { all } from "../../support/calls.js";
import { mutated, mutatedText, texts, tried } from "../../support/fuzz.js";
import { tempDir } from "../../support/nodes.js";
import { probeProto } from "../../support/probe-server.js";
import { seed } from "../../support/seeds.js";

const runs = { seed, numRuns: 500 };
const holds = (...parts) => fc.assert(fc.property(...parts), runs);
const eventuallyHolds = (...parts) => fc.assert(fc.asyncProperty(...parts), { seed, numRuns: 200 });
const bytes = fc.uint8Array({ maxLength: 40 }).map((each) => Buffer.from(each));
const key = generateSigningKey();
const signer = signerOf(key);
const id = deriveDid(key);

describe(`seed ${seed}`, () => {
  test("a changed fleet key is refused, or still names a DID", async () => {
    const volt = { id, address: "127.0.0.1:1", ca_pem: (await Authority.open(id, key, undefined)).certPem };
    const samples = [volt, { ...volt, relay: volt }].map((each) => formatFleetKey({ volt: each, code: "code" }));
    const [prefix] = samples[0].split(":");
    const inside = mutatedText(...samples.map((text) => String(Buffer.from(text.split(":")[1], "base64url"))));
    expect(readFleetKey(samples[1]).controllerId).toBe(id);
    holds(
      fc.oneof(
        mutatedText(...samples),
        inside.map((text) => `${prefix}:${Buffer.from(text).toString("base64url")}`),
      ),
      (text) => {
        expect(tried(() => readFleetKey(text))?.controllerId ?? id).toMatch(/^did:volt:/);
      },
    );
  });

  test("no changed pass or membership keeps its signature with other terms", () => {
    const terms = { id: "device/1", targetId: id, expiresMs: 5000 };
    holds(mutatedText(signPass(signer, "relay", terms)), (text) => {
      const pass = parsePass(text, "relay");
      if (pass?.isSignedBy(signer.publicKey)) expect(pass).toMatchObject({ ...terms, sponsorId: id });
    });
    const signed = signMembership(signer, { deviceId: "device" });
    holds(mutated(fc.constant(signed.membership)), mutatedText(signed.signature), (membership, signature) => {
      if (tried(() => verifyMembership({ membership, signature }, signer.publicKey, "device")))
        expect(membership.equals(signed.membership)).toBe(true);
    });
  });

  test("changed descriptors are refused, or give well-formed methods", async () => {
    holds(mutated(fc.constant(await compileProtos([probeProto], []))), (descriptors) => {
      for (const { path } of tried(() => descriptionIn(descriptors))?.methods ?? [])
        expect(path).toMatch(/^\/[\w.]+\/\w+$/);
    });
  });

  test("SQL is cut where SQLite would cut it, and the audit log gets no quoted value", async () => {
    const connection = new (await loadSqlite()).DatabaseSync(":memory:");
    const awkward = fc.string({ unit: fc.constantFrom(...`;'"\`[]-/*?:\n é`, "END") });
    const select = fc.tuple(awkward, awkward).map(([value, comment]) => ({
      value: `secret${value}`,
      sql: `SELECT /*${comment.replaceAll("*", "")}*/ 'secret${value.replaceAll("'", "''")}' AS v --${comment.replaceAll("\n", "")}\n`,
    }));
    holds(fc.array(select), (selects) => {
      const script = selects.map(({ sql }) => sql).join(";");
      const found = [...statementsIn(script)];
      expect(found.map(({ sql }) => connection.prepare(sql).get().v)).toEqual(selects.map(({ value }) => value));
      expect([found.flatMap(({ placeholders }) => placeholders), withoutStrings([script]).includes("secret")]).toEqual([
        [],
        false,
      ]);
    });
    holds(mutatedText("CREATE TRIGGER t AFTER INSERT ON a BEGIN SELECT ';'; END; SELECT :a"), (text) => {
      for (const { sql } of tried(() => [...statementsIn(text)]) ?? []) expect(text).toContain(sql);
    });
  });

  test("CSV has the same rows however it is cut, or is refused", async () => {
    const samples = ['Title\n\na;b\n1,5;"x;""y"""\r\n2;\n', 'sep=|\na|b\n"1\n2"|3', "a, b\r1, 2\r"];
    await eventuallyHolds(mutatedText(...samples), fc.integer({ min: 1, max: 9 }), async (text, step) => {
      const layout = tried(() => layoutOf(text, true, { delimiter: "", noHeader: false }));
      if (!layout) return;
      const read = (pieces) =>
        all(rowsOf(pieces, layout, layout.skipped, 1e6)).then(
          (batches) => batches.flat().filter((row) => row.join("") !== ""),
          (error) => (error instanceof VoltError ? "refused" : Promise.reject(error)),
        );
      expect(await read(text.match(new RegExp(`[^]{1,${step}}`, "g")))).toEqual(await read([text]));
    });
  });

  test("numbers, cells and timestamps", () => {
    holds(
      mutatedText("1,234.5", "-1 234,50", "９.5e+300", "9223372036854775807"),
      fc.constantFrom(".", ","),
      (cell, mark) => {
        const number = numberIn(cell, mark);
        expect(number === undefined || Number.isFinite(Number(number))).toBe(true);
        expect(typeof cellFromText(cell) === "string" || Number(cellFromText(cell)) === Number(cell)).toBe(true);
      },
    );
    const cell = fc.oneof(
      texts,
      fc.constant(null),
      fc.uint8Array(),
      fc.bigInt({ min: 2n ** 53n, max: 2n ** 63n - 1n }),
      fc.double().map((each) => each + 0),
    );
    holds(fc.array(cell), (row) => void expect(decodeRows(encodeRows([[...row]]))).toEqual([row]));
    holds(
      fc.date({ noInvalidDate: true, min: new Date(0), max: new Date("9999") }),
      (date) => parseTimestamp(date.toISOString()) === date.getTime(),
    );
    holds(
      mutatedText("2026-02-28T23:59:59.5+05:30", "2026-01-01"),
      (text) => Math.abs(parseTimestamp(text) || 0) < 2 ** 53,
    );
  });

  test("MQTT addresses, filters and topics", () => {
    holds(mutatedText("mqtts://Broker.example:8883/", "mqtt://[::1]", "mqtt://user:secret@host"), (text) => {
      const url = tried(() => checkBrokerUrl(text));
      if (url) expect([checkBrokerUrl(url), url.includes("@")]).toEqual([url, false]);
    });
    holds(mutatedText("a/+/b/#"), texts, (filter, messageKey) => {
      if (tried(() => checkFilter(filter) ?? true)) expect(filter).not.toMatch(/#.|[^/][+#]|\+[^/]/su);
      expect(topicFor("{key}/x", messageKey) ?? "").not.toMatch(/^\$|[+#\0]/);
    });
  });

  test("chunk lists and batches claim no byte that they lack", () => {
    const list = encodeChunks({ bits: 14, chunks: [{ length: 9, hash: "ab".repeat(12) }] });
    holds(mutated(fc.constant(list)), (changed) => {
      const decoded = tried(() => decodeChunks(changed));
      if (decoded) expect(Buffer.from(encodeChunks(decoded))).toEqual(changed);
    });
    holds(
      fc.uint8Array({ maxLength: 6 }),
      fc.array(fc.oneof(fc.nat(3), fc.constant(2 ** 32 - 1)), { maxLength: 3 }),
      (batch, sizes) => {
        expect(tried(() => splitBatch({ batch, sizes }))?.map(({ length }) => length) ?? sizes).toEqual(sizes);
      },
    );
  });

  test("an encrypted value opens only as it was, and a plain one that looks encrypted comes back too", () => {
    const cipher = new ValueCipher();
    cipher.unlock(new DerivedKeys(key));
    const sealed = cipher.toDisk("!t!k", Buffer.from("value"), true);
    holds(mutated(fc.constant(sealed)), fc.constantFrom("!t!k", "!t!other"), (changed, diskKey) => {
      const opened = tried(() => cipher.fromDisk(diskKey, changed));
      if (opened && opened !== changed) expect([changed, diskKey]).toEqual([sealed, "!t!k"]);
      expect(cipher.fromDisk(diskKey, cipher.toDisk(diskKey, changed))).toEqual(changed);
    });
  });

  test("a changed record of checksums passes no wrong span", () => {
    const content = randomBytes(3 * spanBytes + 5);
    const damaged = Buffer.from(content).fill(0, spanBytes, spanBytes + 9);
    const [checksums, tx] = [new Checksums(), new Transaction({ get() {} })];
    checksums.update(content);
    checksums.save(tx, "file");
    const [record] = [...tx.changes.values()][0].values();
    expect(Checksums.load(tx, "file", 0, content.length).match(0, content)).toBe(true);
    holds(fc.oneof(mutated(fc.constant(record)), bytes), (changed) => {
      const reader = { get: (_, recordKey) => (recordKey.endsWith("0") ? changed : undefined) };
      return Checksums.load(reader, "file", 0, content.length)?.match(0, damaged) !== true;
    });
  });

  test("a changed or cut write-ahead log gives whole pages, or no commit", async () => {
    const [path, other] = [join(tempDir(), "db"), join(tempDir(), "db")];
    const connection = new (await loadSqlite()).DatabaseSync(path);
    connection.exec("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT zeroblob(9000)");
    const log = readFileSync(`${path}-wal`);
    expect((await nextCommit(path, undefined)).pages.size).toBe(4);
    await eventuallyHolds(mutated(fc.constant(log)), fc.nat(2 * log.length), async (changed, length) => {
      writeFileSync(`${other}-wal`, changed.subarray(0, length));
      for (const page of (await nextCommit(other, undefined))?.pages.values() ?? []) expect(page).toHaveLength(4096);
    });
    connection.close();
  });
});
