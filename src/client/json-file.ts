import { readFile } from "node:fs/promises";
import type { z } from "zod";
import { Code, messageOf, systemCode, VoltError } from "../errors.js";

/** Reads a file that a person may have saved from any editor. */
export async function readTextFile(path: string): Promise<string> {
  let bytes: Buffer;
  try {
    bytes = await readFile(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") throw new VoltError(Code.NotFound, `${path} does not exist`);
    const cause = systemCode(error) === "EISDIR" ? "it is a folder" : messageOf(error);
    throw new VoltError(Code.FailedPrecondition, `cannot read ${path}: ${cause}`);
  }
  return decodeText(bytes, path);
}

export function decodeText(bytes: Buffer, source: string): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw new VoltError(Code.InvalidArgument, `${source} is neither UTF-8 nor UTF-16; save it as UTF-8`);
  }
}

export async function readJsonFile(path: string): Promise<unknown> {
  const text = await readTextFile(path);
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message can quote the file, which may hold a private key.
    const { lineOfMistake } = await import("../json/syntax.js");
    throw new VoltError(Code.InvalidArgument, `${path} is not valid JSON (line ${lineOfMistake(text)})`);
  }
}

/** Checks a value, with an error that names its source and the first bad field. */
export function parseWith<S extends z.ZodType>(schema: S, value: unknown, source: string): z.output<S> {
  const result = schema.safeParse(value, { error: (issue) => (issue.input === undefined ? "is missing" : undefined) });
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new VoltError(Code.InvalidArgument, `${source}: ${issue?.path.join(".") || "the content"}: ${issue?.message}`);
}

/** These files begin with an ASCII character, so the first two bytes show UTF-16, with or without a byte-order mark. */
function encodingOf([first, second]: Buffer): string {
  if (first === 0xff || second === 0) return "utf-16le";
  return first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
}
