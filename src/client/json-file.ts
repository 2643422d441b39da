import { readFile } from "node:fs/promises";
import type { z } from "zod";
import { Code, failedPrecondition, messageOf, notFound, systemCode, VoltError } from "../base/errors.js";

/** Reads a file that a person may have saved from any editor. */
export async function readTextFile(path: string): Promise<string> {
  let bytes: Buffer;
  try {
    bytes = await readFile(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") throw notFound(`${path} does not exist`);
    const cause = systemCode(error) === "EISDIR" ? "it is a folder" : messageOf(error);
    throw failedPrecondition(`cannot read ${path}: ${cause}`);
  }
  return decodeText(bytes, path);
}

export function decodeText(bytes: Buffer, source: string): string {
  const decoder = new TextDecoder(encodingOf(bytes, source, 1), { fatal: true });
  try {
    return decoder.decode(bytes);
  } catch {
    throw notUnicode(source);
  }
}

function notUnicode(source: string): VoltError {
  return new VoltError(Code.InvalidArgument, `${source} is neither UTF-8 nor UTF-16; save it as UTF-8`);
}

export async function readJsonFile(path: string): Promise<unknown> {
  return parseJsonText(await readTextFile(path), path);
}

/** A JSON file on one line, with every digit of its numbers. */
export async function readJsonFileAsText(path: string): Promise<string> {
  const text = await readTextFile(path);
  await parseJsonText(text, path);
  const { parseKeepingDigits, textAt } = await import("../base/json/numbers.js");
  return textAt(parseKeepingDigits(text), 0);
}

export async function parseJsonText(text: string, source: string, advice = ""): Promise<unknown> {
  try {
    return JSON.parse(text);
  } catch {
    const { firstSyntaxError } = await import("../base/json/syntax.js");
    const { line, column, cause } = firstSyntaxError(text);
    throw new VoltError(
      Code.InvalidArgument,
      `${source} is not valid JSON (line ${line}): at column ${column}, ${cause}${advice}`,
    );
  }
}

/** Checks a value, with an error that names its source and the first bad field. */
export function parseWith<S extends z.ZodType>(schema: S, value: unknown, source: string): z.output<S> {
  const result = schema.safeParse(value, { error: (issue) => (issue.input === undefined ? "is missing" : undefined) });
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new VoltError(Code.InvalidArgument, `${source}: ${issue?.path.join(".") || "the content"}: ${issue?.message}`);
}

/** A byte-order mark shows UTF-16. Without one, so do the zeros of the first characters, if that many are ASCII. */
export function encodingOf(bytes: Buffer, source: string, characters: number): "utf-8" | "utf-16le" | "utf-16be" {
  if (/^(fffe0000|0000feff)/.test(bytes.toString("hex", 0, 4))) throw notUnicode(source);
  const head = bytes.toString("hex", 0, 2 * characters);
  if (/^fffe|^((0[9ad]|[2-7].)00)+$/.test(head)) return "utf-16le";
  return /^feff|^(00(0[9ad]|[2-7].))+$/.test(head) ? "utf-16be" : "utf-8";
}
