import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { clientFor, tempDir } from "../support/nodes.js";
import { need } from "../support/outside.js";
import { run, serve } from "../support/processes.js";

const python = existsSync(".tools/python") ? ".tools/python/bin/python" : "python3";

test("Python's grpcio, with stubs from proto/, calls as the owner and moves a file", async (context) => {
  const probe = await run(python, ["-c", "import grpc_tools"]).catch(() => undefined);
  need(context, probe?.status === 0, "Python with grpcio-tools");
  const [stubs, dataDir] = [tempDir(), tempDir()];
  const protos = readdirSync("proto/tdx", { recursive: true }).filter((name) => name.endsWith(".proto"));
  const outputs = [`--python_out=${stubs}`, `--grpc_python_out=${stubs}`];
  const generated = await run(python, [
    "-m",
    "grpc_tools.protoc",
    "-Iproto",
    ...outputs,
    ...protos.map((name) => join("tdx", name)),
  ]);
  expect(generated.status, generated.stderr).toBe(0);

  const { volt, owner } = await serve(dataDir);
  const { status, stdout, stderr } = await run(
    python,
    ["test/interop/client.py", volt.address, join(dataDir, "certs")],
    { env: { PYTHONPATH: stubs } },
  );
  expect(status, stderr).toBe(0);
  const { contentHash } = await clientFor(owner).resources.get("from-python.bin");
  expect(JSON.parse(stdout)).toEqual({
    node_id: volt.id,
    sent: contentHash,
    received: contentHash,
    stranger: "UNAUTHENTICATED",
  });
});
