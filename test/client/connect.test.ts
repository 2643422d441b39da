import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { compileProtos } from "../../src/apps/cli/services/proto-files.js";
import { openTransport } from "../../src/client/connect/index.js";
import { VoltAPI } from "../../src/client/index.js";
import { all } from "../support/calls.js";
import { reach } from "../support/nodes.js";
import { probeProto } from "../support/probe-server.js";
import { expose, listeningProbe } from "../support/probes.js";

const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, await compileProtos([probeProto], [])));

test("Connect's clients make every shape of call through a relay, and get errors with their metadata", async () => {
  const { owner, node } = await reach("relayed");
  const server = await listeningProbe();
  const transport = await openTransport(owner.config);
  onTestFinished(transport.close);
  const probe = createClient(registry.getService("test.v1.Probe"), transport);
  await expect(probe.unary({})).rejects.toMatchObject({ code: Code.Unimplemented });
  await expose(owner, "probe", server.address);
  async function* notes(failure) {
    yield* [{ text: "a" }, { text: "b" }];
    if (failure) throw failure;
  }

  const got = [];
  const note = (metadata) => got.push(metadata.get("x-text"));
  const options = { headers: { "x-text": "hi" }, onHeader: note, onTrailer: note };
  expect([(await probe.unary({}, options)).text, got]).toEqual(["probe", ["hi", "hi"]]);
  expect(await all(probe.down({ count: 200 }))).toHaveLength(200);
  expect((await probe.up(notes())).count).toBe(2);
  expect((await all(probe.chat(notes()))).map(({ text }) => text)).toEqual(["a", "b"]);
  expect((await createClient(VoltAPI, transport).getResource({ resourceId: node.volt.id })).resource.id).toBe(
    node.volt.id,
  );

  const failure = await probe.unary({ text: "fail" }, options).catch((error) => error);
  expect([failure.code, failure.metadata.get("x-text")]).toEqual([Code.Unavailable, expect.stringContaining("hi")]);
  await expect(probe.up(notes(new Error("no more")))).rejects.toThrow("no more");
  await expect(probe.unary({ text: "hang" }, { timeoutMs: 200 })).rejects.toMatchObject({
    code: Code.DeadlineExceeded,
  });
  const cancel = new AbortController();
  const cancelled = probe.unary({ text: "hang" }, { signal: cancel.signal, onHeader() {} });
  await expect
    .poll(() => server.seen.filter(({ request, cancelled }) => request?.text === "hang" && !cancelled))
    .toHaveLength(1);
  cancel.abort();
  await expect(cancelled).rejects.toMatchObject({ code: Code.Canceled });
  await expect.poll(() => server.seen.at(-1).cancelled).toBe(true);
  await node.close();
  await expect(probe.unary({})).rejects.toMatchObject({ code: Code.Unavailable });
});
