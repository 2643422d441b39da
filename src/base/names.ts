import { invalid } from "./errors.js";
import type { Limits } from "./limits.js";

/** Refuses text that cannot serve as a name, alias, kind or id. */
export function checkName(field: string, text: string, limits: Limits): string {
  if (text === "") throw invalid(field, "must not be empty");
  if (text.includes("\0")) throw invalid(field, "must not contain a NUL character");
  if (Buffer.byteLength(text) > limits.maxNameBytes)
    throw invalid(field, `must be at most ${limits.maxNameBytes} bytes (maxNameBytes)`);
  return text;
}

/** The form in which names are compared. They are stored as given. */
export function comparable(name: string): string {
  return name.normalize("NFC");
}

/** The names in a path, without empty ones and ".". The caller decides what ".." means. */
export function namesOf(path: string): string[] {
  return path.split("/").filter((name) => name !== "" && name !== ".");
}

/** A test for a pattern in which "*" is any text and all else is itself. It never backtracks. */
export function wildcardMatcher(pattern: string): (text: string) => boolean {
  const [first = "", ...rest] = pattern.split(/\*+/);
  const last = rest.pop();
  if (last === undefined) return (text) => text === first;
  return (text) => {
    if (!text.startsWith(first)) return false;
    let position = first.length;
    for (const part of rest) {
      const found = text.indexOf(part, position);
      if (found < 0) return false;
      position = found + part.length;
    }
    return text.length - last.length >= position && text.endsWith(last);
  };
}

/** The form in which the names of a fleet's members are compared. */
export function memberKey(name: string): string {
  return comparable(name).toLowerCase();
}
