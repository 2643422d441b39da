import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseMoment, parseSpan } from "../../../src/apps/cli/times.js";
import { clientFor, code, newNode } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";
import { attachedNode, quickRedial } from "../../support/relays.js";
import { infoOf, messagesOf, produce, storedWire, textOf } from "../../support/wires.js";

test("times are read as people type them, in the local zone unless they name one", () => {
  const now = new Date(2026, 11, 22, 12);
  const agoMinutes = (text) => (now - parseMoment(text, now)) / 60_000;
  expect(["90m", "1h30m", "1.5 hours ago", "-2d", "now", "today", "Yesterday", "09:30"].map(agoMinutes)).toEqual([
    90, 90, 90, 2880, 0, 720, 2160, 150,
  ]);
  expect(["2026-12-01", "2026-12-1 9:05", "2026-12-01T09:05:07.25"].map((text) => parseMoment(text, now))).toEqual([
    new Date(2026, 11, 1),
    new Date(2026, 11, 1, 9, 5),
    new Date(2026, 11, 1, 9, 5, 7, 250),
  ]);
  for (const text of [
    "2026-12-01Z",
    "2026-12-01T00:00:00.000Z",
    "2026-12-01 00:00 UTC",
    "2026-12-01T05:30+05:30",
    "2026-11-30T16:00-0800",
  ])
    expect(parseMoment(text, now).toISOString(), text).toBe("2026-12-01T00:00:00.000Z");
  for (const text of ["", "90", "2026-02-30", "2026-12-01T25:00", "01/02/2026", "3 months", "1h soon", "Z"])
    expect(() => parseMoment(text, now), text).toThrow("A time is written like");
  expect(["250ms", "2 weeks", "5 min"].map(parseSpan)).toEqual([250, 1_209_600_000, 300_000]);
});

test("a persistent wire is written, read from any place, and read on by a named consumer", async () => {
  const node = await newNode();
  const owner = ownerOf(node);
  const read = (...args) => owner.ok(["wire", "read", "w", ...args]);
  await owner.ok(["wire", "create", "w", "--persist", "--max-messages", "4"]);
  await owner.ok(["wire", "pub", "w", "--producer", "p"], "a\r\nb\nc");
  await owner.ok(["wire", "pub", "w", "--producer", "p", "--resume"], "a\nb\nc\n\ne\n");
  expect(
    await Promise.all([
      read(),
      read("--from", "3", "--limit", "1"),
      read("--from", "90m", "-n", "1"),
      read("--from", "end"),
    ]),
  ).toEqual(["b\nc\n\ne", "c", "b", ""]);
  expect(await owner.run(["wire", "read", "w", "--from", "1", "-n", "1", "--json"])).toMatchObject({
    stdout: expect.stringMatching(/^\{"sequence":2,"time":"20.*"producer_name":"p","text":"b"\}\n$/),
    stderr: expect.stringContaining("Message 1 is gone"),
  });

  expect(await read("--consumer", "c", "--limit", "1")).toBe("b");
  const following = owner.launch("wire", "read", "w", "--consumer", "c", "--from", "start", "--follow");
  await following.until("stdout", /^c\n\ne\n$/);
  await owner.ok(["wire", "pub", "w", "f"]);
  await following.until("stdout", /f\n$/);
  expect((await following.stop("SIGINT")).status).toBe(0);
  expect(await owner.ok(["wire", "info", "w"])).toMatch(
    /messages +4 .*max-messages +4\n\nCONSUMER.*\nc +exclusive +0 +7 +0 +0 /s,
  );
  await owner.ok(["wire", "rewind", "w", "c", "6"]);
  expect([await read("--consumer", "c"), await read("--consumer", "c")]).toEqual(["f", ""]);

  writeFileSync(join(owner.cwd, "schema.json"), '\ufeff{"type":"number"}');
  await Promise.all([
    owner.ok(["wire", "set", "w", "--schema", "schema.json"]),
    owner.ok(["wire", "create", "live"]),
    owner.ok(["wire", "forget", "w", "c"]),
  ]);
  await Promise.all([
    owner.fails(["wire", "pub", "w", '"text"'], "must be number (the node had acknowledged 0)"),
    owner.fails(["wire", "read", "live"], "--follow"),
    owner.fails(["wire", "read", "w", "--from", "99"], "next message is 7"),
    owner.fails(["wire", "read", "w", "--from", "soon"], "a sequence number, or a time"),
    owner.fails(["wire", "create", "x", "--max-age", "1d"], "--persist"),
  ]);
});

test("a device's wire is forwarded through a relay, and an operator searches the fleet", async () => {
  const [relay, operator] = [await newNode({ relay: "open", name: "hub" }), person()];
  const did = await operator.ok(["auth", contact(relay), "--challenge", code]);
  const [device, store] = await Promise.all(
    ["device", "store"].map((name) => attachedNode([relay.volt], { name, trust: [did], limits: quickRedial })),
  );
  const client = clientFor(device.owner);
  const wire = await storedWire(client, {}, { name: "temp" });
  await produce(client, wire, ['{"c":20}', '{"c":31}', "line\nbreak"]);
  const invitation = await ownerOf(store).ok(["invite", "--via", contact(relay)]);
  const id = await ownerOf(device).ok(["wire", "forward", "temp", invitation]);
  await expect.poll(async () => (await infoOf(client, wire)).forwards[0].queued).toBe(0n);
  expect((await messagesOf(clientFor(store.owner), { wireId: device.volt.id, name: "temp" })).map(textOf)).toHaveLength(
    3,
  );
  await ownerOf(device).ok(["wire", "forward", "temp", "--stop", id]);

  const query = (...args) => operator.ok(["query", ...args]);
  expect(
    await Promise.all([
      query("t*", "--where", "c>30", "--sort", "--since", "1h"),
      query("--count", "--timeout", "30d"),
      query("--node", "dev*", "--last", "1"),
      query("--dry-run", "--node", store.volt.id),
    ]),
  ).toEqual([
    expect.stringMatching(/^\S+Z {2}device {2}temp {2}\{"c":31\}\n\S+Z {2}store {2}temp {2}\{"c":31\}$/),
    "6",
    expect.stringMatching(/device {2}temp {2}line\\u000abreak$/),
    "store  temp  3",
  ]);
  await operator.fails(["query", "--match", "("], "RE2");
  expect(await operator.run(["query", "--node", "typo", "--node", "store", "--count"])).toMatchObject({
    ...{ status: 1, stdout: "3\n" },
    stderr: expect.stringContaining("No result from typo"),
  });
  expect(await ownerOf(device).ok(["query", "--count"])).toBe("3");
});
