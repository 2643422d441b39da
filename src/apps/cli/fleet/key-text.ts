import { existsSync } from "node:fs";

/** A fleet key as it is given on the command line: itself, or a file that holds it. */
export async function readFleetKey(given: string): Promise<string> {
  // Anything else may be a damaged key, which an error about a file would print.
  if (!existsSync(given)) return given;
  return (await (await import("../../../client/json-file.js")).readTextFile(given)).trim();
}
