import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, relative, resolve } from "node:path";
import { create, type DescFile, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";
import protobuf from "protobufjs";
import { invalid, messageOf, notFound, quote } from "../../../base/errors.js";
import { readTextFile } from "../../../client/json-file.js";

type FileInit = MessageInitShape<typeof wkt.FileDescriptorProtoSchema>;
type MessageInit = MessageInitShape<typeof wkt.DescriptorProtoSchema>;
type FieldInit = MessageInitShape<typeof wkt.FieldDescriptorProtoSchema>;
type Named = protobuf.Type | protobuf.Enum;

const { FieldDescriptorProto_Label: Label, FieldDescriptorProto_Type: FieldType } = wkt;
const wellKnown = Object.values(wkt).filter(
  (each): each is DescFile & typeof each => (each as DescFile).kind === "file",
);
const nameOfWellKnown = ({ proto }: DescFile): string => proto.name;

/** Compiles .proto files into an encoded FileDescriptorSet, with their services and without options. */
export async function compileProtos(files: readonly string[], importPaths: readonly string[]): Promise<Uint8Array> {
  const root = new protobuf.Root();
  const folders = importPaths.length > 0 ? importPaths : [".", ...files.map((file) => dirname(file))];
  const sources = new Map<string, { readonly package: string; readonly types: protobuf.ReflectionObject[] }>();
  const seen = new Set<protobuf.ReflectionObject>();

  async function load(name: string): Promise<void> {
    if (sources.has(name)) return;
    // The package has the files that come with protoc.
    const bundled = name.startsWith("google/") ? [dirname(createRequire(import.meta.url).resolve("protobufjs"))] : [];
    const common = protobuf.common.get(name);
    const path = [...folders, ...bundled].map((folder) => resolve(folder, name)).find((each) => existsSync(each));
    if (!common && !path)
      throw notFound(`${quote(name)} is not in ${folders.map(quote).join(" or ")}; use --import-path`);
    const text = common ? "" : await readTextFile(path as string);
    if (common) root.addJSON(common.nested ?? {});
    const parsed = naming(name, () => protobuf.parse(text, root, { keepCase: true }));
    const types = [...topLevelIn(root)].filter((type) => !seen.has(type));
    for (const type of types) seen.add(type);
    sources.set(name, { package: parsed.package ?? "", types });
    for (const imported of [...(parsed.imports ?? []), ...(parsed.weakImports ?? [])]) await load(imported);
  }

  const names = files.map((file) => nameIn(folders, file));
  for (const name of names) await load(name);
  const fileOf = new Map([...sources].flatMap(([name, { types }]) => types.map((type) => [type, name] as const)));
  const compiled = new Map<string, FileInit>();
  const wanted = new Set(names);
  for (const name of wanted) {
    const { package: packageName = "", types = [] } = sources.get(name) ?? {};
    const builder = new FileBuilder(fileOf);
    const file =
      wellKnown.find((each) => nameOfWellKnown(each) === name)?.proto ??
      naming(name, () => builder.build(name, packageName, types, names.includes(name)));
    compiled.set(name, file);
    for (const imported of file.dependency ?? []) wanted.add(imported);
  }
  return toBinary(wkt.FileDescriptorSetSchema, create(wkt.FileDescriptorSetSchema, { file: [...compiled.values()] }));
}

/** As other files import it, so that it is not read twice. */
function nameIn(folders: readonly string[], file: string): string {
  if (folders.some((folder) => existsSync(resolve(folder, file))) && !existsSync(file)) return file;
  const inside = folders.map((folder) => relative(folder, file)).find((name) => !name.startsWith(".."));
  return (inside ?? resolve(file)).replaceAll("\\", "/");
}

function naming<T>(file: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw invalid(quote(file), `cannot be compiled: ${messageOf(error)}`);
  }
}

function* topLevelIn(namespace: protobuf.NamespaceBase): Iterable<protobuf.ReflectionObject> {
  for (const nested of namespace.nestedArray) {
    if (nested.constructor === protobuf.Namespace) yield* topLevelIn(nested as protobuf.Namespace);
    else yield nested;
  }
}

/** protobufjs parses. Its own descriptors merge files and leave names relative, which other tools refuse. */
class FileBuilder {
  readonly #imports = new Set<string>();
  #isProto3 = true;

  constructor(private readonly fileOf: ReadonlyMap<protobuf.ReflectionObject, string>) {}

  build(
    name: string,
    packageName: string,
    types: readonly protobuf.ReflectionObject[],
    withServices: boolean,
  ): FileInit {
    const edition = (types[0] as { _edition?: string } | undefined)?._edition ?? "proto3";
    if (!["proto2", "proto3"].includes(edition))
      throw new Error("it uses an edition; compile it with protoc, for --protoset");
    this.#isProto3 = edition === "proto3";
    const services = types
      .filter((type) => type instanceof protobuf.Service)
      .map((service) => ({
        name: service.name,
        method: service.methodsArray.map((method) => ({
          name: method.name,
          inputType: this.#reference(service.lookupType(method.requestType)),
          outputType: this.#reference(service.lookupType(method.responseType)),
          clientStreaming: method.requestStream ?? false,
          serverStreaming: method.responseStream ?? false,
        })),
      }));
    const { nestedType: messageType, enumType } = this.#typesIn(types);
    this.#imports.delete(name);
    const service = withServices ? services : [];
    return {
      name,
      ...(packageName && { package: packageName }),
      syntax: edition,
      dependency: [...this.#imports],
      messageType,
      enumType,
      service,
    };
  }

  #typesIn(types: readonly protobuf.ReflectionObject[]): Required<Pick<MessageInit, "nestedType" | "enumType">> {
    return {
      nestedType: types.filter((type) => type instanceof protobuf.Type).map((type) => this.#message(type)),
      enumType: types
        .filter((type) => type instanceof protobuf.Enum)
        .map(({ name, values, options }) => ({
          name,
          value: Object.entries(values).map(([key, number]) => ({ name: key, number })),
          ...(options?.allow_alias && { options: { allowAlias: true } }),
        })),
    };
  }

  #message(type: protobuf.Type): MessageInit {
    const { nestedType, enumType } = this.#typesIn(type.nestedArray);
    const isOptional = (field: protobuf.Field | undefined): boolean => Boolean(field?.options?.proto3_optional);
    // Those that stand for an optional field must come last.
    const oneofs = type.oneofsArray.toSorted(
      (a, b) => Number(isOptional(a.fieldsArray[0])) - Number(isOptional(b.fieldsArray[0])),
    );
    const entries: MessageInit[] = [];
    const field = type.fieldsArray
      .filter(({ declaringField }) => !declaringField)
      .map((each): FieldInit => {
        const { name, id: number, partOf, options } = each.resolve() as protobuf.Field;
        const jsonName = options?.json_name ?? name.replace(/_+(.?)/g, (_, letter: string) => letter.toUpperCase());
        const common = { name, number, jsonName };
        if (each instanceof protobuf.MapField) {
          const entryName = `${name.replace(/(?:^|_)+(.?)/g, (_, letter: string) => letter.toUpperCase())}Entry`;
          const key = {
            name: "key",
            jsonName: "key",
            number: 1,
            label: Label.OPTIONAL,
            ...this.#typeOf(each.keyType, null),
          };
          const value = {
            name: "value",
            jsonName: "value",
            number: 2,
            label: Label.OPTIONAL,
            ...this.#typeOf(each.type, each.resolvedType),
          };
          entries.push({ name: entryName, field: [key, value], options: { mapEntry: true } });
          return {
            ...common,
            label: Label.REPEATED,
            type: FieldType.MESSAGE,
            typeName: `${type.fullName}.${entryName}`,
          };
        }
        return {
          ...common,
          label: each.repeated ? Label.REPEATED : each.required && !this.#isProto3 ? Label.REQUIRED : Label.OPTIONAL,
          ...this.#typeOf(each.type, each.resolvedType),
          ...(each.delimited && { type: FieldType.GROUP }),
          ...(partOf && { oneofIndex: oneofs.indexOf(partOf) }),
          ...(isOptional(each) && { proto3Optional: true }),
          ...(options?.packed !== undefined && { options: { packed: options.packed } }),
        };
      });
    return {
      name: type.name,
      field,
      oneofDecl: oneofs.map(({ name }) => ({ name })),
      nestedType: [...nestedType, ...entries],
      enumType,
    };
  }

  #typeOf(name: string, resolved: Named | null): { type: wkt.FieldDescriptorProto_Type; typeName?: string } {
    if (!resolved) return { type: FieldType[name.toUpperCase() as keyof typeof FieldType] };
    return {
      type: resolved instanceof protobuf.Enum ? FieldType.ENUM : FieldType.MESSAGE,
      typeName: this.#reference(resolved),
    };
  }

  #reference(type: Named): string {
    let top: protobuf.ReflectionObject = type;
    while (top.parent instanceof protobuf.Type) top = top.parent;
    this.#imports.add(this.fileOf.get(top) ?? "");
    return type.fullName;
  }
}
