import type { DescFile, MessageInitShape } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code, quote } from "../base/errors.js";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { encode } from "./codec.js";
import { messagesOf } from "./exchange.js";
import { bidiStream, type Route } from "./route.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

/** gRPC reflection, v1 and v1alpha. These are ordinary routes, so they work through tunnels too. */
export function reflectionRoutes(allRoutes: () => readonly Route[]): Route[] {
  let index: DescriptorIndex | undefined;
  return [ServerReflection, AlphaReflection].map((service) =>
    bidiStream(service.method.serverReflectionInfo, { access: "anyone" }, async (call) => {
      index ??= new DescriptorIndex(allRoutes());
      for await (const request of messagesOf(call)) {
        const messageResponse = index.answer(request.messageRequest);
        await call.send({ validHost: request.host, originalRequest: request, messageResponse });
      }
    }),
  );
}

class DescriptorIndex {
  readonly #services: string[];
  readonly #byPath = new Map<string, DescFile>();
  readonly #bySymbol = new Map<string, DescFile>();

  constructor(routes: readonly Route[]) {
    const services = [...new Set(routes.map((route) => route.method.parent))];
    this.#services = services.map((service) => service.typeName).sort();
    for (const file of withImports(services.map((service) => service.file))) {
      this.#byPath.set(file.proto.name, file);
      for (const type of nestedTypes(file)) {
        this.#bySymbol.set(type.typeName, file);
        const members = type.kind === "service" ? type.methods : type.kind === "message" ? type.fields : [];
        for (const member of members) this.#bySymbol.set(`${type.typeName}.${member.name}`, file);
      }
    }
  }

  answer(question: ServerReflectionRequest["messageRequest"]): Answer {
    switch (question.case) {
      case "listServices":
        return { case: "listServicesResponse", value: { service: this.#services.map((name) => ({ name })) } };
      case "fileByFilename":
        return describe(this.#byPath.get(question.value), question.value);
      case "fileContainingSymbol":
        return describe(this.#bySymbol.get(question.value), question.value);
      case "allExtensionNumbersOfType":
        if (!this.#bySymbol.has(question.value)) return notFound(question.value);
        return { case: "allExtensionNumbersResponse", value: { baseTypeName: question.value } };
      case "fileContainingExtension":
        return notFound(`${question.value.containingType} extension ${question.value.extensionNumber}`);
      default:
        return { case: "errorResponse", value: { errorCode: Code.InvalidArgument, errorMessage: "nothing was asked" } };
    }
  }
}

function withImports(files: readonly DescFile[]): DescFile[] {
  const all = new Set(files);
  for (const file of all) for (const imported of file.dependencies) all.add(imported);
  return [...all];
}

function describe(file: DescFile | undefined, asked: string): Answer {
  if (!file) return notFound(asked);
  const fileDescriptorProto = withImports([file]).map(({ proto }) => encode(FileDescriptorProtoSchema, proto));
  return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
}

function notFound(asked: string): Answer {
  return { case: "errorResponse", value: { errorCode: Code.NotFound, errorMessage: `the API has no ${quote(asked)}` } };
}
