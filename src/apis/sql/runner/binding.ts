import { invalid, quote } from "../../../base/errors.js";
import type { Cell } from "../../../base/sql/cells.js";
import type { Parameters } from "./messages.js";

/** The names by which a caller gives the values for these placeholders. */
export function parameterNames(placeholders: readonly string[]): string[] {
  const numbered = placeholders.filter((placeholder) => placeholder.startsWith("?"));
  if (numbered.length === 0) return [...new Set(placeholders.map((placeholder) => placeholder.slice(1)))];
  if (numbered.length < placeholders.length) throw invalid("the statement", 'mixes "?" with named placeholders');
  const count = numbered.reduce((most, text) => (text === "?" ? most + 1 : Math.max(most, Number(text.slice(1)))), 0);
  return Array.from({ length: count }, (_, index) => String(index + 1));
}

/** The arguments that bind a prepared statement. */
export function argumentsFor(placeholders: readonly string[], parameters: Parameters): never[] {
  function cellFor(name: string): Cell {
    const cell = parameters.get(name);
    if (cell === undefined) throw invalid(`the parameter ${quote(name)}`, "has no value");
    // The library would cut it off there.
    if (typeof cell === "string" && cell.includes("\0"))
      throw invalid(`the parameter ${quote(name)}`, "has a NUL character; send it as bytes");
    return cell;
  }
  const values = parameterNames(placeholders).map(cellFor);
  if (placeholders.every((placeholder) => placeholder.startsWith("?"))) return values as never[];
  return [
    Object.fromEntries(placeholders.map((placeholder) => [placeholder, cellFor(placeholder.slice(1))])),
  ] as never[];
}
