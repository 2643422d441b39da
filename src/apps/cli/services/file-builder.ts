import type { MessageInitShape } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";
import protobuf from "protobufjs";

export type FileInit = MessageInitShape<typeof wkt.FileDescriptorProtoSchema>;
type MessageInit = MessageInitShape<typeof wkt.DescriptorProtoSchema>;
type FieldInit = MessageInitShape<typeof wkt.FieldDescriptorProtoSchema>;
type Named = protobuf.Type | protobuf.Enum;

const { FieldDescriptorProto_Label: Label, FieldDescriptorProto_Type: FieldType } = wkt;

const isRequired = (field: object): boolean => "rule" in field && field.rule === "required";

/** protobufjs parses. Its own descriptors merge files and leave names relative, which other tools refuse. */
export class FileBuilder {
  readonly #imports = new Set<string>();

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
          label: each.repeated ? Label.REPEATED : isRequired(each) ? Label.REQUIRED : Label.OPTIONAL,
          ...this.#typeOf(each.type, each.resolvedType),
          ...((each.resolvedType as { group?: boolean } | null)?.group && { type: FieldType.GROUP }),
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
