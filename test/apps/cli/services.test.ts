import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MiB } from "../../support/calls.js";
import { newFleet } from "../../support/fleets.js";
import { guestOf, newNode, tempDir } from "../../support/nodes.js";
import { probeProto } from "../../support/probe-server.js";
import { channelClient, listeningProbe } from "../../support/probes.js";
import { cli, launchCli } from "../../support/processes.js";

const configOf = ({ dataDir }) => ["-c", join(dataDir, "owner.json")];
const as =
  (node) =>
  (line, more = [], options = {}) =>
    cli([...configOf(node), ...line.split(" "), ...more], options);
const fails = (pattern, status = 1) => ({ status, stderr: expect.stringMatching(pattern) });

test("expose takes a protoset, and share --method checks its methods and says what else is allowed", async () => {
  const node = await newNode();
  const voltmesh = as(node);
  const { address } = await listeningProbe({ reflection: false });
  const protoset = join(tempDir(), "probe.binpb");
  execFileSync(process.execPath, ["node_modules/@bufbuild/buf/bin/buf", "build", probeProto, "-o", protoset], {
    cwd: ".",
  });
  expect(await voltmesh(`expose probe ${address} --grpc`)).toMatchObject(fails(/no reflection.*--proto/));
  expect(await voltmesh(`expose probe ${address} --protoset ${probeProto}`)).toMatchObject(fails(/not a protoset/));
  const { stdout: id, stderr } = await voltmesh(`expose probe ${address} --protoset ${protoset}`);
  expect(stderr).toBe("The node now serves 4 methods of test.v1.Probe.\n");
  expect((await voltmesh("expose probe 1 --grpc --if-missing")).stdout).toBe(id);
  expect((await voltmesh("services")).stdout).toBe(`${id.trim()}  online  probe  test.v1.Probe\n`);

  const client = await channelClient((await guestOf(node.volt, "bob")).config);
  expect(await voltmesh("share probe bob --method test.v1.Probe/Unar")).toMatchObject(
    fails(/only test.v1.Probe.Unary/),
  );
  expect(await voltmesh("share probe bob --method", [""])).toMatchObject(fails(/empty/));
  await voltmesh("share probe bob --method test.v1.Probe/Up");
  expect(await client.ask()).toMatch(/^PERMISSION_DENIED/);
  expect((await voltmesh("can bob service-call probe --extra test.v1.Probe/Up")).status).toBe(0);
  await voltmesh("share probe bob");
  expect(await client.ask()).toBe("probe");
  expect((await voltmesh("share probe bob --method test.v1.Probe/Up")).stderr).toContain("can still call every method");
});

test("shell passes bytes, stderr, the exit code and signals, and fleet run names each result", async () => {
  const fleet = await newFleet();
  const [one, two] = [await fleet.device("gw1", undefined, { enableTerminal: true }), await fleet.device("gw2")];
  await (await fleet.device("gw3")).close();
  const voltmesh = as(fleet.hq);
  await voltmesh("fleet allow owner --on gateways --program sh");
  const input = randomBytes(3 * MiB);
  const { status, bytes, stderr } = await voltmesh("--node gw1 shell -- sh -c", ["cat; echo oops >&2; exit 9"], {
    input,
  });
  expect([status, bytes.equals(input), stderr]).toEqual([9, true, "oops\n"]);
  expect(await voltmesh("--node gw1 shell -- id")).toMatchObject(fails(/volt:command-invoke/, 255));
  expect(await as(one)("shell", [], { input: "echo $((6*7))" })).toMatchObject({ status: 0, stdout: "42\n" });
  const trapping = launchCli([
    ...configOf(one),
    "shell",
    "--",
    "sh",
    "-c",
    "trap 'exit 5' TERM; echo ready; sleep 600 & wait",
  ]);
  await trapping.until("stdout", /ready/);
  expect((await trapping.stop("SIGTERM")).status).toBe(5);

  const script = [String.raw`printf 'a\033[2J\nb'; echo c >&2`];
  const text = await voltmesh("fleet run gateways -- sh -c", script);
  expect([text.status, text.stdout.includes("\x1b"), text.stdout.replace(/a.*/, "a")]).toEqual([
    1,
    false,
    "gw1: a\ngw1: b\n",
  ]);
  for (const line of [
    /gw1: c\n/,
    /gw1 exited with 0/,
    /gw2 failed: .*enable_terminal/,
    /gw3 failed: .*offline/,
    /2 of 3 devices: gw2, gw3/,
  ])
    expect(text.stderr).toMatch(line);
  await as(two)("settings enable_terminal=true");
  await voltmesh("fleet retire gw3");
  const json = await voltmesh("fleet run gateways --json -- sh -c", script);
  expect([json.status, ...json.stdout.trim().split("\n").map(JSON.parse)]).toMatchObject([
    0,
    ...Array(2).fill({ name: expect.stringMatching(/^gw[12]$/), exit_code: 0, stdout: "a\x1b[2J\nb", stderr: "c\n" }),
  ]);
  expect(await voltmesh("fleet run gateways --timeout 1s -- sh -c", ["sleep 600"])).toMatchObject(fails(/too long/));
  expect(await voltmesh("fleet run nobody -- true")).toMatchObject(fails(/no device in the group/));
});
