import { invalid } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { namesOf } from "../../base/names.js";

/** The names in a `file_path`. */
export function namesIn(filePath: string, limits: Limits): string[] {
  if (Buffer.byteLength(filePath) > limits.maxPathBytes)
    throw overLimit("file_path is too long", limits, "maxPathBytes");
  if (filePath.startsWith("/")) throw invalid("file_path", "must be relative to the folder, not absolute");
  if (filePath.includes("\0")) throw invalid("file_path", "must not contain a NUL character");
  const names = namesOf(filePath);
  if (names.includes("..")) throw invalid("file_path", 'must not contain ".."');
  return names;
}

export function joinPath(path: string, name: string): string {
  return path ? `${path}/${name}` : name;
}

export function checkLinkTarget(target: string, limits: Limits): string {
  if (target === "" || target.includes("\0"))
    throw invalid("link_target", "must not be empty, or contain a NUL character");
  if (Buffer.byteLength(target) > limits.maxPathBytes)
    throw overLimit("link_target is too long", limits, "maxPathBytes");
  return target;
}
