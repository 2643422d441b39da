import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, relative, resolve } from "node:path";
import { create, type DescFile, toBinary } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";
import protobuf from "protobufjs";
import { invalid, messageOf, notFound, quote } from "../../../base/errors.js";
import { readTextFile } from "../../../client/json-file.js";
import { FileBuilder, type FileInit } from "./file-builder.js";

const wellKnown = Object.values(wkt).filter(
  (each): each is DescFile & typeof each => (each as DescFile).kind === "file",
);

/** Compiles .proto files into an encoded FileDescriptorSet, with their services and without options. */
export async function compileProtos(files: readonly string[], importPaths: readonly string[]): Promise<Uint8Array> {
  const root = new protobuf.Root();
  const folders = importPaths.length > 0 ? importPaths : [...new Set([".", ...files.map((file) => dirname(file))])];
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
    const text = common ? "" : (await readTextFile(path as string)).replace(/\r\n?/g, "\n");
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
  const compiled: FileInit[] = [];
  const begun = new Set<string>();
  /** Each file comes after those that it imports. */
  function compile(name: string): void {
    if (begun.has(name)) return;
    begun.add(name);
    const { package: packageName = "", types = [] } = sources.get(name) ?? {};
    const builder = new FileBuilder(fileOf);
    const file =
      wellKnown.find((each) => each.proto.name === name)?.proto ??
      naming(name, () => builder.build(name, packageName, types, names.includes(name)));
    file.dependency?.forEach(compile);
    compiled.push(file);
  }
  names.forEach(compile);
  return toBinary(wkt.FileDescriptorSetSchema, create(wkt.FileDescriptorSetSchema, { file: compiled }));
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
    throw invalid(
      quote(file),
      `cannot be compiled: ${error instanceof TypeError ? "it ends too early" : messageOf(error)}`,
    );
  }
}

function* topLevelIn(namespace: protobuf.NamespaceBase): Iterable<protobuf.ReflectionObject> {
  for (const nested of namespace.nestedArray) {
    if (nested.constructor === protobuf.Namespace) yield* topLevelIn(nested as protobuf.Namespace);
    else yield nested;
  }
}
