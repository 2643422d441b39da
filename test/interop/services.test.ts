import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { LoginAPI } from "../../src/client/index.js";
import { reach, tempDir, ways } from "../support/nodes.js";
import { ended, officialClient } from "../support/official.js";
import { need, needProgram } from "../support/outside.js";
import { grant } from "../support/probes.js";
import { cli, entry, launch, launchCli, run } from "../support/processes.js";
import { closedPort } from "../support/relays.js";

const cases = [
  ...["empty_unary", "large_unary", "client_streaming", "server_streaming", "ping_pong", "empty_stream"],
  ...["timeout_on_sleeping_server", "cancel_after_begin", "cancel_after_first_response", "status_code_and_message"],
  ...["special_status_message", "custom_metadata", "unimplemented_method", "unimplemented_service"],
];

// Messages pass undecoded, so the node needs only the methods. The last is one that the server does not have.
const testService = `syntax = "proto3"; package grpc.testing; message M {}
  service TestService {
    rpc EmptyCall(M) returns (M); rpc UnaryCall(M) returns (M); rpc StreamingOutputCall(M) returns (stream M);
    rpc StreamingInputCall(stream M) returns (M); rpc FullDuplexCall(stream M) returns (stream M); rpc UnimplementedCall(M) returns (M);
  }`;

/** A folder in which commands run as this client. */
function folderFor({ config }) {
  const cwd = tempDir();
  writeFileSync(join(cwd, "volt.config.json"), JSON.stringify(config));
  return cwd;
}

async function ok(running) {
  const { status, stdout, stderr } = await running;
  expect(status, stderr).toBe(0);
  return stdout;
}

const proxyIn = async (cwd) => (await launchCli(["proxy", "--certs", "mine"], { cwd }).until("stdout", /\n/)).trim();

test.for(ways)("%s, gRPC's own interoperability client passes against its own server", async (way, context) => {
  const [client, server] = ["client", "server"].map((name) => needProgram(context, `grpc-interop-${name}`));
  const { owner, guest, node } = await reach(way);
  const bob = await guest("bob");
  const [ofOwner, ofBob, address] = [folderFor(owner), folderFor(bob), await closedPort()];
  launch(server, [`-port=${address.split(":")[1]}`]);
  writeFileSync(join(ofOwner, "test.proto"), testService);
  const id = await ok(cli(["expose", "test", address, "--grpc", "--proto", "test.proto"], { cwd: ofOwner }));
  await expect.poll(() => ok(cli(["expose"], { cwd: ofOwner }))).toContain("gRPC: serving");
  await grant(owner, id.trim(), bob, "read");
  const [host, port] = (way === "direct" ? node.volt.address : await proxyIn(ofBob)).split(":");
  const flags = [
    `-server_host=${host}`,
    `-server_port=${port}`,
    "-use_tls",
    "-use_test_ca",
    `-ca_file=${node.certsDir}/ca.pem`,
  ];
  const { token } = await bob.service(LoginAPI).createToken({});
  for (const name of cases)
    await ok(run(client, [...flags, `-additional_metadata=volt-token:${token}`, `-test_case=${name}`]));
  expect((await run(client, [...flags, "-test_case=empty_unary"])).stderr).toContain("Unauthenticated");
});

test("grpcurl finds and calls the Python example through a relay", async (context) => {
  const [grpcurl, python] = [
    needProgram(context, "grpcurl"),
    existsSync(".tools/python") ? ".tools/python/bin/python" : "python3",
  ];
  need(
    context,
    (await run(python, ["-c", "import grpc_tools"]).catch(() => {}))?.status === 0,
    "Python with grpcio-tools",
  );
  const { owner, guest } = await reach("relayed");
  const bob = await guest("bob");
  const [ofOwner, cwd] = [folderFor(owner), folderFor(bob)];
  const port = (await launch(python, ["examples/grpc/server.py", "0"]).until("stdout", /\n/)).trim();
  await ok(cli(["expose", "greeter", port, "--proto", resolve("examples/grpc/greeter.proto")], { cwd: ofOwner }));
  await ok(cli(["share", "greeter", "bob", "--method", "demo.Greeter/Greet"], { cwd: ofOwner }));
  const address = await proxyIn(cwd);
  const flags = "-cacert mine/ca.pem -cert mine/client.crt -key mine/client.key".split(" ");
  expect(await ok(run(grpcurl, [...flags, address, "list"], { cwd }))).toContain("demo.Greeter\n");
  const answer = await ok(run(grpcurl, [...flags, "-d", '{"name": "Bob"}', address, "demo.Greeter/Greet"], { cwd }));
  expect(JSON.parse(answer)).toEqual({ text: "Hello from Python, Bob", caller: bob.identityId });
});

test("the grpc-js and Connect examples and grpcurl call the hosted example, and each exits by itself", async (context) => {
  const grpcurl = needProgram(context, "grpcurl");
  const { owner, node } = await reach("relayed");
  const config = join(folderFor(owner), "volt.config.json");
  await launch(process.execPath, ["examples/grpc/server.js", config]).until("stdout", /^Hosting/);
  expect(await ok(run(process.execPath, ["examples/grpc/client.js", config]))).toBe(
    `Hello, grpc-js. You are ${owner.identityId}\n`,
  );
  expect(await ok(run(process.execPath, ["examples/grpc/connect-client.js", config]))).toBe(
    "Hello, Connect, from greeter\n",
  );
  const flags = ["-cacert", "ca.pem", "-cert", "owner.crt", "-key", "owner.key", "-d", '{"name": "you"}'];
  expect(await ok(run(grpcurl, [...flags, node.volt.address, "demo.Greeter/Greet"], { cwd: node.certsDir }))).toContain(
    "Hello, you",
  );
});

test.for(ways)("%s, the official client opens a terminal", async (way) => {
  const { owner } = await reach(way, { enableTerminal: true });
  const call = (await officialClient(owner.config)).CommandStream({
    control: { terminal_size: { rows: 11, cols: 77 } },
  });
  let text = "";
  call.on("data", ({ data }) => {
    text += Buffer.from(data ?? "", "base64");
  });
  const end = ended(call);
  await once(call, "data");
  call.write({ input: { data: Buffer.from("stty size; echo $((6*7)) $BASH; exit\n") } });
  await end;
  expect(text).toMatch(/11 77\r\n42 \S*bash/);
});

test("vi edits a file in `voltmesh shell` through a relay, on a terminal that is resized and then restored", async (context) => {
  const [script] = ["script", "vi"].map((name) => needProgram(context, name));
  const cwd = folderFor((await reach("relayed", { enableTerminal: true })).owner);
  const line = `stty rows 20 cols 90; tty > name; "$NODE" "$ENTRY" shell -- sh; echo "exit $?"; stty -a`;
  const env = { NODE: process.execPath, ENTRY: entry, TERM: "xterm", SHELL: "/bin/sh" };
  const { child, until, exited } = launch(script, ["-qec", line, "/dev/null"], { cwd, env });
  const type = (keys, awaited) => child.stdin.write(keys) && until("stdout", awaited);
  await until("stdout", /[#$] $/);
  await type("stty size\r", /20 90/);
  await ok(run("stty", ["-F", readFileSync(join(cwd, "name"), "utf8").trim(), "rows", "33", "cols", "101"]));
  await type(
    `until [ "$(stty size)" = "33 101" ]; do sleep 0.1; done; vi -u NONE -n ${cwd}/note; echo "vi $?"\r`,
    /~.*~.*~/s,
  );
  await type("ione\rtwö\x1bkddp:wq\r", /vi 0/);
  expect(readFileSync(join(cwd, "note"), "utf8")).toBe("twö\none\n");
  await type("exit 7\r", /exit 7\r\n.*exit 7/s);
  expect((await exited).stdout).toMatch(/ icanon .* echo /);
});
