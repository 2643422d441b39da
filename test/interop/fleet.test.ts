// A fleet on a small internet. The controller and the devices are behind NAT, and one site can reach only a pool.
import { renameSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { namespaces } from "../support/namespaces.js";
import { tempDir } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { entry, launch, run, serve } from "../support/processes.js";

const internet = {
  public: "192.0.2.1",
  laptop: "192.0.2.2",
  nat1: "192.0.2.11",
  nat2: "192.0.2.12",
  nat3: "192.0.2.13",
};
const sites = { nat1: ["hq"], nat2: ["gw1", "gw2"], nat3: ["gw3"] };
const router = (more) => `table ip router {
  chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
  chain through { type filter hook forward priority 0; iifname "wan" ct state new drop; ${more} }
}`;
const patience = { timeout: 60_000, interval: 200 };

test("a fleet works from behind NAT, a closed relay and a pool, and a dishonest relay gains nothing", async (context) => {
  const [nft, nats, cwd] = [needProgram(context, "nft"), needProgram(context, "nats-server"), tempDir()];
  const { at, on, network } = namespaces(context, [...Object.keys(internet), ...Object.values(sites).flat()]);
  const words = (machine, args) => [at(machine)[0], [...at(machine).slice(1), ...args]];
  const configOf = (machine) => (machine === "laptop" ? "laptop.json" : `${machine}/owner.json`);
  const cliWords = (machine, line, config = configOf(machine)) =>
    words(machine, [process.execPath, entry, "-c", config, ...line.split(" ")]);
  const attempt = (machine, line, { input, config } = {}) => run(...cliWords(machine, line, config), { cwd, input });
  async function ok(machine, line, options) {
    const { status, stdout, stderr } = await attempt(machine, line, options);
    expect(status, `${line.slice(0, 60)}: ${stderr}`).toBe(0);
    return stdout.trim();
  }
  const json = async (machine, line) => JSON.parse((await attempt(machine, `${line} --json`)).stdout);
  const failure = async (...given) => (await attempt(...given)).stderr;

  network("wan", internet);
  const addresses = {};
  for (const [index, [nat, machines]] of Object.entries(sites).entries()) {
    for (const [host, name] of machines.entries()) addresses[name] = `10.0.${index}.${host + 2}`;
    network("lan", {
      [nat]: `10.0.${index}.1`,
      ...Object.fromEntries(machines.map((name) => [name, addresses[name]])),
    });
    for (const name of machines) on(name, `route add default via 10.0.${index}.1`);
    const input = router(nat === "nat3" ? "tcp dport 443 drop;" : "");
    const { stderr } = await run(...words(nat, ["sh", "-c", `echo 1 > /proc/sys/net/ipv4/ip_forward && ${nft} -f -`]), {
      input,
    });
    expect(stderr).toBe("");
  }
  const start = (name, flags = []) =>
    serve(join(cwd, name), ["--host", addresses[name], "--port", "50051", "--name", name, ...flags], {
      wrapper: at(name),
    });

  const relay = launch(
    ...words("public", [
      process.execPath,
      resolve("test/interop/dishonest-relay.js"),
      join(cwd, "relay"),
      internet.public,
    ]),
  );
  await launch(...words("public", [nats, "-js", "-sd", join(cwd, "nats"), "-a", "127.0.0.1"])).until(
    "stderr",
    /Server is ready/,
  );
  await ok("public", "pool init pool.key");
  const pooled = [
    "--relay",
    "--host",
    internet.public,
    "--pool",
    "nats://127.0.0.1:4222",
    "--pool-key",
    join(cwd, "pool.key"),
  ];
  for (const name of ["pool1", "pool2"]) await serve(join(cwd, name), pooled, { wrapper: at("public") });
  await relay.until("stdout", /ready/);
  let hq = await start("hq");
  for (const name of ["relay", "pool1"])
    await ok("hq", `relay add ${await ok("public", "invite", { config: `${name}/owner.json` })}`);

  // Enrolment, and one rule.
  await ok("hq", "fleet init");
  const fleetKey = ["--fleet", await ok("hq", "fleet key --group gateways --uses 3 --label site=north")];
  const devices = {
    gw1: await start("gw1", fleetKey),
    gw2: await start("gw2", fleetKey),
    gw3: await start("gw3", fleetKey),
  };
  await Promise.all(Object.values(devices).map((device) => device.until("stderr", /attached to the relay/)));
  await ok("laptop", `auth ${await ok("hq", "fleet invite --group ops --name alice")}`);
  await ok("hq", "fleet allow ops --on gateways --write");
  const names = Object.keys(devices);
  await Promise.all(
    names.map(async (name) => {
      await ok("laptop", `--node ${name} wire create readings --persist --if-missing`);
      await ok("laptop", `--node ${name} wire pub readings`, { input: `from ${name}\n` });
    }),
  );
  expect(await ok("gw3", "can alice publish readings")).toContain("fleet rule");
  expect(await failure("gw1", "--node gw2 ls")).toContain("no fleet rule");
  expect(await failure("laptop", "group add gateways alice")).not.toBe("");
  expect(await failure("gw1", "--node controller fleet set gw1 --group ops")).toContain("volt:manage-fleet");

  // Push and collect.
  await ok("hq", "secret put config/token", { input: "one" });
  await ok("hq", "fleet push config --to gateways");
  await ok("hq", "fleet collect readings --from gateways");
  await ok("hq", "fleet status --wait --timeout 1m");
  expect(await ok("laptop", "--node gw3 secret get config/token")).toBe("one");
  const collected = (await ok("hq", "query readings --node . --json")).split("\n").map((line) => JSON.parse(line));
  expect(collected.map(({ producer_name, text }) => `${producer_name}: ${text}`).sort()).toEqual(
    names.map((name) => `${name}: from ${name}`),
  );
  await ok("hq", "backup old.backup");

  // The controller is down.
  await hq.stop("SIGKILL");
  expect(await ok("laptop", "query readings --count")).toBe("3");
  hq = await start("hq");
  const online = async () => (await json("hq", "fleet ls")).filter((member) => member.online).map(({ name }) => name);
  await expect.poll(online, patience).toEqual(names);

  // Retirements, with one device away.
  const subscriber = launch(...cliWords("laptop", "--node gw3 wire read readings --follow"), { cwd });
  await subscriber.until("stdout", /from gw3/);
  await devices.gw1.stop("SIGKILL");
  await expect.poll(online, patience).toEqual(["gw2", "gw3"]);
  expect(await failure("laptop", "--node gw1 ls")).toMatch(/gw1 is offline; it was last seen at 20/);
  await ok("hq", "fleet retire alice");
  expect(await ok("hq", "fleet retire gw2")).toBe("config/token");
  expect((await subscriber.exited).stderr).toMatch(/withdrawn|session/);
  const aliceOn = async (name) => (await attempt(name, "can alice read readings")).stdout;
  expect(await aliceOn("gw3")).toMatch(/^no|^$/);
  devices.gw1 = await start("gw1", fleetKey);
  await ok("hq", "secret put config/token", { input: "two" });
  await ok("hq", "fleet status --wait --timeout 1m");
  expect(await ok("gw1", "sessions")).not.toMatch(/live.*alice/);
  expect([
    await ok("gw1", "secret get config/token"),
    (await attempt("gw2", "secret get config/token")).stdout,
  ]).toEqual(["two", ""]);

  // The closed relay is the only way between gw1 and the controller, and it misbehaves.
  await run(...words("nat2", [nft, "add rule ip router through iifname lan tcp dport != 443 reject with tcp reset"]));
  await devices.gw1.stop("SIGTERM");
  devices.gw1 = await start("gw1");
  const membership = async () => (await json("gw1", "fleet status")).membership;
  const [rule] = await json("hq", "fleet rules");
  await ok("hq", `fleet disallow ${rule.id}`);
  await expect.poll(async () => (await membership()).rules, patience).toEqual([]);
  const { number } = await membership();
  for (const mode of ["withhold", "replay", "forge"]) {
    writeFileSync(join(cwd, "relay", "mode"), mode);
    await ok("hq", `fleet allow ${mode} --on gateways`);
    await relay.until("stdout", new RegExp(mode));
    expect(await membership()).toMatchObject({ number, rules: [] });
  }
  expect((await json("hq", "fleet ls")).find(({ name }) => name === "gw1").behind).not.toEqual([]);
  writeFileSync(join(cwd, "relay", "mode"), "honest");
  await expect.poll(async () => (await membership()).rules, patience).toHaveLength(3);

  // A backup from before the retirements.
  await hq.stop("SIGTERM");
  renameSync(join(cwd, "hq"), join(cwd, "lost"));
  await ok("hq", "restore old.backup --data hq");
  await start("hq");
  expect(await failure("hq", "fleet status")).toContain("The controller is paused");
  const states = async () => Object.fromEntries((await json("hq", "fleet ls")).map(({ name, state }) => [name, state]));
  await expect.poll(states, patience).toEqual({ alice: "retired", gw1: "active", gw2: "retired", gw3: "active" });
  await ok("hq", "fleet resume");
  await ok("hq", "fleet status --wait --timeout 1m");
}, 400_000);
