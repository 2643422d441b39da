import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { type FileDescriptorProto, FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code, failedPrecondition, hasCode, invalid, quote } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import {
  ServerReflection,
  type ServerReflectionRequestSchema,
  type ServerReflectionResponse,
} from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { fullName, symbolsIn } from "../../../rpc/descriptor-index.js";
import { apiOf, isNodeApi, type MethodShape } from "../../../rpc/opaque-method.js";
import { type OpenCall, serviceClient } from "../../../rpc/service-client.js";

/** What a server offers. */
export interface Description {
  readonly methods: readonly MethodShape[];
  /** An encoded FileDescriptorSet. */
  readonly descriptors: Uint8Array;
}

type Question = NonNullable<MessageInitShape<typeof ServerReflectionRequestSchema>["messageRequest"]>;

const maxFiles = 1000;
const maxSymbols = 100_000;
const maxNameChars = 512;

export function filesIn(descriptors: Uint8Array): FileDescriptorProto[] {
  try {
    return fromBinary(FileDescriptorSetSchema, descriptors).file;
  } catch {
    throw invalid("descriptors", "must be a FileDescriptorSet, as `protoc --descriptor_set_out` writes");
  }
}

/** Every service in a set of descriptors. */
export function descriptionIn(descriptors: Uint8Array): Description {
  const files = filesIn(descriptors);
  requireIndexable(files);
  const missing = missingImport(files);
  if (missing !== undefined)
    throw invalid("descriptors", `lack the file ${quote(missing)}; make them with \`protoc --include_imports\``);
  return { methods: usableMethods(methodsIn(files)), descriptors };
}

/** Leaves out the node's own APIs, and refuses a list that is then empty. */
export function usableMethods(given: readonly MethodShape[]): MethodShape[] {
  const odd = given.find(({ path }) => path.length > maxNameChars || !/^\/\w+(\.\w+)*\/\w+$/.test(path));
  if (odd) throw invalid("a method's path", `must be like /package.Service/Method, not ${quote(odd.path)}`);
  const methods = new Map<string, MethodShape>();
  for (const { path, clientStreaming, serverStreaming } of given)
    if (!isNodeApi(apiOf(path))) methods.set(path, { path, clientStreaming, serverStreaming });
  if (methods.size > 0) return [...methods.values()];
  throw failedPrecondition("the server has no method, apart from health, reflection and the node's own APIs");
}

/** Asks a server's reflection. Undefined if it has none. */
export async function reflect(open: OpenCall, limits: Limits): Promise<Description | undefined> {
  for (const service of [ServerReflection, AlphaReflection]) {
    const signal = AbortSignal.timeout(2 * limits.serviceTimeoutMs);
    const stream = await serviceClient(service as typeof ServerReflection, open).serverReflectionInfo({ signal });
    try {
      return await readDescription(limits, async (messageRequest) => {
        stream.post({ messageRequest });
        return (await stream.read())?.messageResponse;
      });
    } catch (error) {
      if (!hasCode(error, Code.Unimplemented)) throw error;
    } finally {
      stream.cancel();
    }
  }
  return undefined;
}

async function readDescription(
  limits: Limits,
  ask: (question: Question) => Promise<ServerReflectionResponse["messageResponse"] | undefined>,
): Promise<Description> {
  const files = new Map<string, FileDescriptorProto>();
  let totalBytes = 0;
  async function fetch(question: Question): Promise<void> {
    const answer = await ask(question);
    for (const bytes of answer?.case === "fileDescriptorResponse" ? answer.value.fileDescriptorProto : []) {
      const file = fromBinary(FileDescriptorProtoSchema, bytes);
      if (files.has(file.name)) continue;
      totalBytes += bytes.length;
      if (totalBytes > limits.maxRequestBytes)
        throw overLimit("the server's descriptors are too large", limits, "maxRequestBytes");
      files.set(file.name, file);
    }
  }

  const list = await ask({ case: "listServices", value: "" });
  const listed = list?.case === "listServicesResponse" ? list.value.service.map(({ name }) => name) : [];
  const apis = new Set(listed.filter((api) => !isNodeApi(api)));
  for (const value of apis) await fetch({ case: "fileContainingSymbol", value });
  for (const { dependency } of files.values())
    for (const value of dependency) if (!files.has(value)) await fetch({ case: "fileByFilename", value });
  const file = [...files.values()];
  requireIndexable(file);
  // A file may define services that this server does not have.
  const methods = methodsIn(file).filter(({ path }) => apis.has(apiOf(path)));
  const descriptors = toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
  return { methods: usableMethods(methods), descriptors };
}

/** A full name repeats its scope, so a few bytes of descriptors could otherwise make gigabytes of names. */
function requireIndexable(files: readonly FileDescriptorProto[]): void {
  const refusal = failedPrecondition(
    `the descriptors may have ${maxFiles} files and ${maxSymbols} names, of up to ${maxNameChars} characters each`,
  );
  if (files.length > maxFiles) throw refusal;
  let count = 0;
  for (const file of files)
    for (const { length } of symbolsIn(file)) if (++count > maxSymbols || length > maxNameChars) throw refusal;
}

function missingImport(files: readonly FileDescriptorProto[]): string | undefined {
  const names = new Set(files.map(({ name }) => name));
  return files.flatMap(({ dependency }) => dependency).find((name) => !names.has(name));
}

function methodsIn(files: readonly FileDescriptorProto[]): MethodShape[] {
  return files.flatMap((file) =>
    file.service.flatMap((service) =>
      service.method.map((method) => ({ ...method, path: `/${fullName(file.package, service.name)}/${method.name}` })),
    ),
  );
}
