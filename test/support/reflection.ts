import { create, createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

/** Questions over one reflection stream. */
export function reflector(stream) {
  async function ask(question, value) {
    stream.post({ messageRequest: { case: question, value } });
    return (await stream.read()).messageResponse.value;
  }
  return {
    ask,
    services: async () => (await ask("listServices", "")).service.map(({ name }) => name),
    /** Throws unless each import came with the answer. */
    async describe(symbol) {
      const files = (await ask("fileContainingSymbol", symbol)).fileDescriptorProto.map((bytes) =>
        fromBinary(FileDescriptorProtoSchema, bytes),
      );
      const importsFirst = (file) => [
        ...file.dependency.flatMap((path) => importsFirst(files.find(({ name }) => name === path))),
        file,
      ];
      return createFileRegistry(create(FileDescriptorSetSchema, { file: [...new Set(importsFirst(files[0]))] }));
    },
  };
}
