import { createHash } from "node:crypto";
import { create, createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

/** By the hash of the answer, since the symbols of a file all get the same. */
const registries = new Map();

/** Throws unless each import came with the answer. */
function registryOf(answer) {
  const files = answer.map((bytes) => fromBinary(FileDescriptorProtoSchema, bytes));
  const importsFirst = (file) => [
    ...file.dependency.flatMap((path) => importsFirst(files.find(({ name }) => name === path))),
    file,
  ];
  return createFileRegistry(create(FileDescriptorSetSchema, { file: [...new Set(importsFirst(files[0]))] }));
}

/** Questions over one reflection stream. */
export function reflector(stream) {
  async function ask(question, value) {
    stream.post({ messageRequest: { case: question, value } });
    return (await stream.read()).messageResponse.value;
  }
  return {
    ask,
    services: async () => (await ask("listServices", "")).service.map(({ name }) => name),
    async describe(symbol) {
      const answer = (await ask("fileContainingSymbol", symbol)).fileDescriptorProto;
      const hash = createHash("sha256").update(Buffer.concat(answer)).digest("hex");
      if (!registries.has(hash)) registries.set(hash, registryOf(answer));
      return registries.get(hash);
    },
  };
}
