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

/** A program's path, from `.tools` or the PATH. */
export function needProgram(context, name) {
  const folders = [resolve(".tools/bin"), ...(process.env.PATH ?? "").split(delimiter), resolve(".tools/nats")];
  const path = folders.map((folder) => join(folder, name)).find((candidate) => existsSync(candidate));
  need(context, path, name);
  return path;
}

/** A JSON file of the public test data, which may be gzipped. */
export function needData(context, name) {
  const path = `../shared/data/${name}`;
  need(context, existsSync(path), path);
  return JSON.parse(name.endsWith(".gz") ? gunzipSync(readFileSync(path)) : readFileSync(path));
}

/** A recording of real typing, from Joseph Gentle's editing-traces (CC BY 4.0). */
export const needTrace = (context, name) => needData(context, `editing-traces/${name}.json.gz`);

/** Whether to run the repeats that do not fit in CI's time. */
export const thorough = Boolean(process.env.VOLTMESH_THOROUGH);
