import { create } from "@bufbuild/protobuf";
import { encryptedMark } from "../apis/files/content/records.js";
import type { Collaborators } from "../core/feature.js";
import { lastFindings } from "../core/store/findings.js";
import { type StorageStatus, StorageStatusSchema } from "../gen/voltmesh/v1/mesh_api_pb.js";
import type { Caller } from "../rpc/route.js";
import type { KeyFile } from "./key-file.js";

/** How far the node's data is encrypted, and what damage is known. */
export function storageStatus(
  { store, parameters, encryption, contentStore, contentConverter }: Collaborators,
  keyFile: KeyFile,
  { isOwner }: Caller,
): StorageStatus {
  const findings = lastFindings(store);
  return create(StorageStatusSchema, {
    encryptStore: parameters.current.encryptStore,
    hasPassphrase: keyFile.hasPassphrase,
    converting: encryption.conversion.isPending || (contentStore.encrypts && !store.get(encryptedMark, "all")),
    conversionError: isOwner ? encryption.conversion.problem || contentConverter.problem : "",
    damagedReads: BigInt(contentStore.damagedReads),
    damageTime: BigInt(contentStore.lastDamageMs),
    encryptsSome: contentStore.encrypts || encryption.flaggedIds.length > 0,
    checkTime: BigInt(findings?.timeMs ?? 0),
    faultCount: findings?.faultCount ?? 0,
    faults: isOwner ? [...(findings?.faults ?? [])] : [],
  });
}
