// Files, lines and times as people save and type them.
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { makeProgram } from "../../../src/apps/cli/program.js";
import { createSynapse } from "../../support/calls.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { contact, ownerOf, person } from "../../support/people.js";
import { messagesOf, storedWire, textOf } from "../../support/wires.js";

const utf16 = (text) => Buffer.from(text, "utf16le");

async function stage() {
  const node = await newNode();
  return { node, owner: ownerOf(node), client: clientFor(node.owner) };
}

test("sync keeps apart two names that differ by a byte-order mark, and leaves a synapse alone", async () => {
  const { owner, client } = await stage();
  const names = ["notes.txt", "\ufeffnotes.txt"];
  mkdirSync(join(owner.cwd, "up"));
  for (const name of names) writeFileSync(join(owner.cwd, "up", name), name);
  const synapse = await createSynapse(client, await owner.ok(["mkdir", "there"]));
  await client.documents.set(synapse, "doc", "$.m.kept", true);
  await owner.ok(["sync", "up", "there", "--delete"]);
  await owner.ok(["get", "-r", "there", "down"]);
  expect(readdirSync(join(owner.cwd, "down")).sort()).toEqual([...names, "synapse"].sort());
  expect(await client.documents.get(synapse, "doc", "$.m.kept")).toBe(true);
});

test("wire pub reads lines however they were saved, and with --raw keeps every byte", async () => {
  const { owner, client } = await stage();
  async function published(input, settings, ...flags) {
    const wire = await storedWire(client, settings);
    await owner.ok(["wire", "pub", wire, ...flags], input);
    return messagesOf(client, wire);
  }
  const saved = '\ufeff{"t":20}\r\n{"t":21}\r\n\r\n';
  for (const [input, settings] of [
    [saved, { format: "json" }],
    [saved, {}],
    [utf16(saved), {}],
    [utf16(saved).swap16(), { format: "json" }],
    [utf16(saved.slice(1)), {}],
    ['{"t":20}\r{"t":21}\r', {}],
    ['\n{"t":20}\n \t\n\ufeff{"t":21}', { format: "json" }],
  ])
    expect((await published(input, settings)).map(textOf)).toEqual(['{"t":20}', '{"t":21}']);
  const hexOf = (messages) => messages.map(({ payload }) => Buffer.from(payload).toString("hex"));
  const binary = Buffer.from("fffe41000d0aefbbbf000a0a", "hex");
  expect(hexOf(await published(binary, {}, "--raw"))).toEqual(["fffe41000d", "efbbbf00", ""]);
  expect(hexOf(await published(Buffer.from("e9000a0aff", "hex"), {}))).toEqual(["e900", "", "ff"]);
});

test("a bad line, or bad JSON, gets one message with its line and its cause", async () => {
  const { owner, client } = await stage();
  const wire = await storedWire(client, { schema: '{"required":["t"]}' });
  const publish = ["wire", "pub", wire, "--producer", "p"];
  await owner.fails(
    publish,
    "line 3 is not JSON, as this wire requires: at column 8",
    '{"t":1}\n\n{"t":2 "u":3}\n{"t":4}',
  );
  expect((await messagesOf(client, wire)).map(textOf)).toEqual(['{"t":1}']);
  const broken = '\n{"t":5}\n\n{"u":6}\n';
  await owner.fails(publish, "line 4 breaks the wire's schema", broken);
  await owner.fails(["wire", "pub", wire, "--no-persist"], "line 4 breaks the wire's schema", broken);

  const synapse = await createSynapse(client);
  writeFileSync(join(owner.cwd, "bad.json"), '{\r\n  "a": 1,\r\n}\r\n');
  const cause = "bad.json is not valid JSON (line 2): at column 9, JSON has no comma after the last item";
  await Promise.all([
    owner.fails(["doc", "set", synapse, "doc", "m", "--file", "bad.json"], cause),
    owner.fails(["doc", "schema", synapse, "doc", "m", "bad.json"], cause),
    owner.fails(["wire", "set", wire, "--schema", "bad.json"], cause),
    owner.fails(["ls", "-c", "bad.json"], cause),
  ]);
});

test("a schema file keeps its digits, and a password file its password", async () => {
  const { node, owner, client } = await stage();
  const schema = '{"maximum":1798171681123456789}';
  writeFileSync(join(owner.cwd, "schema.json"), schema);
  await owner.ok(["wire", "create", "w", "--schema", "schema.json"]);
  await owner.fails(["wire", "pub", "w", "1798171681123456790"], "must be <= 1798171681123456789");
  const synapse = await createSynapse(client);
  await owner.ok(["doc", "schema", synapse, "doc", "m", "schema.json"]);
  expect(await owner.ok(["doc", "schema", synapse, "doc", "--json"])).toContain(schema);

  await owner.ok(["user", "add", "ann"], utf16("\ufeffcorrect horse\r\n"));
  await person().ok(["login", contact(node), "--user", "ann"], "correct horse\n");
});

function* optionsIn(command, words = []) {
  for (const option of command.options) yield [[...words, option.long].join(" "), option];
  for (const inner of command.commands) yield* optionsIn(inner, [...words, inner.name()]);
}

test("each flag that takes a length of time, or a moment, takes every form of one", () => {
  const flags = [...optionsIn(makeProgram())].filter(([, { flags }]) => /<(time|duration|place)>/.test(flags));
  const nextYear = new Date().getFullYear() + 1;
  const lengths = ["90s", "9999d", "1h30m", "1.5 hours", "2w"];
  const moments = [
    `${nextYear}-01-31`,
    `${nextYear}-01-31T09:00`,
    `${nextYear}-01-31 09:00 GMT+0100`,
    "tomorrow 09:00",
  ];
  const formsFor = (name) => [
    ...lengths,
    ...(/--(since|until|at|from)$/.test(name) ? [...moments, "yesterday", "2 days ago"] : []),
    ...(/--expires$/.test(name) && !name.startsWith("role set") ? moments : []),
  ];
  const isRefused = (option, text) => {
    try {
      return !option.parseArg(text);
    } catch {
      return true;
    }
  };
  expect(flags.length).toBeGreaterThan(20);
  expect(
    flags.flatMap(([name, option]) =>
      formsFor(name)
        .filter((text) => isRefused(option, text))
        .map((text) => `${name} ${text}`),
    ),
  ).toEqual([]);
  const [, expires] = flags.find(([name]) => name === "invite --expires");
  expect(["yesterday", "0s", "500ms", "9000w", "6M"].filter((text) => !isRefused(expires, text))).toEqual([]);
});

test("those forms reach the node", async () => {
  const { owner } = await stage();
  const expiry = async (text) => JSON.parse(await owner.ok(["invite", "--expires", text, "--json"])).expires;
  const tomorrow = Math.floor(Date.now() / 1000) * 1000 + 86_400_000;
  expect(Math.round(((await expiry("1h30m")) - Date.now()) / 600_000)).toBe(9);
  expect(Math.round(Math.abs((await expiry(new Date(tomorrow).toISOString())) - tomorrow) / 600_000)).toBe(0);
  expect(await owner.ok(["audit", "--since", "yesterday"])).toContain("CreateInvitation");
  expect(await owner.ok(["audit", "--since", "in 1h"])).toBe("");
});
