import type { MessageInitShape } from "@bufbuild/protobuf";
import { Code, quote } from "../base/errors.js";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { DescriptorIndex } from "./descriptor-index.js";
import type { Dispatcher } from "./dispatcher.js";
import { messagesOf } from "./exchange.js";
import { bidiStream, type Route } from "./route.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

/** gRPC reflection, v1 and v1alpha. These are ordinary routes, so they work through tunnels too. */
export function reflectionRoutes(dispatcher: Pick<Dispatcher, "routes" | "exposed">): Route[] {
  let own: DescriptorIndex | undefined;
  return [ServerReflection, AlphaReflection].map((service) =>
    bidiStream(service.method.serverReflectionInfo, { access: "anyone" }, async (call) => {
      own ??= indexOf(dispatcher.routes);
      const index = new DescriptorIndex(own);
      for (const { apis, files } of dispatcher.exposed?.describe(call) ?? []) index.add(apis, files);
      for await (const request of messagesOf(call)) {
        const messageResponse = answer(index, request.messageRequest);
        await call.send({ validHost: request.host, originalRequest: request, messageResponse });
      }
    }),
  );
}

function indexOf(routes: readonly Route[]): DescriptorIndex {
  const services = routes.map((route) => route.method.parent);
  const files = new Set(services.map((service) => service.file));
  for (const file of files) for (const imported of file.dependencies) files.add(imported);
  return new DescriptorIndex().add(
    services.map(({ typeName }) => typeName),
    [...files].map(({ proto }) => proto),
  );
}

function answer(index: DescriptorIndex, question: ServerReflectionRequest["messageRequest"]): Answer {
  switch (question.case) {
    case "listServices":
      return { case: "listServicesResponse", value: { service: [...index.apis].sort().map((name) => ({ name })) } };
    case "fileByFilename":
    case "fileContainingSymbol": {
      const file = question.case === "fileByFilename" ? index.named(question.value) : index.containing(question.value);
      if (!file) return notFound(question.value);
      return { case: "fileDescriptorResponse", value: { fileDescriptorProto: index.withImports(file) } };
    }
    case "allExtensionNumbersOfType":
      if (!index.containing(question.value)) return notFound(question.value);
      return { case: "allExtensionNumbersResponse", value: { baseTypeName: question.value } };
    case "fileContainingExtension":
      return notFound(`${question.value.containingType} extension ${question.value.extensionNumber}`);
    default:
      return { case: "errorResponse", value: { errorCode: Code.InvalidArgument, errorMessage: "nothing was asked" } };
  }
}

function notFound(asked: string): Answer {
  return { case: "errorResponse", value: { errorCode: Code.NotFound, errorMessage: `the API has no ${quote(asked)}` } };
}
