import { existsSync, readFileSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { gunzipSync } from "node:zlib";

/** Skips a test that lacks something from outside the project. In CI that is a failure. */
export function need(context, present, what) {
  if (present) return;
  if (process.env.CI) throw new Error(`${what} is missing, and CI may not skip this test`);
  console.warn(`Skipped "${context.task.name}": ${what} is missing`);
  context.skip(`${what} is missing`);
}

/** A program's path, from `.tools/bin` or the PATH. */
export function needProgram(context, name) {
  const folders = [resolve(".tools/bin"), ...(process.env.PATH ?? "").split(delimiter)];
  const path = folders.map((folder) => join(folder, name)).find((candidate) => existsSync(candidate));
  need(context, path, name);
  return path;
}

/** A recording of real typing, from Joseph Gentle's editing-traces (CC BY 4.0). */
export function needTrace(context, name) {
  const path = `../shared/data/editing-traces/${name}.json.gz`;
  need(context, existsSync(path), path);
  return JSON.parse(gunzipSync(readFileSync(path)).toString());
}
