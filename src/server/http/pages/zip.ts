import { createHash, type KeyObject, sign } from "node:crypto";
import { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { ZipFile } from "yazl";
import { onAbort } from "../../../base/async/abort.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import type { FileAddress } from "../../../client/files.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { FolderAPI } from "../../../gen/voltmesh/v1/folder_api_pb.js";
import { blocksOf, isPlainFile } from "./downloads.js";
import type { InProcessClient } from "./in-process-client.js";

const listName = "SHA256SUMS";
const signatureName = "SHA256SUMS.sig";

/**
 * All that the caller may read in a folder, as a zip that is made while it is sent. Beside the folder are the hashes of
 * what was sent, and the node's signature of that list.
 */
export async function zipOf(
  client: InProcessClient,
  address: FileAddress,
  folderName: string,
  { key, limits }: { readonly key: KeyObject; readonly limits: Limits },
  signal: AbortSignal,
): Promise<Readable> {
  const entries: File[] = [];
  for await (const page of client.service(FolderAPI).listEntries(address, { signal })) {
    if (entries.push(...page.entries) > limits.maxZipEntries)
      throw overLimit("the folder is too large for a zip", limits, "maxZipEntries", "use `voltmesh get -r`");
  }
  const zip = new ZipFile();
  const lines: string[] = [];
  const unique = namer();
  for (const name of [listName, signatureName]) unique(name);
  const output = zip.outputStream as Readable;
  const fail = (error: Error): void => void output.destroy(error);
  zip.on("error", fail);
  output.on("error", () => {});
  const top = unique(safeName(folderName));
  const prefixLength = address.filePath ? address.filePath.length + 1 : 0;
  zip.addEmptyDirectory(top);

  // yazl recurses once for each folder that waits behind a file, and looks through all entries for each that is added.
  entries.sort((a, b) => Number(b.isDirectory) - Number(a.isDirectory));
  for (const [index, entry] of entries.entries()) {
    if (index % 100 === 99) await nextTurn(undefined, { signal }).catch(() => Promise.reject(signal.reason));
    const path = [top, ...entry.filePath.slice(prefixLength).split("/").map(safeName)].join("/");
    const mtime = new Date(Number(entry.modified));
    // Folders of one name merge.
    if (entry.isDirectory && unique(path) === path) zip.addEmptyDirectory(path, { mtime });
    if (!isPlainFile(entry)) continue;
    const name = unique(path);
    const hash = createHash("sha256");
    // An id tells apart two files of one name.
    const source = entry.resourceId ? { resourceId: entry.resourceId } : { ...address, filePath: entry.filePath };
    async function* content(): AsyncIterable<Uint8Array> {
      for await (const block of blocksOf(client, source, entry, signal)) {
        hash.update(block);
        yield block;
      }
      lines.push(`${hash.digest("hex")}  ${name}\n`);
    }
    const options = { mtime, mode: 0o100000 | (entry.mode ?? 0o644), size: Number(entry.size), compress: false };
    zip.addReadStreamLazy(name, options, (give) => {
      const stream = Readable.from(content(), { objectMode: false }).on("error", fail);
      stream.once(
        "close",
        onAbort(signal, () => stream.destroy()),
      );
      give(null, stream);
    });
  }
  // Each line has two spaces, so no list can pass for a token or a credential, which the same key signs.
  const list = (): Buffer => Buffer.from(lines.join(""));
  zip.addReadStreamLazy(listName, (give) => give(null, Readable.from([list()])));
  zip.addReadStreamLazy(signatureName, (give) => give(null, Readable.from([sign(null, list(), key)])));
  zip.end();
  return output;
}

/** A name that no program which unpacks the zip can take for a way out of its folder. */
function safeName(name: string): string {
  const plain = name.replace(/[\p{Cc}/\\:]/gu, "_");
  return /^\.{0,2}$/.test(plain) ? `_${plain}` : plain;
}

/** Gives a path, numbered if it has been given before. Many file systems ignore case. */
function namer(): (path: string) => string {
  const copies = new Map<string, number>();
  const keyOf = (path: string): string => path.normalize().toLowerCase();
  return (path) => {
    let free = path;
    let copy = copies.get(keyOf(path)) ?? 1;
    while (copies.has(keyOf(free))) free = `${path} (${++copy})`;
    copies.set(keyOf(free), 1).set(keyOf(path), copy);
    return free;
  };
}
