import { failedPrecondition, invalid } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import type { KeepVersion } from "../../gen/tdx/volt_api/volt/v1/file_api_pb.js";
import type { FileLocation, Guard } from "./location.js";
import { namesIn } from "./paths.js";
import { TreeLocation } from "./tree-location.js";

interface Request {
  readonly filePath: string;
  readonly ifVersion?: string | undefined;
  readonly keep?: KeepVersion | undefined;
}

export const onDisk = failedPrecondition(
  "that folder is on the node's disk, where other programs change files and no version can be kept; use a stored folder",
);

export function keepMsOf(keep: KeepVersion | undefined, limits: Limits): number | undefined {
  if (keep && 1000 * keep.seconds > limits.maxFileVersionLifeMs)
    throw overLimit("the time to keep versions is too long", limits, "maxFileVersionLifeMs");
  return keep && (1000 * keep.seconds || limits.fileVersionLifeMs);
}

/** Undefined for a request that has no condition and keeps nothing. */
export function guardIn(
  { filePath, ifVersion, keep }: Request,
  location: FileLocation,
  topId: string,
  limits: Limits,
): Guard | undefined {
  if (ifVersion === undefined && !keep) return undefined;
  if (!(location instanceof TreeLocation)) throw onDisk;
  const names = namesIn(filePath, limits);
  if (names.length === 0) throw invalid("file_path", "is required with if_version or keep");
  return { topId, names, ifVersion, keepMs: keepMsOf(keep, limits) };
}
