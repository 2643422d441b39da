// Three machines as network namespaces of the test's own, joined by a bridge in the relay's. None has a way out.

import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { namespaces } from "../support/namespaces.js";
import { tempDir } from "../support/nodes.js";
import { needProgram } from "../support/outside.js";
import { entry, launch, readJson, run, serve } from "../support/processes.js";

const addresses = { relay: "192.0.2.1", node: "192.0.2.2", caller: "192.0.2.3" };
const dialOutOnly = `table inet wall {
  chain input {
    type filter hook input priority 0; policy drop;
    iif lo accept
    ct state established,related accept
  }
}`;

/** Returns, for each machine, the words that run a program on it. */
function network(context) {
  const machines = namespaces(context, Object.keys(addresses));
  machines.network("lan", addresses);
  return machines.at;
}

test("behind a firewall that only lets it dial out, a node is reached through its relay and not directly", async (context) => {
  const [grpcurl, nft, at, cwd] = [
    needProgram(context, "grpcurl"),
    needProgram(context, "nft"),
    network(context),
    tempDir(),
  ];
  const words = (name, args) => [at(name)[0], [...at(name).slice(1), ...args]];
  const cli = (args) => [process.execPath, entry, ...args];
  async function ok(name, args, input) {
    const { status, stdout, stderr } = await run(...words(name, args), { cwd, input });
    expect(status, stderr).toBe(0);
    return stdout.trim();
  }
  const start = (name, flags) =>
    serve(join(cwd, name), ["--host", "0.0.0.0", "--advertise", addresses[name], ...flags], { wrapper: at(name) });
  const toRelay = () => ok("relay", cli(["invite", "-c", "relay/owner.json"]));

  await start("relay", ["--relay"]);
  const node = await start("node", ["--name", "walled", "--via", await toRelay()]);
  const direct = [grpcurl, "-connect-timeout", "3", "-cacert", "node/certs/ca.pem", node.volt.address, "list"];
  // So it is the firewall that stops this below, and no mistake in the network.
  expect(await ok("caller", direct)).toContain("VoltAPI");
  await ok("node", [nft, "-f", "-"], dialOutOnly);
  // The node must get out through the firewall, not just keep the link that it had.
  await node.stop("SIGTERM");
  const { volt } = await start("node", [
    "--port",
    node.volt.address.split(":")[1],
    "--via",
    join(cwd, "relay", "volt.json"),
  ]);

  await ok(
    "caller",
    cli(["auth", await ok("node", cli(["invite", "-c", "node/owner.json", "--via", await toRelay()]))]),
  );
  const config = readJson(cwd, "volt.config.json");
  writeFileSync(join(cwd, "direct.json"), JSON.stringify({ ...config, volt }));
  const refusals = Promise.all(
    [direct, cli(["ls", "-c", "direct.json"])].map((args) => run(...words("caller", args), { cwd })),
  );

  const content = randomBytes(3_000_000);
  writeFileSync(join(cwd, "sent"), content);
  await ok("caller", cli(["put", "sent"]));
  await ok("caller", cli(["get", "sent", "back"]));
  expect(content.equals(readFileSync(join(cwd, "back")))).toBe(true);

  const proxy = launch(...words("caller", cli(["proxy", "--certs", "mine"])), { cwd });
  const port = (await proxy.until("stdout", /:\d+\n/)).trim();
  const call = [
    "-d",
    JSON.stringify({ resource_id: config.credential.identity_did }),
    port,
    "tdx.volt_api.volt.v1.VoltAPI/GetResource",
  ];
  const withCertificate = [grpcurl, "-cacert", "mine/ca.pem", "-cert", "mine/client.crt", "-key", "mine/client.key"];
  expect(JSON.parse(await ok("caller", [...withCertificate, ...call])).resource.id).toBe(
    config.credential.identity_did,
  );
  // The port lends nobody the identity of whoever opened it.
  const bare = await run(...words("caller", [grpcurl, "-cacert", "mine/ca.pem", ...call]), { cwd });
  expect(bare.stderr).toContain("Unauthenticated");

  expect(await refusals).toMatchObject([
    { status: 1, stderr: expect.stringContaining("deadline exceeded") },
    { status: 1, stderr: expect.stringContaining(`cannot reach ${volt.address}: no answer`) },
  ]);
}, 120_000);
