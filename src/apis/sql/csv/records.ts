import Papa from "papaparse";
import { invalid } from "../../../base/errors.js";

/** How a text is cut into cells. */
export interface Syntax {
  readonly delimiter: string;
  readonly newline: "\n" | "\r";
}

/** The start of a file that is left out unread. */
export interface Skipped {
  readonly rows: number;
  readonly chars: number;
}

export function isBlank(row: readonly string[]): boolean {
  return row.every((cell) => cell.trim() === "");
}

/** The whole rows of a text, how much of it they take, and the index of the first whose quotes are wrong. */
export function parseRows(
  text: string,
  { delimiter, newline }: Syntax,
  isWhole: boolean,
): { rows: string[][]; used: number; badRow: number | undefined } {
  const {
    data: rows,
    errors,
    meta,
  } = new Papa.Parser({ delimiter, newline }).parse(text, 0, !isWhole) as Papa.ParseResult<string[]>;
  // Lines are cut at "\n", so that one file may mix both endings.
  for (const row of rows) if (row.at(-1)?.endsWith("\r")) row.push((row.pop() as string).slice(0, -1));
  return { rows, used: meta.cursor, badRow: errors.find(({ row = 0 }) => row < rows.length)?.row };
}

/** The rows of a file, in batches. */
export async function* rowsOf(
  texts: AsyncIterable<string>,
  syntax: Syntax,
  skipped: Skipped,
  maxRowChars: number,
): AsyncIterable<string[][]> {
  let rest = "";
  let count = skipped.rows;
  let toSkip = skipped.chars;
  function take(isWhole: boolean): string[][] {
    const { rows, used, badRow } = parseRows(rest, syntax, isWhole);
    rest = rest.slice(used);
    if (badRow !== undefined)
      throw invalid(
        `row ${count + badRow + 1}`,
        "has a quoted cell that does not end at a delimiter; close the quote, or name the delimiter with --delimiter",
      );
    count += rows.length;
    if (rest.length > maxRowChars)
      throw invalid(`row ${count + 1}`, "is too long, or has a quote that is never closed");
    return rows;
  }
  for await (const text of texts) {
    rest += text.slice(toSkip);
    toSkip = Math.max(0, toSkip - text.length);
    yield take(false);
  }
  yield take(true);
}
