import { expect, test } from "vitest";
import { needProgram, needTrace } from "../support/outside.js";
import { run } from "../support/processes.js";

test("a tiny run of the benchmark gives a figure for each workload and its peer", {
  timeout: 400_000,
}, async (context) => {
  for (const program of [
    "nats",
    "nats-server",
    "etcd",
    "h2load",
    "ssh",
    "sshd",
    "openssl",
    "nginx",
    "grpc-interop-server",
    "sqlite3",
    "jq",
    "rsync",
    "syncthing",
  ])
    needProgram(context, program);
  needTrace(context, "sveltecomponent");
  const { status, stdout, stderr } = await run(process.execPath, [".tools/scripts/bench/main.js", "--tiny", "--json"]);
  expect(status, stderr).toBe(0);
  const { results } = JSON.parse(stdout);
  expect(results).toHaveLength(68);
  expect(
    results.filter(({ ours, peer, ratio }) => !Number.isFinite(ours.median) || (peer && !(ratio.median > 0))),
  ).toEqual([]);
});
