import { createPrivateKey } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import { dirname, join } from "node:path";
import { gunzipSync } from "node:zlib";
import { onTestFinished, vi } from "vitest";
import { freePort } from "../../scripts/bench/ports.js";
import { signingKeyFrom } from "../../src/base/crypto/derived-keys.js";
import { deriveDid } from "../../src/base/crypto/did.js";
import { privateKeyPem, sha256 } from "../../src/base/crypto/keys.js";
import { newNode, tempDir } from "./nodes.js";

export const fixturePath = (format) => `test/upgrades/format-${format}.json.gz`;

export const fixtureFormats = readdirSync("test/upgrades")
  .flatMap((name) => /^format-(\d+)/.exec(name)?.[1] ?? [])
  .map(Number)
  .sort((a, b) => a - b);

/** The keys of the fixtures follow from public words, so none is kept, and none guards anything. */
export const fixtureKey = (who) => privateKeyPem(signingKeyFrom(sha256(`the fixture's ${who}`)));

export function folderWithNodeKey() {
  const dataDir = tempDir();
  writeFileSync(join(dataDir, "node.key"), fixtureKey("node"), { mode: 0o600 });
  return dataDir;
}

/** A data folder as an earlier version left it, and what that version answered. */
export function unpackFixture(format = fixtureFormats.at(-1)) {
  const [{ files, ...rest }, dataDir] = [
    JSON.parse(gunzipSync(readFileSync(fixturePath(format)))),
    folderWithNodeKey(),
  ];
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dataDir, path)), { recursive: true });
    writeFileSync(join(dataDir, path), Buffer.from(content, "base64"));
  }
  return { ...rest, dataDir };
}

/** A fixture names the ports of its recording, and another test's server may have one now. So its node reaches only itself. */
export async function isolatedNode(dataDir) {
  const [ownPort, { connect }] = [await freePort(), Socket.prototype];
  const spy = vi.spyOn(Socket.prototype, "connect").mockImplementation(function (...args) {
    const [{ host, port }] = args.flat();
    if (port === ownPort) return connect.apply(this, args);
    const refusal = Object.assign(new Error(`connect ECONNREFUSED ${host}:${port}`), { code: "ECONNREFUSED" });
    setImmediate(() => this.destroy(refusal));
    return Object.assign(this, { connecting: true });
  });
  onTestFinished(() => spy.mockRestore());
  return newNode({ dataDir, port: ownPort });
}

export const poolFixturePath = (format) => `test/upgrades/pool-${format}.json.gz`;

/** The key file of the fixtures' pool. Only its authority's certificate has to be kept. */
export function fixturePoolKey(caPem) {
  const [key, owner_key] = [fixtureKey("pool"), fixtureKey("pool's owner")];
  return JSON.stringify({ id: deriveDid(createPrivateKey(key)), key, ca_pem: caPem, owner_key });
}

/** Of every table in the source. */
export function tableNames() {
  const sources = readdirSync("src", { recursive: true }).filter(
    (path) => path.endsWith(".ts") && !path.startsWith("gen"),
  );
  return sources.flatMap((path) =>
    [
      ...readFileSync(join("src", path), "utf8").matchAll(
        /(?:(?:json|bytes|sealed)Table(?:<[^(]*>)?\(\s*"|prefix: "!)([\w-]+)/g,
      ),
    ].map(([, name]) => name),
  );
}
