import { statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { createPoolKey } from "../../../src/server/index.js";
import { refused } from "../../support/calls.js";
import { certificate } from "../../support/http.js";
import { natsFor, poolOn } from "../../support/nats.js";
import { newNode, tempDir } from "../../support/nodes.js";
import { ownerOf, person } from "../../support/people.js";
import { membersOn } from "../../support/pools.js";
import { entry, launch, serve } from "../../support/processes.js";
import { attachedNode, closedPort, statusOf, tcpServer } from "../../support/relays.js";
import { infoOf, produce, storedWire } from "../../support/wires.js";

test("from the command line: make a pool, start two members, attach a node, use a wire, and drain", async (context) => {
  const [{ servers }, operator] = [await natsFor(context, 1), person()];
  const [id, keyFile] = [await operator.ok(["pool", "init", "pool.key"]), join(operator.cwd, "pool.key")];
  expect(statSync(keyFile).mode & 0o777).toBe(0o600);
  await operator.fails(["pool", "init", "pool.key"], "is there already");
  await operator.fails(["serve", "--relay", "--pool", servers[0].url], "--pool and --pool-key");
  await operator.fails(["serve", "--pool", servers[0].url, "--pool-key", keyFile], "needs --relay");
  const silent = ["--pool", `nats://${await tcpServer(() => {})}`, "--limit", "poolAnswerMs=100"];
  await operator.fails(["serve", "--relay", "--pool-key", keyFile, ...silent], "cannot connect to NATS");
  const [a, b, flags] = [
    { dataDir: tempDir() },
    { dataDir: tempDir() },
    ["--relay", "--pool", servers[0].url, "--pool-key", keyFile],
  ];
  const [first, second] = [await serve(a.dataDir, flags), await serve(b.dataDir, flags)];
  expect([first.volt.id, second.volt.id]).toEqual([id, id]);
  await serve(tempDir(), ["--name", "pi", "--via", await ownerOf(a).ok(["invite"])]);
  expect(await ownerOf(b).ok(["status"])).toMatch(
    new RegExp(`${first.volt.address} +serving +1\\n[^]*\\npi .* ${first.volt.address}`),
  );

  await ownerOf(a).ok(["wire", "create", "log", "--persist"]);
  await ownerOf(b).ok(["wire", "pub", "log"], "one\ntwo\n");
  expect(await ownerOf(a).ok(["pool", "drain", "--json"])).toBe('{"nodes":1}');
  expect((await first.stop("SIGTERM")).status).toBe(0);
  expect(await ownerOf(b).ok(["wire", "read", "log"])).toBe("one\ntwo");
  await expect.poll(() => ownerOf(b).ok(["status"])).toMatch(/\(this one\) +serving +1\n/);
  await servers[0].kill();
  expect((await second.stop("SIGTERM")).status).toBe(0);
});

test("those who were invited, to the pool or through it, go on when the member that invited them has gone", async (context) => {
  const [a, b] = await membersOn(await natsFor(context, 1), 2, { relay: "closed" });
  const [owner, guest, late] = [ownerOf(a), person(), person()];
  const node = await attachedNode([await owner.ok(["invite"])], { name: "pi" });
  const wire = await storedWire(node.client());
  await ownerOf(node).ok(["wire", "forward", wire, await owner.ok(["invite"])]);
  await guest.ok(["auth", await ownerOf(node).ok(["invite", "--via", await owner.ok(["invite"])])]);
  const unused = await owner.ok(["invite"]);
  await a.close();

  await late.ok(["auth", unused]);
  await expect.poll(async () => (await statusOf(b)).nodes).toHaveLength(1);
  await guest.ok(["ls"]);
  await produce(node.client(), wire, ["after"]);
  await expect.poll(async () => (await infoOf(node.client(), wire)).forwards).toMatchObject([{ queued: 0n }]);
});

test("a member logs in to NATS with a password, a token or a seed, and no refusal repeats one", async (context) => {
  const user = nkeys.createUser();
  const users = `authorization { users: [{ user: "m", password: "p@ss w0rd" }, { nkey: ${user.getPublicKey()} }] }`;
  const [nats, byToken] = [
    await natsFor(context, 1, { config: users }),
    await natsFor(context, 1, { config: 'authorization { token: "w0rd" }' }),
  ];
  const pool = (await poolOn(nats))();
  const as = (login, { servers } = nats) => ({ ...pool, servers: [servers[0].url.replace("//", `//${login}@`)] });
  const members = [
    await newNode({ pool: as("m:p%40ss%20w0rd") }),
    await newNode({ pool: as("w0rd", byToken) }),
    await newNode({ pool: { ...pool, credentials: `${Buffer.from(user.getSeed())}\n` } }),
  ];
  expect(JSON.stringify(members.map(({ logs }) => logs))).not.toContain("w0rd");
  const withoutSecret = (text) => new RegExp(`^(?!.*w0rd).*${text}`);
  await refused(newNode({ pool: as("m:wrong w0rd") }), "Unavailable", withoutSecret("Authorization Violation"));
  await refused(
    newNode({ pool: { ...pool, servers: ["http://m:w0rd@host"] } }),
    "InvalidArgument",
    withoutSecret("--pool must"),
  );
  await refused(newNode({ pool: { ...pool, credentials: "w0rd" } }), "InvalidArgument", withoutSecret("--pool-creds"));
  await refused(newNode({ pool: { ...pool, key: '{"key": w0rd' } }), "InvalidArgument", withoutSecret("--pool-key"));
  await refused(newNode({ pool: { ...as("m:p%40ss%20w0rd"), replicas: 3 } }), "InvalidArgument", "not a cluster");
  await refused(
    newNode({ pool: { ...pool, servers: [`nats://${await closedPort()}`] } }),
    "Unavailable",
    "cannot connect to NATS",
  );
});

test("a member speaks TLS with NATS both ways, and never plain once it has asked for TLS", async (context) => {
  const [{ cert, key }, folder] = [await certificate(context), tempDir()];
  for (const [name, pem] of Object.entries({ cert, key })) writeFileSync(join(folder, name), pem);
  const config = `tls { cert_file: "${folder}/cert", key_file: "${folder}/key", ca_file: "${folder}/cert", verify: true }`;
  const [pool, plain] = [
    (await poolOn(await natsFor(context, 1, { config })))(),
    (await poolOn(await natsFor(context, 1)))(),
  ];
  await newNode({ pool: { ...pool, tls: { ca: cert, cert, key } } });
  await refused(newNode({ pool: { ...pool, tls: { cert, key } } }), "Unavailable", "self-signed");
  await refused(newNode({ pool: { ...pool, tls: { ca: cert } } }), "Unavailable");
  await refused(
    newNode({ pool: { ...plain, servers: [plain.servers[0].replace("nats:", "tls:")] } }),
    "Unavailable",
    "tls",
  );
});

test("a single node does not load the NATS client, and a member does", async () => {
  const folder = tempDir();
  const hooks = `export function resolve(name, context, next) {
    if (name.startsWith("@nats-io")) throw new Error("it asked for " + name);
    return next(name, context);
  }`;
  const register = `import { register } from "node:module"; register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hooks)}`)});`;
  // The command's own code is CommonJS, which those hooks do not see.
  const required = `import Module from "node:module";
    const load = Module._load;
    Module._load = (name, ...rest) => (${hooks.replace("export ", "")})(name, undefined, () => load(name, ...rest));`;
  writeFileSync(join(folder, "register.mjs"), `${register}\n${required}`);
  writeFileSync(join(folder, "key"), await createPoolKey());
  const env = { NODE_OPTIONS: `--import ${folder}/register.mjs` };
  await serve(tempDir(), ["--relay"], { env });
  const flags = [
    "--data",
    tempDir(),
    "--port",
    "0",
    "--relay",
    "--pool",
    `nats://${await closedPort()}`,
    "--pool-key",
    join(folder, "key"),
  ];
  await launch(process.execPath, [entry, "serve", ...flags], { env }).until("stderr", /it asked for @nats-io/);
});
