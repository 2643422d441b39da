import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalid, quote } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { rootNotes } from "../../base/yjs/root-notes.js";
import type { DocumentMetadata, DocumentMetadataSchema } from "../../gen/voltmesh/v1/document_api_pb.js";
import { checkBlobHash } from "./blobs.js";
import type { Metadata } from "./records.js";

const types = ["map", "array", "text", "blob"];

export function isBlob(metadata: Metadata | undefined): boolean {
  return metadata?.roots[0]?.type === "blob";
}

/** Refuses invalid metadata. The replica checks whether its schemas compile. */
export function checkMetadata(given: Metadata, limits: Limits): Metadata {
  const { json, published, blobHash, deleted, timeMs, nodeId } = given;
  const roots = given.roots.map(({ name, type, jsonSchema }) => ({ name, type, jsonSchema }));
  const metadata = { roots, json, published, blobHash, deleted, timeMs, nodeId };
  if (Buffer.byteLength(JSON.stringify(metadata)) > limits.maxDocumentMetadataBytes)
    throw overLimit("the metadata is too large", limits, "maxDocumentMetadataBytes");
  const names = new Set([rootNotes]);
  for (const { name, type, jsonSchema } of roots) {
    // Yjs's default root has no name.
    if (name) checkName("metadata.name", name, limits);
    if (names.has(name)) throw invalid("metadata.name", `${quote(name)} is taken`);
    names.add(name);
    if (!types.includes(type))
      throw invalid("metadata.type", `is ${quote(type)}, but must be one of ${types.join(", ")}`);
    if (type === "blob" && roots.length > 1)
      throw invalid("metadata", 'must have no other entry beside one of type "blob"');
    if (type === "blob" && jsonSchema) throw invalid("metadata.json_schema", "must be empty for a blob");
  }
  if (blobHash && !isBlob(metadata)) throw invalid("blob_hash", 'is only for a document of type "blob"');
  if (blobHash) checkBlobHash(blobHash, "blob_hash");
  // Far beyond any clock, and with room to count on.
  if (timeMs > 2 ** 52) throw invalid("metadata.time", "is too far in the future");
  try {
    if (json) JSON.parse(json);
  } catch {
    throw invalid("json", "is not JSON");
  }
  return metadata;
}

/** Last writer wins, with a tie-break that is the same on every node. */
export function supersedes(ours: Metadata, theirs: Metadata | undefined): boolean {
  if (ours.timeMs !== theirs?.timeMs) return ours.timeMs > (theirs?.timeMs ?? -1);
  return JSON.stringify(ours) > JSON.stringify(theirs);
}

export function metadataMessage(
  metadata: Metadata | undefined,
): MessageInitShape<typeof DocumentMetadataSchema> | undefined {
  return metadata && { ...metadata, roots: [...metadata.roots], time: BigInt(metadata.timeMs) };
}

export function metadataIn(message: DocumentMetadata, limits: Limits): Metadata {
  return checkMetadata({ ...message, timeMs: Number(message.time) }, limits);
}
