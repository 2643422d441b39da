import { existsSync } from "node:fs";
import { invalid } from "../../../base/errors.js";

/** A fleet key as it is given on the command line: itself, or a file that holds it. */
export async function readFleetKey(given: string): Promise<string> {
  if (existsSync(given)) return (await (await import("../../../client/json-file.js")).readTextFile(given)).trim();
  // Anything else may be a damaged key, which an error about a file would print.
  if (/^[^:]{0,200}$/.test(given) && !given.startsWith("eyJ"))
    throw invalid("the fleet key", 'is neither a file nor a string that begins with "volt-fleet:"');
  return given;
}
