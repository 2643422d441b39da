import { extname } from "node:path/posix";
import type { MessageInitShape } from "@bufbuild/protobuf";
import mime from "mime";
import { invalid } from "../../base/errors.js";
import { canonicalTerm } from "../../base/kinds.js";
import type { FileStat } from "../../core/resources/record.js";
import type { FileSchema } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";
import type { FileEntry } from "./location.js";

const extensionKindPrefix = "volt:ext:";
const lastDateMs = Date.UTC(9999, 11, 31);

export type FileInit = MessageInitShape<typeof FileSchema>;

/** In lower case. Empty if the name has none that could be a kind. */
export function extensionOf(name: string): string {
  const extension = extname(name).slice(1).toLowerCase();
  return /^[\p{L}\p{N}_+-]{1,32}$/u.test(extension) ? extension : "";
}

/** Takes "json", ".json" or "volt:ext:json". */
export function parseExtension(text: string): string {
  return (extensionIn([text]) ?? text.replace(/^\./, "")).toLowerCase();
}

export function extensionIn(kinds: readonly string[]): string | undefined {
  const kind = kinds.map(canonicalTerm).find((each) => each.startsWith(extensionKindPrefix));
  return kind?.slice(extensionKindPrefix.length);
}

export function withExtensionKind(kinds: readonly string[], name: string): readonly string[] {
  const extension = extensionOf(name);
  if (!extension) return kinds;
  return [...kinds.filter((kind) => extensionIn([kind]) === undefined), extensionKindPrefix + extension];
}

export function fileMessage(entry: FileEntry, baseId: string): FileInit {
  const isFile = !entry.isFolder && !entry.isSpecial && entry.linkTarget === undefined;
  const extension = entry.isFolder ? "" : (entry.extension ?? extensionOf(entry.name));
  return {
    filePath: entry.path,
    absolutePath: entry.diskPath,
    fileName: entry.name,
    extension,
    size: BigInt(entry.size),
    mediaType: isFile ? (mime.getType(extension) ?? "application/octet-stream") : "",
    isDirectory: entry.isFolder,
    modified: BigInt(entry.modifiedMs),
    resourceId: entry.resourceId,
    ownerResourceId: baseId,
    sha256: entry.sha256,
    tag: entry.tag,
    mode: entry.mode,
    linkTarget: entry.linkTarget,
    isSpecial: entry.isSpecial,
    isProtected: entry.isProtected,
    hasOtherParents: entry.hasOtherParents,
  };
}

/** The mode and time that a request gives. */
export function statIn({ mode, modified }: { mode?: number | undefined; modified?: bigint | undefined }): FileStat {
  if ((mode ?? 0) > 0o777) throw invalid("mode", "must be permission bits alone, at most 0777");
  if ((modified ?? 0n) > lastDateMs) throw invalid("modified", "must be a time in milliseconds since 1970");
  return { mode, modifiedMs: modified === undefined ? undefined : Number(modified) };
}
