import { equals, toBinary } from "@bufbuild/protobuf";
import { type DescriptorProto, type FileDescriptorProto, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";

/**
 * Files by name and by symbol, for reflection. It does not link them, since many servers' descriptors are not strictly
 * valid. Of two files with one symbol, the one that was added first answers.
 */
export class DescriptorIndex {
  readonly apis = new Set<string>();
  readonly #byName = new Map<string, FileDescriptorProto>();
  readonly #bySymbol = new Map<string, FileDescriptorProto>();

  constructor(private readonly base?: DescriptorIndex) {
    for (const api of base?.apis ?? []) this.apis.add(api);
  }

  /** Adds one server's files. Another server may have a different file of the same name, so that one is renamed. */
  add(apis: readonly string[], files: readonly FileDescriptorProto[]): this {
    const known = files.filter(({ name }) => this.named(name) && !name.startsWith("google/"));
    const differing = known.filter((file) => !equals(FileDescriptorProtoSchema, this.named(file.name) ?? file, file));
    const renamed = new Set(differing.map(({ name }) => name));
    for (const name of renamed) for (const file of known) if (file.dependency.includes(name)) renamed.add(file.name);
    const prefix = `${this.#byName.size}/`;
    const nameOf = (name: string): string => (renamed.has(name) ? prefix + name : name);
    for (const given of files) {
      const file = { ...given, name: nameOf(given.name), dependency: given.dependency.map(nameOf) };
      if (this.named(file.name)) continue;
      this.#byName.set(file.name, file);
      for (const symbol of symbolsIn(file)) if (!this.#bySymbol.has(symbol)) this.#bySymbol.set(symbol, file);
    }
    for (const api of apis) if (this.containing(api)) this.apis.add(api);
    return this;
  }

  named(name: string): FileDescriptorProto | undefined {
    return this.base?.named(name) ?? this.#byName.get(name);
  }

  containing(symbol: string): FileDescriptorProto | undefined {
    return this.base?.containing(symbol) ?? this.#bySymbol.get(symbol);
  }

  /** The file and all that it imports, encoded. */
  withImports(file: FileDescriptorProto): Uint8Array[] {
    const all = new Set([file]);
    for (const { dependency } of all) for (const name of dependency) all.add(this.named(name) ?? file);
    return [...all].map((each) => toBinary(FileDescriptorProtoSchema, each));
  }
}

export const fullName = (scope: string, name: string): string => (scope ? `${scope}.${name}` : name);

export function* symbolsIn(file: FileDescriptorProto): Iterable<string> {
  for (const { name } of [...file.enumType, ...file.extension]) yield fullName(file.package, name);
  for (const message of file.messageType) yield* symbolsOf(file.package, message);
  for (const service of file.service) {
    yield fullName(file.package, service.name);
    for (const { name } of service.method) yield fullName(file.package, `${service.name}.${name}`);
  }
}

function* symbolsOf(scope: string, message: DescriptorProto): Iterable<string> {
  const own = fullName(scope, message.name);
  yield own;
  for (const { name } of [...message.field, ...message.enumType]) yield fullName(own, name);
  for (const nested of message.nestedType) yield* symbolsOf(own, nested);
}
