import { createPrivateKey } from "node:crypto";
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { DerivedKeys } from "../../../src/base/crypto/derived-keys.js";
import { ValueCipher } from "../../../src/core/store/value-cipher.js";
import { checkFolder } from "../../../src/server/index.js";
import { contentOf, createFile, refused, setParameters } from "../../support/calls.js";
import { sha256, sourceOf } from "../../support/files.js";
import { copyOf, flipBit, recordsIn, setRecords } from "../../support/folders.js";
import { furnish, marker } from "../../support/furnish.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { fixtureKey, unpackFixture } from "../../support/upgrades.js";
import { messagesOf, textOf } from "../../support/wires.js";

async function furnished(settings, parameters) {
  const node = await newNode(settings);
  if (parameters) await setParameters(clientFor(node.owner), parameters);
  const things = await furnish(clientFor(node.owner));
  await node.close();
  const records = await recordsIn(node.dataDir);
  const keysIn = (name) => [...records.keys()].filter((key) => key.startsWith(`!${name}!`));
  return { ...things, dataDir: node.dataDir, records, keysIn };
}

const faultsOf = async (dataDir, options) => (await checkFolder(dataDir, options)).faults.map(({ text }) => text);
const ownerAt = async (dataDir) => clientFor((await newNode({ dataDir })).owner);
const pathOf = (dataDir, content) => join(dataDir, "content", sha256(content).slice(0, 2), sha256(content));

/** The fixture has encrypted records, so a repair encrypts what it writes. */
function decrypted(records) {
  const cipher = new ValueCipher();
  cipher.unlock(new DerivedKeys(createPrivateKey(fixtureKey("node"))));
  return new Map([...records].map(([key, bytes]) => [key, cipher.fromDisk(key, bytes)]));
}

const indexes = [
  "document-usage",
  ...[
    "aliases",
    "child-counts",
    "resource-index",
    "metadata-usage",
    "content-holders",
    "content-references",
    "content-usage",
  ],
  ...[
    "sessions-by-key",
    "sessions-by-status",
    "sessions-by-token",
    "sessions-revoked",
    "group-members",
    "did-versions",
    "did-heads",
  ],
  ...[
    "one-time-codes-by-expiry",
    "one-time-codes-by-maker",
    "rules-by-id",
    "rules-by-subject",
    "rules-requested",
    "role-names",
  ],
  ...["users-by-identity", "wire-times", "wire-ageing", "wire-consumer-owners", "document-version-order"],
];

test.for(["is missing", "is wrong", "stands for nothing"])(
  "an entry of each index that %s is found, and put right",
  async (how) => {
    const { dataDir } = unpackFixture();
    const right = await recordsIn(dataDir);
    const keys = indexes.map((name) => [...right.keys()].find((key) => key.startsWith(`!${name}!`)));
    await setRecords(
      dataDir,
      keys.map(
        (key) =>
          ({
            "is missing": [key],
            "is wrong": [key, "12345"],
            "stands for nothing": [`${key.split("!", 2).join("!")}!stray`, "0"],
          })[how],
      ),
    );
    const found = await faultsOf(dataDir);
    expect(found.map((text) => /"([\w-]+)\//.exec(text)[1]).sort()).toEqual(indexes.toSorted());
    expect(found.filter((text) => !text.endsWith(how))).toEqual([]);
    expect(await faultsOf(dataDir, { repair: true })).toEqual([]);
    expect(decrypted(await recordsIn(dataDir))).toEqual(decrypted(right));
  },
);

test("what belonged to lost resources is kept in lost+found, and their shares are dropped", async () => {
  const { dataDir, folder, file, wire, synapse, secret } = await furnished();
  await setRecords(dataDir, [
    [`!resources!${folder}`, "{not JSON"],
    ...[wire, synapse, secret].map((id) => [`!resources!${id}`]),
  ]);
  await setRecords(dataDir, [
    [
      `!rules!${wire}\0someone`,
      JSON.stringify([{ id: "1", resourceId: wire, subject: "someone", decision: "permit" }]),
    ],
  ]);
  expect((await faultsOf(dataDir)).join("\n")).toMatch(/cannot be read.*is gone, and its messages are still there/s);
  const { repaired, faults } = await checkFolder(dataDir, { repair: true });
  expect([faults, repaired.some((text) => text.includes("there are rules for"))]).toEqual([[], true]);
  const owner = await ownerAt(dataDir);
  expect(
    (await owner.resources.children(await owner.resources.idOf("/lost+found"))).map(({ id }) => id).sort(),
  ).toEqual([folder, wire, synapse, secret].sort());
  expect(String(await contentOf(owner, file))).toBe(marker);
  expect((await messagesOf(owner, wire)).map(textOf)).toEqual([marker, "second"]);
  expect(await owner.documents.get(synapse, "doc", "$.state.text")).toBe(marker);
  expect(String(Buffer.from(await owner.secrets.get(secret)))).toBe(marker);
});

test("a cycle is broken, and an alias is left to one resource", async () => {
  const { dataDir, records, folder, inner, file } = await furnished();
  const changed = (id, fields) => [
    `!resources!${id}`,
    JSON.stringify({ ...JSON.parse(records.get(`!resources!${id}`)), ...fields }),
  ];
  await setRecords(dataDir, [
    changed(folder, { parents: [inner], aliases: ["same"] }),
    changed(file, { aliases: ["same"] }),
  ]);
  const found = (await faultsOf(dataDir)).join("\n");
  for (const text of ["is not below the root", 'has the alias "same"']) expect(found).toContain(text);
  expect(await faultsOf(dataDir, { repair: true })).toEqual([]);
});

test.for([
  ["wire-runs", /messages 1 to 2 of the wire "\/owner\/classified folder\/classified wire" .* are lost/],
  ["document-updates", /the document "doc" in .* has lost its content/],
  ["sealed-values", /version 1 of the (secret|transit key) .* is lost/],
])("lost records of %s are named, also after a repair", async ([name, report]) => {
  const { dataDir, keysIn } = await furnished();
  await setRecords(
    dataDir,
    keysIn(name).map((key) => [key]),
  );
  const { faults } = await checkFolder(dataDir, { repair: true });
  expect(faults[0]).toEqual({ text: expect.stringMatching(report), repairable: false });
});

test.for([false, true])(
  "a flipped bit in a file (encrypted: %s) is found and set aside, and an upload mends it",
  async (encryptFileStore) => {
    const passphrase = encryptFileStore ? async () => "a passphrase" : undefined;
    const node = await newNode({ passphrase: await passphrase?.() });
    await setParameters(clientFor(node.owner), { encryptFileStore });
    const [{ dataDir }, content] = [node, Buffer.alloc(200_000, "content")];
    const file = await createFile(clientFor(node.owner), "a.txt", content);
    await node.close();
    if (passphrase) await refused(checkFolder(dataDir), "FailedPrecondition", "has a passphrase");
    expect(await checkFolder(dataDir, { passphrase })).toMatchObject({ faults: [], contentBytes: content.length });

    flipBit(pathOf(dataDir, content), 100_000);
    expect(await faultsOf(dataDir, { passphrase })).toEqual([
      `the content of "/owner/a.txt" (${file}) is damaged; a repair only moves it to lost+found`,
    ]);
    expect(await faultsOf(dataDir, { passphrase, repair: true })).toEqual([
      expect.stringContaining("is lost; upload it again"),
    ]);
    expect(existsSync(join(dataDir, "lost+found", sha256(content)))).toBe(true);
    const again = await newNode({ dataDir, passphrase });
    await clientFor(again.owner).files.send(file, sourceOf(content));
    await again.close();
    expect(await faultsOf(dataDir, { passphrase })).toEqual([]);
  },
);

test("a content file of no resource is set aside, and not deleted", async () => {
  const { dataDir } = await furnished();
  const stray = `${pathOf(dataDir, marker).slice(0, -4)}0000`;
  writeFileSync(stray, "stray");
  expect(await faultsOf(dataDir)).toEqual([expect.stringContaining("belongs to nothing")]);
  expect(await faultsOf(dataDir, { repair: true })).toEqual([]);
  expect(readFileSync(join(dataDir, "lost+found", stray.slice(-64)), "utf8")).toBe("stray");
});

test("a folder with no store or no key is refused, and gets neither", async () => {
  const { dataDir } = await furnished();
  for (const [name, code] of [
    ["store", "NotFound"],
    ["node.key", "DataLoss"],
  ]) {
    const copy = copyOf(dataDir);
    rmSync(join(copy, name), { recursive: true });
    await refused(checkFolder(copy, { repair: true }), code);
    expect(existsSync(join(copy, name))).toBe(false);
  }
});
