import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { VoltAPI } from "../../src/client/index.js";
import { createFile, refused } from "../support/calls.js";
import { clientFor, guestOf, newNode, tempDir } from "../support/nodes.js";
import { cli, readJson, run, serve } from "../support/processes.js";

const portOf = ({ volt }) => Number(volt.address.split(":")[1]);
const mode = (...path) => statSync(join(...path)).mode & 0o777;

test("the first start makes the node and its files, prints one line, and stops cleanly", async () => {
  const dataDir = join(tempDir(), "new", "node");
  const { line, volt, owner, stop } = await serve(dataDir, ["--name", "Kitchen", "--challenge", "hush"]);
  expect(line).toEqual({ id: volt.id, address: volt.address, http_address: volt.http_address });
  expect(Object.keys(volt)).toEqual([
    "id",
    "display_name",
    "address",
    "http_address",
    "ca_pem",
    "public_key",
    "fingerprint",
  ]);
  expect(volt).toMatchObject({ display_name: "Kitchen", address: expect.stringMatching(/^127\.0\.0\.1:/) });
  expect(owner.volt).toEqual(volt);
  expect(readFileSync(join(dataDir, "certs/ca.pem"), "utf8")).toBe(volt.ca_pem);
  expect(["", "owner.json", "node.key", "certs/owner.key"].map((name) => mode(dataDir, name))).toEqual([
    0o700, 0o600, 0o600, 0o600,
  ]);
  expect(await (await fetch(`${volt.http_address}/discover`)).json()).toEqual(volt);
  expect((await fetch(`${volt.http_address}/owner.json`)).status).toBe(404);

  await createFile(clientFor(owner), "open connection", "x");
  expect(await stop("SIGTERM")).toMatchObject({ status: 0, stdout: `${JSON.stringify(line)}\n`, stderr: "" });
});

test("each flag has a variable, in which false means false", async () => {
  const [dataDir, certs] = [tempDir(), tempDir()];
  const env = {
    VOLTMESH_NAME: "env",
    VOLTMESH_CERTS: certs,
    VOLTMESH_RELAY: "true",
    VOLTMESH_RELAY_OPEN: "false",
    VOLTMESH_CHALLENGE: "",
    VOLTMESH_ADVERTISE: "volt.example:443",
  };
  const { owner, volt } = await serve(dataDir, [], { env });
  const { parameters } = await clientFor(owner).service(VoltAPI).getParameters({});
  expect(parameters).toMatchObject({ name: "env", hasRelay: true, relayOpen: false, approveOnChallenge: false });
  expect([volt.address, existsSync(join(certs, "owner.crt"))]).toEqual(["volt.example:443", true]);
});

test("a start that cannot work exits with one line that names the cause", async () => {
  const running = await newNode();
  const notJson = join(tempDir(), "relay.json");
  writeFileSync(notJson, '{\n"id": 1,,}');
  for (const [flags, text, env] of [
    [["--data", running.dataDir], `another node is using ${running.dataDir}`],
    [["--port", String(portOf(running))], "it is in use; choose another --port"],
    [["--http-port", String(portOf(running))], "choose another --http-port"],
    [["--port", "70000"], "from 0 to 65535"],
    [["--host", "not a host"], "--host must be"],
    [["--via", notJson], "relay.json is not valid JSON (line 2)"],
    [["--data", join(notJson, "node")], "relay.json"],
    [[], "VOLTMESH_RELAY must be true or false", { VOLTMESH_RELAY: "maybe" }],
  ]) {
    const { status, stdout, stderr } = await cli(["serve", "--data", tempDir(), "--port", "0", ...flags], { env });
    expect({ status, stdout, lines: stderr.trimEnd().split("\n") }).toEqual({
      status: 1,
      stdout: "",
      lines: [expect.stringContaining(text)],
    });
  }
  expect(readJson(running.dataDir, "volt.json")).toEqual(running.volt);
});

test("on another address a node is still known to its clients, and another node on its old address is refused", async () => {
  const node = await newNode({ name: "moved" });
  const { config } = await guestOf(node.volt);
  await node.close();
  const impostor = await newNode();
  const atOldAddress = { ...config, volt: { ...config.volt, address: impostor.volt.address } };
  await refused(clientFor(atOldAddress).resources.get(""), "Unavailable", `is not ${node.volt.id}`);

  const { volt, owner } = await newNode({ dataDir: node.dataDir, host: "localhost" });
  expect({ ...volt, address: "", http_address: "" }).toEqual({ ...node.volt, address: "", http_address: "" });
  expect(owner.credential).toMatchObject({
    key: node.owner.credential.key,
    session_id: node.owner.credential.session_id,
  });
  expect((await clientFor({ ...config, volt: { ...config.volt, address: volt.address } }).resources.get("")).name).toBe(
    "guest",
  );
});

test("a lost owner.json is replaced, for the same owner", async () => {
  const node = await newNode();
  const file = await createFile(clientFor(node.owner), "mine", "x");
  await node.close();
  rmSync(join(node.dataDir, "owner.json"));
  const { owner } = await newNode({ dataDir: node.dataDir });
  expect(owner.credential.key).not.toBe(node.owner.credential.key);
  expect((await clientFor(owner).resources.get("mine")).id).toBe(file);
});

test.for([
  ["node.key", "node.key is missing"],
  ["store", "its store is empty"],
])("a folder that lost its %s is reported, and never gets a new identity", async ([lost, text]) => {
  const node = await newNode();
  await node.close();
  rmSync(join(node.dataDir, lost), { recursive: true });
  await refused(newNode({ dataDir: node.dataDir }), "DataLoss", text);
  expect(readJson(node.dataDir, "volt.json").id).toBe(node.volt.id);
});

test("the demo runs to its end", async () => {
  const { status, stdout, stderr } = await run(process.execPath, [".tools/scripts/demo.js"]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(stdout).toMatch(/SHA-256.*"celsius":21\.4.*sensor reads: (Filter.+way\.)\s+office reads: \1/s);
});
