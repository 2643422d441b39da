import { readFile } from "node:fs/promises";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { type FileDescriptorProto, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Option } from "commander";
import { invalid, notFound, quote, systemCode } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import { type Server, ServiceAPI } from "../../../gen/voltmesh/v1/service_api_pb.js";
import { each } from "../arguments.js";
import { aliasesIn, splitPath } from "../new-resource.js";

export interface GrpcFlags {
  readonly grpc?: boolean;
  readonly proto?: string[];
  readonly importPath?: string[];
  readonly protoset?: string[];
  readonly tls?: boolean;
  readonly cacert?: string;
  readonly servername?: string;
  readonly cert?: string;
  readonly key?: string;
}

/** They are named as grpcurl's are. Each implies --grpc. */
export function grpcOptions(): Option[] {
  const tls = { grpc: true, tls: true };
  return [
    new Option("--grpc", "it is a gRPC server: serve its methods on the node's own port, with identity and policy"),
    new Option("--proto <file>", "its definitions, if it has no reflection; repeatable")
      .argParser(each)
      .implies({ grpc: true }),
    new Option("--import-path <dir>", "where --proto and its imports are; repeatable")
      .argParser(each)
      .implies({ grpc: true }),
    new Option("--protoset <file>", "its compiled definitions; repeatable")
      .argParser(each)
      .conflicts("proto")
      .implies({ grpc: true }),
    new Option("--tls", "the gRPC server takes TLS").implies(tls),
    new Option("--cacert <file>", "the authority behind its certificate").implies(tls),
    new Option("--servername <name>", "the name in its certificate, if not the address's").implies(tls),
    new Option("--cert <file>", "a client certificate for the node to show it").implies(tls),
    new Option("--key <file>", "that certificate's key").implies(tls),
  ];
}

export async function exposeGrpc(
  client: VoltClient,
  path: string,
  address: string,
  flags: GrpcFlags & { readonly alias?: string },
): Promise<Server> {
  const { readTextFile } = await import("../../../client/json-file.js");
  const textOf = async (file: string | undefined): Promise<string> => {
    const text = file === undefined ? "" : await readTextFile(file);
    if (file !== undefined && !text.includes("-----BEGIN")) throw invalid(quote(file), "is not in PEM");
    return text;
  };
  const { folder, name } = splitPath(path);
  const alias = aliasesIn(flags.alias);
  const { server } = await client.service(ServiceAPI).exposeServer({
    address,
    descriptors: await descriptorsIn(flags),
    tls: flags.tls
      ? {
          caPem: await textOf(flags.cacert),
          serverName: flags.servername,
          certPem: await textOf(flags.cert),
          keyPem: await textOf(flags.key),
        }
      : undefined,
    place: { parentId: await client.resources.folderId(folder), name, alias },
  });
  return server as Server;
}

async function descriptorsIn({ proto, importPath, protoset }: GrpcFlags): Promise<Uint8Array | undefined> {
  if (proto) return (await import("./proto-files.js")).compileProtos(proto, importPath ?? []);
  if (importPath) throw invalid("--import-path", "needs --proto");
  if (!protoset) return undefined;
  const files = (await Promise.all(protoset.map(readProtoset))).flat();
  const file = [...new Map(files.map((one) => [one.name, one])).values()];
  return toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
}

async function readProtoset(path: string): Promise<FileDescriptorProto[]> {
  const bytes = await readFile(path).catch((error: unknown) => {
    throw notFound(`cannot read ${quote(path)} (${systemCode(error)})`);
  });
  try {
    const { file } = fromBinary(FileDescriptorSetSchema, bytes);
    if (file.length > 0) return file;
  } catch {}
  throw invalid(
    quote(path),
    "is not a protoset, as `protoc --descriptor_set_out` writes; for a .proto file, use --proto",
  );
}
