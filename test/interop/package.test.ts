// The package, installed as a user would, away from the checkout.
import { randomBytes } from "node:crypto";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { MiB } from "../support/calls.js";
import { tempDir } from "../support/nodes.js";
import { needProgram, thorough } from "../support/outside.js";
import { launch, readJson, run } from "../support/processes.js";
import { closedPort } from "../support/relays.js";

// npm needs the machine's own way to its registry, and none of the settings of the npm that runs the tests.
const env = {
  ...Object.fromEntries(
    Object.keys(process.env).flatMap((name) =>
      /^npm_(?!config_(registry|cache|cafile|userconfig))/.test(name) ? [[name, undefined]] : [],
    ),
  ),
  NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS,
};

async function ok(cwd, program, ...args) {
  const { status, stdout, stderr } = await run(program, args, { cwd, env });
  expect(status, stderr).toBe(0);
  return stdout.trim();
}

/** A repository with the checkout's files as they are now. Packing builds, and other tests are using this build. */
async function repository(git) {
  const copy = tempDir();
  for (const path of (await ok(".", git, "ls-files", "-z", "--cached", "--others", "--exclude-standard")).split("\0"))
    if (path && existsSync(path)) cpSync(path, join(copy, path));
  await ok(copy, git, "init");
  await ok(copy, git, "add", ".");
  await ok(copy, git, "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test");
  return copy;
}

const sources = {
  "npm pack": async (copy) => join(copy, (await ok(copy, "npm", "pack")).split("\n").at(-1)),
  "a git URL": (copy) => `git+file://${copy}`,
};

const program = `
import { readFileSync } from "node:fs";
import { VoltClient } from "voltmesh/client";
import { discover } from "voltmesh/browser";
import { startNode } from "voltmesh/node";
const node = await startNode({ dataDir: "embedded" });
const { id, http_address } = await discover(node.volt.http_address);
console.log(id === node.volt.id, node.client() instanceof VoltClient, (await fetch(http_address + "/console/console.js")).ok);
console.log(readFileSync(new URL(import.meta.resolve("voltmesh/proto/voltmesh/v1/web_api.proto")), "utf8").slice(0, 6));
await node.close();`;

// To install from a git URL, npm packs too.
test.for(thorough ? Object.keys(sources) : ["a git URL"])(
  "from %s, it moves a file through a relay",
  { timeout: 300_000 },
  async (way, context) => {
    const [source, cwd] = [await sources[way](await repository(needProgram(context, "git"))), tempDir()];
    writeFileSync(join(cwd, "package.json"), "{}");
    await ok(cwd, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", source);
    const { devDependencies } = readJson("package.json");
    // One that a dependency needs too is not marked so.
    const { packages } = readJson("package-lock.json");
    const devOnly = Object.keys(devDependencies).filter((name) => packages[`node_modules/${name}`].dev);
    expect(devOnly).toContain("vitest");
    expect(devOnly.filter((name) => existsSync(join(cwd, "node_modules", name)))).toEqual([]);

    const bin = resolve(cwd, "node_modules/.bin/voltmesh");
    const voltmesh = (...args) => ok(cwd, bin, ...args);
    const serve = (...args) => launch(bin, ["serve", "--port", "0", ...args], { cwd });
    await serve("--data", "relay", "--relay-open", "--json").until("stdout", /"id"/);
    await serve("--via", "relay/volt.json").until("stderr", /attached to the relay/);
    const content = randomBytes(3 * MiB);
    writeFileSync(join(cwd, "a.bin"), content);
    const id = await voltmesh("put", "a.bin");
    await voltmesh("doc", "create", "home");
    await voltmesh("doc", "set", "home", "state", "m.a", "1");
    const invitation = await voltmesh("invite", "--share", "a.bin", "--via", "relay/volt.json");
    await voltmesh("auth", invitation, "--name", "guest", "-c", "guest.json");
    const guest = readJson(cwd, "guest.json");
    expect(guest.volt.relay.address).toBe(readJson(cwd, "relay/volt.json").address);
    writeFileSync(join(cwd, "guest.json"), JSON.stringify({ ...guest, volt: { ...guest.volt, address: "" } }));
    await voltmesh("get", id, "b.bin", "-c", "guest.json");
    expect(readFileSync(join(cwd, "b.bin")).equals(content)).toBe(true);
    await voltmesh("pool", "init", "pool.key");
    const member = ["serve", "--data", "member", "--relay", "--pool-key", "pool.key", "--pool"];
    expect((await run(bin, [...member, `nats://${await closedPort()}`], { cwd })).stderr).toMatch(/NATS.*refused/);
    expect(await ok(cwd, process.execPath, "--input-type=module", "--eval", program)).toBe("true true true\nsyntax");
  },
);
