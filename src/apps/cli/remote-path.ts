import { Code, hasCode } from "../../base/errors.js";
import type { VoltClient } from "../../client/client.js";
import type { FileAddress } from "../../client/files.js";
import { FileAPI } from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { File } from "../../gen/tdx/volt_api/volt/v1/file_pb.js";

/** A file or folder on the node's disk. */
export interface OnDisk {
  readonly address: FileAddress;
  readonly file: File;
  /** It is the linked or mirrored folder itself, which is also an ordinary resource. */
  readonly isTop: boolean;
}

/** The address of a resource, or else of an entry in a linked folder. With `mayBeNew` it need not exist yet. */
export async function addressOf(client: VoltClient, path: string, mayBeNew = false): Promise<FileAddress> {
  try {
    return { resourceId: await client.resources.idOf(path) };
  } catch (error) {
    if (!hasCode(error, Code.NotFound)) throw error;
    const address = mayBeNew ? await client.resources.locate(path) : (await onDisk(client, path))?.address;
    return address ?? Promise.reject(error);
  }
}

/** Undefined if the path does not exist, or is not on the node's disk. */
export async function onDisk(client: VoltClient, path: string): Promise<OnDisk | undefined> {
  try {
    const address = await client.resources.locate(path);
    const { file } = await client.service(FileAPI).getFile(address);
    if (!file?.absolutePath) return undefined;
    const isTop = file.resourceId !== "" && (await client.resources.get(file.resourceId)).store !== "";
    return { address, file, isTop };
  } catch (error) {
    // The command then treats the path as a resource, and reports the error in its own terms.
    const isElsewhere = [Code.NotFound, Code.Unimplemented, Code.FailedPrecondition].some((code) =>
      hasCode(error, code),
    );
    if (isElsewhere || (hasCode(error, Code.PermissionDenied) && error.message.includes("you lack"))) return undefined;
    throw error;
  }
}

/** Whether the node takes paths in file calls. An older one would write to the folder itself. */
export function takesPaths(client: VoltClient): Promise<boolean> {
  return client
    .service(FileAPI)
    .getFile({ resourceId: client.identityId || client.nodeId })
    .then(
      () => true,
      (error: unknown) =>
        hasCode(error, Code.Unimplemented) ? false : hasCode(error, Code.PermissionDenied) || Promise.reject(error),
    );
}
