import { createPrivateKey } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readConfig, readRelayContact } from "../../src/client/config.js";
import { VoltClient } from "../../src/client/index.js";
import { refused } from "../support/calls.js";
import { clientFor, newNode, tempDir } from "../support/nodes.js";

function saved(content) {
  const path = join(tempDir(), "file.json");
  writeFileSync(path, content);
  return path;
}

test("a file reads the same with a byte-order mark, in UTF-16 and with CRLF", async () => {
  const config = { ...(await newNode({ name: "Küche" })).owner, unknown: "kept" };
  const text = JSON.stringify(config, null, 2).replaceAll("\n", "\r\n");
  for (const mark of ["", "\ufeff"]) {
    const utf16 = () => Buffer.from(mark + text, "utf16le");
    for (const bytes of [Buffer.from(mark + text), utf16(), utf16().swap16()])
      expect(await readConfig(saved(bytes))).toEqual(config);
  }
  await refused(readConfig(saved(Buffer.from(text, "latin1"))), "InvalidArgument", "save it as UTF-8");
});

test("a bad file's error names the field, and never quotes the file", async () => {
  const { owner, volt } = await newNode();
  const { message } = await refused(readConfig(saved(`{"key": SECRET}`)), "InvalidArgument", "not valid JSON");
  expect(message).not.toContain("SECRET");
  for (const [config, text] of [
    [volt, "is a node's contact"],
    [{}, "volt: is missing"],
    [{ ...owner, volt: { ...volt, ca_pem: "x" } }, "volt.ca_pem: must be a certificate"],
    [{ ...owner, volt: { ...volt, address: "https://a/b" } }, 'volt.address: must be "host:port"'],
    [{ ...owner, volt: { ...volt, address: undefined } }, "volt.address: is missing"],
  ]) {
    await refused(readConfig(saved(JSON.stringify(config))), "InvalidArgument", text);
  }
});

test("a relay's file may carry its code in any of the places that clients use", async () => {
  const { volt } = await newNode();
  for (const file of [
    { ...volt, challenge_code: "c" },
    { volt, challenge_code: "c" },
    { volt: { ...volt, challenge_code: "c" } },
    { volt, credential: { challenge_code: "c" } },
  ]) {
    expect(await readRelayContact(saved(JSON.stringify(file)))).toMatchObject({
      id: volt.id,
      address: volt.address,
      challenge_code: "c",
    });
  }
});

test("a contact whose key is not its id's is refused", async () => {
  const [node, other] = [await newNode(), await newNode()];
  expect(() => new VoltClient({ ...node.owner, volt: { ...other.volt, id: node.volt.id } })).toThrow(
    "does not belong to the key",
  );
});

test("an encrypted key opens with its passphrase", async () => {
  const { owner } = await newNode();
  const key = createPrivateKey(owner.credential.key).export({
    type: "pkcs8",
    format: "pem",
    cipher: "aes-256-cbc",
    passphrase: "p",
  });
  const config = { ...owner, credential: { ...owner.credential, key } };
  expect(() => new VoltClient(config)).toThrow("is encrypted");
  expect((await clientFor({ ...config, p: "p" }).resources.get("")).name).toBe("owner");
});

test("a second authority in ca_pem is not trusted, and a relay cannot take the node's id", async () => {
  const [node, other] = [await newNode(), await newNode()];
  const volt = { ...node.volt, address: other.volt.address, ca_pem: node.volt.ca_pem + other.volt.ca_pem };
  await refused(
    clientFor({ ...node.owner, volt }).resources.get(""),
    "Unavailable",
    /verify the first certificate|self-signed/,
  );
  expect(() => new VoltClient({ ...node.owner, volt: { ...node.volt, relay: volt } })).toThrow("must be another node");
  const relay = { ...other.volt, ca_pem: node.volt.ca_pem };
  expect(() => new VoltClient({ ...node.owner, volt: { ...node.volt, relay } })).toThrow("does not belong to the key");
});
