import { sha256 } from "../../../base/crypto/keys.js";
import { failedPrecondition, quote } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { FileAPI } from "../../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../../gen/tdx/volt_api/volt/v1/file_pb.js";
import { SecretAPI } from "../../../gen/voltmesh/v1/secret_api_pb.js";
import type { FleetParts } from "../parts.js";
import { filesBelow, joinPaths } from "../paths.js";

export interface SecretVersion {
  readonly resourceId: string;
  readonly version: number;
}

export interface ManifestEntry {
  readonly path: string;
  readonly kind: "folder" | "file" | "secret";
  readonly tag: string;
  readonly size: bigint;
  readonly mode?: number | undefined;
  /** A secret's resource and version, or a file's `File.tag`. It is not sent. */
  readonly source: SecretVersion | string;
}

/** All that a pushed folder holds. */
export interface Manifest {
  readonly content: string;
  /** By path, each folder before what it holds. */
  readonly entries: ReadonlyMap<string, ManifestEntry>;
  readonly note: string;
  /** The version before, so that a device which has that is sent only what is new. */
  readonly previous: { readonly content: string; readonly tags: ReadonlySet<string> } | undefined;
}

/** `last` spares reading a file on disk again, if it has not changed. */
export async function readManifest(
  parts: FleetParts,
  path: string,
  last: Manifest | undefined,
  signal: AbortSignal,
): Promise<Manifest> {
  const { ownerId: resourceId, limits } = parts;
  const owner = parts.fleetHost.asOwner();
  const describe = async (below: string, hash: boolean): Promise<File | undefined> =>
    (await owner.service(FileAPI).getFile({ resourceId, filePath: joinPaths(path, below), hash }, { signal })).file;
  const entries = new Map<string, ManifestEntry>();
  function add(entry: ManifestEntry): void {
    if (entries.has(entry.path))
      throw failedPrecondition(`several resources are named ${quote(entry.path)}; rename one`);
    if (entries.size >= limits.maxPushEntries) throw overLimit("the folder holds too much", limits, "maxPushEntries");
    entries.set(entry.path, entry);
  }

  const top = await describe("", false);
  if (!top?.isDirectory) throw failedPrecondition(`${quote(path)} is not a folder`);
  const others: string[] = [];
  for await (const [below, file] of filesBelow(owner, resourceId, path, signal)) {
    const { size, mode, tag: source } = file;
    if (file.isSpecial || file.isProtected || file.linkTarget) others.push(below);
    else if (file.isDirectory) add({ path: below, kind: "folder", tag: "", size: 0n, source: "" });
    else {
      const known = last?.entries.get(below);
      const hashed = file.sha256
        ? file
        : known?.source === source
          ? { size, sha256: known.tag }
          : await describe(below, true);
      add({
        path: below,
        kind: "file",
        tag: hashed?.sha256 || sha256("").toString("hex"),
        size: hashed?.size ?? 0n,
        mode,
        source,
      });
    }
  }
  // Or a disk that is not mounted would delete the files from every device.
  if (top.absolutePath && entries.size === 0 && last?.entries.size !== 0)
    throw failedPrecondition(`${quote(top.absolutePath)} is empty, so nothing is pushed; is its disk mounted?`);
  const secrets = top.absolutePath
    ? []
    : owner.service(SecretAPI).listSecrets({ resourceId: top.resourceId }, { signal });
  for await (const { secret } of secrets) {
    if (!secret) continue;
    // With the time, since a restored backup gives the same number to another value.
    const tag = `${secret.resourceId.slice(0, 64)} ${secret.version} ${secret.modified}`;
    const known = last?.entries.get(secret.path);
    const source = { resourceId: secret.resourceId, version: secret.version };
    add(known?.tag === tag ? known : { path: secret.path, kind: "secret", tag, size: 0n, source });
  }
  const left = others.filter((each) => !entries.has(each));
  const listed = [...entries.values()].map((entry) => [entry.path, entry.kind, entry.tag, entry.mode]);
  const content = sha256(JSON.stringify(listed)).toString("hex");
  return {
    entries,
    content,
    previous:
      last && last.content !== content
        ? { content: last.content, tags: new Set([...last.entries.values()].map(({ tag }) => tag)) }
        : last?.previous,
    note:
      left.length > 0
        ? `left out, as neither files, folders nor secrets: ${left.slice(0, 5).map(quote).join(", ")}`
        : "",
  };
}

/** The small files that a device with this version lacks, up to `maxBytes` in all. None, if the version is unknown. */
export function newFilesFor(manifest: Manifest, applied: string | undefined, maxBytes: number): ManifestEntry[] {
  const held = applied === manifest.previous?.content ? manifest.previous?.tags : undefined;
  const chosen = new Map<string, ManifestEntry>();
  let room = held || applied === "" ? maxBytes : 0;
  for (const entry of manifest.entries.values()) {
    if (entry.kind !== "file" || entry.size > room || held?.has(entry.tag) || chosen.has(entry.tag)) continue;
    room -= Number(entry.size);
    chosen.set(entry.tag, entry);
  }
  return [...chosen.values()];
}
