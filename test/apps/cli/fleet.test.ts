import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith } from "../../support/files.js";
import { newFleet, put } from "../../support/fleets.js";
import { newNode, tempDir } from "../../support/nodes.js";
import { needProgram } from "../../support/outside.js";
import { ownerOf, person } from "../../support/people.js";
import { entry, launch, run } from "../../support/processes.js";
import { closedPort } from "../../support/relays.js";
import { produce, storedWire } from "../../support/wires.js";

const page = readFileSync("docs/fleet.md", "utf8");
const blocks = (language) =>
  [...page.matchAll(new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, "gs"))].map(([, text]) => text);

test("the manual's page works, from three empty machines to a restored controller", async () => {
  const root = tempDir();
  const [ports, running, printed] = [{}, {}, new Map()];
  const env = { NODE: process.execPath, ENTRY: entry };
  let machine = "";
  for (const line of blocks("sh").join("").trim().split("\n")) {
    if (line.startsWith("# on ")) {
      machine = line.slice(5);
      ports[machine] ??= (await closedPort()).split(":")[1];
      mkdirSync(join(root, machine), { recursive: true });
      continue;
    }
    const [, variable, command, inBackground, failure] = /^(?:(\w+)=\$\()?(.*?)\)?( &)?(?: +# fails: (.*))?$/.exec(
      line,
    );
    // The machines are folders here, and the controller's name is that of loopback.
    const script = command
      .replace("--host 0.0.0.0 --advertise hq.example.com", "")
      .replaceAll(/\bvoltmesh /g, '"$NODE" "$ENTRY" ');
    const options = { cwd: join(root, machine), env: { ...env, VOLTMESH_PORT: ports[machine] } };
    if (inBackground) {
      running[machine] = launch("sh", ["-c", `exec ${script}`], options);
      await running[machine].until("stdout", /is running/);
      if (command.includes("--fleet")) await running[machine].until("stderr", /attached to the relay/);
      continue;
    }
    const { status, stdout, stderr } = await run("sh", ["-c", script], options);
    expect({ line, status, stderr }).toMatchObject({
      status: failure ? 1 : 0,
      stderr: expect.stringContaining(failure ?? ""),
    });
    if (variable) env[variable] = stdout.trim();
    if (!failure)
      printed.set(command.replace("voltmesh ", ""), [...(printed.get(command.replace("voltmesh ", "")) ?? []), stdout]);
    if (command.endsWith("shutdown")) await running[machine].exited;
  }
  expect(Object.fromEntries(printed)).toMatchObject({
    "--node gw1 cat logs/today": ["started\n"],
    "can alice read logs/today": [expect.stringMatching(/^yes: alice has the fleet rule/)],
    "audit --who alice": [expect.stringContaining("alice (did:volt:")],
    "query readings --node . --json": [expect.stringContaining('"producer_name":"gw1"')],
    "cat config/app.conf": ["interval=10\n"],
    "secret get config/token": ["s3cret"],
    "fleet retire gw1": ["config/token\n", "config/token\n"],
    "fleet ls": [expect.stringMatching(/gw1 +online .*gateways +site=north/), expect.stringMatching(/gw1 +retired/)],
  });
});

test("the manual's Prometheus rule fires for an offline device, on what /metrics really says", async (context) => {
  const [promtool, fleet, cwd] = [needProgram(context, "promtool"), await newFleet(), tempDir()];
  const [offline] = [await fleet.device("gw1"), await fleet.device("gw2")];
  await offline.close();
  await expect.poll(async () => (await fleet.member("gw1")).online).toBe(false);
  const metrics = await (await fetch(`${fleet.hq.volt.http_address}/metrics`)).text();
  const input_series = [...metrics.matchAll(/^(voltmesh_fleet\S+) (\S+)$/gm)].map(([, series, value]) => ({
    series,
    values: `${value}+0x10`,
  }));
  const exp_alerts = [
    { exp_labels: { device: "gw1", id: offline.volt.id }, exp_annotations: { summary: "gw1 is offline" } },
  ];
  const alert_rule_test = [{ eval_time: "6m", alertname: "DeviceOffline", exp_alerts }];
  writeFileSync(join(cwd, "rules.yml"), blocks("yaml")[0]);
  writeFileSync(
    join(cwd, "test.yml"),
    JSON.stringify({ rule_files: ["rules.yml"], tests: [{ interval: "1m", input_series, alert_rule_test }] }),
  );
  const { status, stdout, stderr } = await run(promtool, ["test", "rules", "test.yml"], { cwd });
  expect(status, stdout + stderr).toBe(0);
});

test("someone who is let to manage the fleet pushes a folder of the controller's owner", async () => {
  const fleet = await newFleet();
  const [device, owner, alice] = [await fleet.device("gw1"), ownerOf(fleet.hq), person()];
  await alice.ok(["auth", await owner.ok(["fleet", "invite", "--group", "ops"]), "--name", "alice"]);
  await owner.ok(["share", "/", "alice", "--action", "api-call", "--extra", "volt:manage-fleet"]);
  await owner.ok(["mkdir", "config"]);
  await owner.ok(["put", "-", "config", "--name", "app.conf"], "text");
  await alice.ok(["fleet", "push", "config", "--to", "gateways"]);
  await expect.poll(() => device.client.resources.idOf("config/app.conf")).toBeDefined();
});

test("query asks a fleet's devices, names those that it could not ask, and fails", async () => {
  const fleet = await newFleet("relayed");
  const [devices, alice] = [
    [await fleet.device("gw1"), await fleet.device("gw2"), await fleet.device("cam1")],
    person(),
  ];
  for (const { client, volt } of devices)
    await produce(client, await storedWire(client, {}, { name: "log" }), [`from ${volt.display_name}`]);
  await put(devices[0].client, "a", "text");
  await fleet.allow("ops", "gateways");
  await alice.ok(["auth", await ownerOf(fleet.hq).ok(["fleet", "invite", "--group", "ops"]), "--name", "alice"]);
  await fleet.settled();
  expect(await alice.ok(["query", "--node", "gw*", "--sort", "--payload-only"])).toBe("from gw1\nfrom gw2");
  await devices[1].close();
  await expect.poll(async () => (await fleet.member("gw2")).online).toBe(false);
  expect(await alice.run(["query", "log", "--count"])).toMatchObject({
    status: 1,
    stdout: "2\n",
    stderr: expect.stringMatching(/No result from gw2 .*offline; it was last seen at .*1 of 3 searches failed/s),
  });
  expect(JSON.parse(await alice.ok(["fleet", "ls", "--json"])).at(-1)).toMatchObject({
    name: "gw2",
    id: devices[1].volt.id,
    online: false,
    last_seen: expect.stringMatching(/^20.*Z$/),
    groups: ["gateways"],
    labels: {},
    version: expect.any(String),
  });
  expect(await alice.ok(["doctor", "--node", "gw1"])).toContain("session");
  await alice.fails(["--node", "gw1", "--node", "gw2", "ls"], "only once");
  await alice.fails(["--node", "gw1", "logout"], "--node does not go with `logout`");
  await ownerOf(await newNode()).fails(["ls", "--node", "gw1"], "--node needs a fleet");
  await fleet.hq.close();
  expect(await alice.ok(["cat", "a", "--node", "gw1"])).toBe("text");
});

test("with --if-missing, a provisioning script can run again, changes nothing, and still refuses another kind", async () => {
  const [owner, disk] = [ownerOf(await newNode()), folderWith({})];
  const script = (text) => [
    [["mkdir", "folder", "--alias", "f"]],
    [["wire", "create", "wire", "--persist"]],
    [["doc", "create", "synapse"]],
    [["link", "disk", disk]],
    [["expose", "ssh", text === "first" ? "22" : "23"]],
    [["transit", "create", "key"]],
    [["secret", "put", "secret"], text],
    [["put", "-", "--name", "file"], text],
    [["group", "create", "staff"]],
    [["user", "add", "ann"], `the ${text} password`],
    [["fleet", "init"]],
    [["pool", "init", "pool.key"]],
  ];
  const runAll = (text) => Promise.all(script(text).map(([args, input]) => owner.ok([...args, "--if-missing"], input)));
  expect(await runAll("first")).toEqual(await runAll("second"));
  const kept = await Promise.all(
    [["cat", "file"], ["secret", "get", "secret"], ["expose"]].map((args) => owner.ok(args)),
  );
  expect(kept).toEqual(["first", "first", expect.stringContaining(":22 ")]);
  expect(existsSync(join(owner.cwd, "pool.key"))).toBe(true);
  await Promise.all([
    owner.fails(["mkdir", "wire", "--if-missing"], "its kind is wire"),
    owner.fails(["wire", "create", "other", "--alias", "f", "--if-missing"], "is taken"),
    owner.fails(["fleet", "init"], "already"),
  ]);
});
