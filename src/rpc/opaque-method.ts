import { create, createFileRegistry, type DescMethod } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";

/** A method that is known only by its path and shape. */
export interface MethodShape {
  /** "/package.Service/Method". */
  readonly path: string;
  readonly clientStreaming: boolean;
  readonly serverStreaming: boolean;
}

/** The "package.Service" of a method's path. */
export const apiOf = (path: string): string => path.slice(1, path.lastIndexOf("/"));

/** Whether it is one of the node's own, now or in a later release. No server behind a node can offer these. */
export const isNodeApi = (api: string): boolean => /^(tdx\.volt_api|voltmesh|grpc\.(health|reflection))\./.test(api);

/** A descriptor for a method whose messages are passed on undecoded. */
export function opaqueMethod({ path, clientStreaming, serverStreaming }: MethodShape): DescMethod {
  const api = apiOf(path);
  const dot = api.lastIndexOf(".");
  const name = api.slice(dot + 1);
  const type = `.${api}Message`;
  const method = {
    name: path.slice(api.length + 2),
    inputType: type,
    outputType: type,
    clientStreaming,
    serverStreaming,
  };
  const file = create(FileDescriptorProtoSchema, {
    name: "opaque.proto",
    package: api.slice(0, Math.max(dot, 0)),
    messageType: [{ name: `${name}Message` }],
    service: [{ name, method: [method] }],
  });
  return createFileRegistry(file, () => undefined).getService(api)?.methods[0] as DescMethod;
}
