import { delimiter, dirname, join } from "node:path";
import { expect, test } from "vitest";
import { createWire } from "../support/calls.js";
import { clientFor, tempDir } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { launch, launchCli, run, serve } from "../support/processes.js";
import { tokenFor } from "../support/raw.js";

const api = "tdx.volt_api.volt.v1";

async function stage(context) {
  const grpcurl = needProgram(context, "grpcurl");
  const dataDir = tempDir();
  const node = await serve(dataDir);
  const cert = (name) => join(dataDir, "certs", name);
  const asOwner = ["-cert", cert("owner.crt"), "-key", cert("owner.key")];
  const args = (flags, ...words) => ["-cacert", cert("ca.pem"), ...flags, node.volt.address, ...words];
  return { node, grpcurl, asOwner, args, call: (...given) => run(grpcurl, args(...given)) };
}

test("the command that serve prints works when pasted, whatever the folder is called", async (context) => {
  const env = { PATH: `${dirname(needProgram(context, "grpcurl"))}${delimiter}${process.env.PATH}` };
  const server = launchCli(["serve", "--data", join(tempDir(), "it's $HOME"), "--port", "0", "--name", "pasted"]);
  const [command] = (await server.until("stdout", /grpcurl .*\n/)).match(/grpcurl .*/);
  const { status, stdout, stderr } = await run("sh", ["-c", command], { env });
  expect(status, stderr).toBe(0);
  expect(JSON.parse(stdout).resource.name).toBe("pasted");
});

test("grpcurl lists and describes the API, and calls it by certificate or by token", async (context) => {
  const { node, call, asOwner } = await stage(context);
  expect((await call([], "list")).stdout).toContain(`${api}.FileAPI`);
  expect(await call([], "describe")).toMatchObject({ status: 0, stdout: expect.stringContaining("rpc SyncDocument") });
  expect((await call([], "grpc.health.v1.Health/Check")).stdout).toContain("SERVING");

  for (const flags of [asOwner, ["-H", `volt-token: ${tokenFor(node.owner)}`]]) {
    expect(JSON.parse((await call(flags, `${api}.VoltAPI/GetParameters`)).stdout).parameters.id).toBe(node.volt.id);
  }
  expect((await call([], `${api}.VoltAPI/GetParameters`)).stderr).toContain("Code: Unauthenticated");
});

test("grpcurl streams: it publishes, and stays subscribed after its half-close", async (context) => {
  const { node, grpcurl, args, call, asOwner } = await stage(context);
  const wire_id = await createWire(clientFor(node.owner));
  const data = (request) => [...asOwner, "-d", JSON.stringify(request)];
  const listener = launch(grpcurl, args(data({ wire_id, confirm: true }), `${api}.WireAPI/SubscribeWire`));
  await listener.until("stdout", /status/);
  expect((await call(data({ wire_id, chunk: btoa("21.5") }), `${api}.WireAPI/PublishWire`)).status).toBe(0);
  expect(await listener.until("stdout", /chunk.*\n/)).toContain(btoa("21.5"));
});
