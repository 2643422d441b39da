// gRPC's own test server, called through a node, through nginx and directly.
import { create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { join, LoginAPI, PolicyDecision, ServiceAPI, VoltAPI } from "voltmesh";
import type { Stage } from "../stage.js";
import { h2load } from "./h2load.js";
import { interopServer, nginxBefore } from "./peers.js";
import { fieldsOf } from "./protobuf.js";
import { type Contender, check, MiB, type Size, type Workload } from "./workload.js";

const api = "grpc.testing.TestService";
const smallBytes = 128;
const largeBytes = 64 * 1024;

function roundsAt(stage: Stage, size: Size, base: string, token?: string): () => Promise<Record<string, number>> {
  const target = (method: string): { url: string; token?: string } => ({
    url: `${base}/${api}/${method}`,
    ...(token && { token }),
  });
  const payloadOf = (bytes: number): Uint8Array => fieldsOf([2, Buffer.alloc(bytes)]);
  const answerBytes = (bytes: number): number => fieldsOf([1, payloadOf(bytes)]).length;

  /** Messages a second, in one stream after another. */
  async function streamed(bytes: number, length: number): Promise<number> {
    const body = Buffer.concat(Array(length).fill(fieldsOf([2, fieldsOf([1, bytes])])));
    const { rate, bytesEach } = await h2load(stage, { ...target("StreamingOutputCall"), body, count: 4, width: 1 });
    check(bytesEach + 5 === length * (answerBytes(bytes) + 5), "the streams' size");
    return rate * length;
  }

  return async () => {
    const body = fieldsOf([2, smallBytes], [3, payloadOf(smallBytes)]);
    const { rate: unary, bytesEach } = await h2load(stage, { ...target("UnaryCall"), body, count: size(30_000) });
    check(bytesEach === answerBytes(smallBytes), "the answers' size");
    const small = await streamed(smallBytes, size(100_000));
    return { unary, small, large: ((await streamed(largeBytes, size(2000))) * largeBytes) / MiB };
  };
}

/** The caller is a guest with a token, who has been given just these methods. */
const throughNode: Contender = async (stage, size) => {
  const { owner: ownerConfig, address } = await stage.serve(["--challenge", "bench"]);
  const owner = stage.client(ownerConfig);
  const guest = stage.client((await join({ client_name: "guest", volt: ownerConfig.volt }, { code: "bench" })).config);
  const method = [{ name: "UnaryCall" }, { name: "StreamingOutputCall", serverStreaming: true }];
  const file = [{ name: "test.proto", package: "grpc.testing", service: [{ name: "TestService", method }] }];
  const { server } = await owner.service(ServiceAPI).exposeServer({
    place: { name: "test" },
    address: await interopServer(stage),
    descriptors: toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file })),
  });
  const rule = {
    resourceId: server?.resource?.id ?? "",
    subject: { case: "identityDid", value: guest.identityId },
    access: "volt:service-call",
    decision: PolicyDecision.PERMIT,
  } as const;
  await owner
    .service(VoltAPI)
    .saveAccess({ accessList: method.map(({ name }) => ({ ...rule, extra: `${api}/${name}` })) });
  return roundsAt(stage, size, `https://${address}`, (await guest.service(LoginAPI).createToken({})).token);
};

function beside(peer: string, must: number, theirs: Contender): Workload {
  const rows = {
    unary: { work: "Unary calls to a server behind a node", unit: "/s", must },
    small: { work: "A stream of 128-byte messages from it", unit: "/s", must },
    large: { work: "A stream of 64 KiB messages", unit: "MiB/s", must },
  };
  return { peer, rows, ours: throughNode, theirs };
}

export const proxied = beside("nginx", 0.5, async (stage, size) =>
  roundsAt(stage, size, `https://${await nginxBefore(stage, await interopServer(stage))}`),
);

export const unproxied = beside("The server itself", 0, async (stage, size) =>
  roundsAt(stage, size, `http://${await interopServer(stage)}`),
);
