import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { AdminAPI, LoginAPI, PolicyDecision, TerminalAPI, VoltAPI } from "../../../src/client/index.js";
import { all, MiB, refused } from "../../support/calls.js";
import { newFleet } from "../../support/fleets.js";
import { clientFor, reach } from "../../support/nodes.js";
import { grant, ungrant } from "../../support/probes.js";
import { everyWay, reachBy } from "../../support/relays.js";

const on = { enableTerminal: true };
const enable = (client, enableTerminal = true) =>
  client.service(VoltAPI).saveParameters({ parameters: { enableTerminal }, updateMask: ["enable_terminal"] });
const isRunning = (pid) => existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));

async function start(client, [command, ...arg], more = {}) {
  const stream = await client.service(TerminalAPI).commandStream();
  const control = (value) => stream.post({ payload: { case: "control", value } });
  const got = { data: [], stderr: [] };
  const text = () => Buffer.concat(got.data).toString();
  async function read() {
    const response = await stream.read();
    for (const name of ["data", "stderr"]) if (response) got[name].push(response[name]);
    got.exitCode ??= response?.exitCode;
    return response;
  }
  control({ command, arg, ...more });
  return {
    stream,
    control,
    type: (data, end) => stream.post({ payload: { case: "input", value: { data: Buffer.from(data), end } } }),
    async until(pattern) {
      while (!pattern.test(text())) expect(await read(), text()).toBeDefined();
      return pattern.exec(text());
    },
    async result() {
      while (await read());
      return {
        text: text(),
        bytes: Buffer.concat(got.data),
        stderr: Buffer.concat(got.stderr).toString(),
        exitCode: got.exitCode,
      };
    },
  };
}

const run = async (client, words, more = { pipes: true }) => (await start(client, words, more)).result();

describe.each(everyWay)("%s", (way) => {
  test("pipes pass exact bytes, stderr and the exit code; a terminal has a size, signals and Ctrl-C", async () => {
    const { owner } = await reachBy(way, on);
    const data = randomBytes(MiB);
    const cat = await start(owner, ["sh", "-c", "cat; echo oops >&2; exit 3"], { pipes: true });
    cat.type(data, true);
    const { bytes, ...rest } = await cat.result();
    expect([bytes.equals(data), rest.stderr, rest.exitCode]).toEqual([true, "oops\n", 3]);

    const shell = await start(owner, ["sh"], { terminalSize: { rows: 30, cols: 100 }, term: "vt100" });
    shell.type("stty size; echo $TERM\n");
    await shell.until(/30 100\r\nvt100/);
    shell.control({ terminalSize: { rows: 40, cols: 120 } });
    shell.type("stty size; sh -c 'echo be\\gun; exec sleep 600'\n");
    await shell.until(/40 120\r\nbegun/);
    shell.type("\x03");
    await shell.until(/\^C/);
    shell.type("echo a\\fter\n");
    await shell.until(/after/);
    shell.control({ interrupt: 9 });
    expect((await shell.result()).exitCode).toBe(137);
  });
});

test("it is off until the owner turns it on, needs its own right, and each use is audited", async () => {
  const { owner, guest, volt } = await reach("direct");
  const bob = await guest("bob");
  await refused(run(owner, ["true"]), "FailedPrecondition", "enable_terminal");
  await grant(owner, volt.id, bob, "api-call");
  await refused(enable(bob), "PermissionDenied", "owner");
  await enable(owner);
  await grant(owner, volt.id, bob, "write");
  await owner.service(VoltAPI).setPolicy({ customPolicy: "permit (principal, action, resource);" });
  await refused(run(bob, ["true"]), "PermissionDenied", "volt:command-invoke");
  await refused(grant(bob, volt.id, bob, "command-invoke"), "PermissionDenied");
  await refused(grant(owner, volt.id, bob, "command-invoke", "rm", PolicyDecision.DENY), "InvalidArgument");
  const { token } = await owner.service(LoginAPI).createToken({ scopes: [{ resourceId: volt.id, action: "write" }] });
  await refused(
    run(clientFor({ ...owner.config, credential: { ...owner.config.credential, token } }), ["true"]),
    "PermissionDenied",
  );

  await grant(owner, volt.id, bob, "command-invoke", "echo, env,sleep");
  vi.stubEnv("VOLTMESH_PASSPHRASE", "secret");
  vi.stubEnv("AWS_SECRET_ACCESS_KEY", "secret");
  onTestFinished(() => vi.unstubAllEnvs());
  expect((await run(bob, ["echo", "$HOME;", "é"])).text).toBe("$HOME; é\n");
  const { text } = await run(bob, ["env"]);
  expect([text.includes("secret"), text.includes(`VOLT_CALLER=${bob.identityId}\n`)]).toEqual([false, true]);
  for (const words of [[""], ["sh"], ["./echo"], ["echo, env"]]) await refused(run(bob, words), "PermissionDenied");
  await refused(run(owner, ["no-such-program"], {}), "NotFound");
  await refused(run(owner, ["echo", "a\0b"], {}), "InvalidArgument");
  await refused(run(owner, ["echo"], { terminalSize: { rows: -1 } }), "InvalidArgument");
  const entries = await all(owner.service(AdminAPI).readAudit({}));
  expect(entries.filter(({ detail }) => detail.startsWith("ran ")).map(({ actor, detail }) => [actor, detail])).toEqual(
    [
      [bob.identityId, 'ran "env"'],
      [bob.identityId, 'ran "echo" "$HOME;" "é"'],
    ],
  );
});

test.for([true, false])("with pipes %s, all that a call started ends with it, however it ends", async (pipes) => {
  const { owner, guest, volt, node } = await reach("direct", on);
  const bob = await guest("bob");
  const script = `trap "" HUP; sleep 600 & a=$!; setsid sleep 600 & b=$!; set -m; env -i sleep 600 & echo pids $$ $a $b $!; read x`;
  const endings = [
    (call) => call.type("\n"),
    (call) => call.stream.cancel(),
    () => ungrant(owner, bob),
    () => enable(owner, false).then(() => enable(owner)),
    () => node.close(),
  ];
  for (const end of endings) {
    await grant(owner, volt.id, bob, "command-invoke");
    const call = await start(bob, ["bash", "-c", script], { pipes });
    const pids = (await call.until(/pids ([\d ]+)\r?\n/))[1].split(" ");
    expect(pids.filter(isRunning)).toHaveLength(4);
    await end(call);
    await expect.poll(() => pids.filter(isRunning)).toEqual([]);
  }
});

test.for([true, false])(
  "with pipes %s, a slow caller loses no output, and unread input stops nothing",
  async (pipes) => {
    const { owner } = await reach("direct", { ...on, limits: { maxUnsentBytes: 1024 } });
    const counting = await start(owner, ["seq", "400000"], { pipes });
    const deaf = await start(owner, ["sh", "-c", "stty raw -echo; echo ready; sleep 600"], { pipes });
    await deaf.until(/ready/);
    deaf.type(Buffer.alloc(MiB, "x"));
    await sleep(500);
    const lines = (await counting.result()).text.trimEnd().split(/\r?\n/);
    expect([lines.length, lines.at(-1)]).toEqual([400_000, "400000"]);
    for (let round = 0; round < 10; round++)
      expect((await run(owner, ["seq", "3000"], { pipes })).text).toMatch(/\n3000\r?\n$/);
    expect((await run(owner, ["printf", "\\377\\303"], { pipes })).bytes).toEqual(Buffer.from([255, 195]));
    const counter = await start(owner, ["wc", "-c"], { pipes });
    counter.type("abc");
    counter.stream.end();
    expect((await counter.result()).text).toMatch(/3\r?\n$/);
  },
);

test("a fleet rule can give some programs, but cannot turn the terminal on", async () => {
  const fleet = await newFleet();
  const device = await fleet.device("gw1");
  await fleet.allow("ops", "gateways", { actions: ["api-call", "write"], privilege: "all" });
  const alice = await (await fleet.person("alice")).on("gw1");
  await refused(enable(alice), "PermissionDenied", "owner");
  await enable(device.client);
  await refused(run(alice, ["true"]), "PermissionDenied");
  await refused(fleet.allow("ops", "gateways", { actions: ["command-invoke"], path: "bin" }), "InvalidArgument");
  await fleet.allow("ops", "gateways", { actions: ["command-invoke"], extra: "true" });
  await fleet.settled();
  expect((await run(alice, ["true"])).exitCode).toBe(0);
  await refused(run(alice, ["false"]), "PermissionDenied");
});

test("a program inherits neither the store's files nor another's terminal, and the audit has all of a long command", async () => {
  const { owner } = await reach("direct", on);
  await (await start(owner, ["sh", "-c", "echo ready; read x"])).until(/ready/);
  for (const pipes of [true, false])
    expect((await run(owner, ["sh", "-c", `${" ".repeat(2000)}ls -1 /proc/$$/fd; true`], { pipes })).text).toMatch(
      /^0\s+1\s+2\s+$/,
    );
  const details = (await all(owner.service(AdminAPI).readAudit({}))).map(({ detail }) => detail);
  expect(details.filter((detail) => detail.includes("ls -1"))).toHaveLength(2);
  await refused(run(owner, ["echo", "x".repeat(20_000)]), "InvalidArgument", "as input");
});
