// Finds the delimiter and the header, from the start of a file.
import { invalid, quote } from "../../../base/errors.js";
import { looksNumeric } from "./numbers.js";
import { isBlank, parseRows, type Skipped, type Syntax } from "./records.js";

export interface LayoutOptions {
  readonly delimiter: string;
  readonly skipRows?: number | undefined;
  readonly noHeader: boolean;
}

export interface Layout extends Syntax {
  readonly skipped: Skipped;
  /** A space follows each delimiter, and is no part of the cell. */
  readonly isSpaced: boolean;
  /** The rows before the first of the data, the header among them. */
  readonly headRows: number;
  /** Each may be empty. */
  readonly names: readonly string[];
  readonly notes: readonly string[];
}

const delimiterNames: Partial<Record<string, string>> = { ",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars" };
const maxTitleRows = 30;

export function layoutOf(sample: string, isWhole: boolean, options: LayoutOptions): Layout {
  if (sample.trim() === "") throw invalid("the file", "is empty");
  if (options.delimiter && !/^[^"\r\n]$/.test(options.delimiter))
    throw invalid("--delimiter", "must be one character, and no quote");
  const newline = sample.includes("\r") && !sample.includes("\n") ? "\r" : "\n";
  // Excel reads and writes this hint.
  const hinted = /^"?sep=([^"\r\n])"?[\r\n]/i.exec(sample)?.[1];
  const lines = sample.split(newline);
  // Such a title is no CSV, and would swallow the header.
  const isQuotedTitle = /^"[^"]*" +\w/.test(lines[0] ?? "") && !options.delimiter;
  const first = options.skipRows ?? (hinted || isQuotedTitle ? 1 : 0);
  const table = lines.slice(first).join(newline);
  const rowsWith = (delimiter: string): string[][] => parseRows(table, { delimiter, newline }, isWhole).rows;
  const delimiter = options.delimiter || hinted || detectDelimiter(rowsWith);
  const rows = rowsWith(delimiter);
  const isPlaced = options.noHeader || options.skipRows !== undefined;
  const index = isPlaced ? rows.findIndex((row) => !isBlank(row)) : findHeader(rows, first);
  const header = rows[index];
  if (!header)
    throw invalid(
      "the file",
      `has no row${options.skipRows ? " after those that --skip leaves out" : " that ends in its first part"}`,
    );
  const titles = [...(isQuotedTitle && first > 0 ? [lines.slice(0, 1)] : []), ...rows.slice(0, index)].filter(
    (row) => !isBlank(row),
  );
  const notes = [
    ...(delimiter === "," ? [] : [`Cells are separated by ${delimiterNames[delimiter] ?? quote(delimiter)}.`]),
    ...titles.map((row) => `Left out above the header: ${quote(row.filter(Boolean).join(" "))}.`),
  ];
  const names = header.map((name) => (options.noHeader ? "" : name.trim()));
  const isSpaced = header.length > 1 && header.slice(1).every((cell) => cell.startsWith(" "));
  const skipped = { rows: first, chars: sample.length - table.length };
  return { delimiter, newline, isSpaced, skipped, headRows: first + index + (options.noHeader ? 0 : 1), names, notes };
}

/** The number of cells that most rows have, and how many rows have it. */
function usualWidth(rows: readonly string[][]): { width: number; count: number } {
  const counts = new Map<number, number>();
  for (const row of rows) if (!isBlank(row)) counts.set(row.length, (counts.get(row.length) ?? 0) + 1);
  const commonestFirst = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0]);
  const [width, count] = commonestFirst[0] ?? [1, 0];
  return { width, count };
}

/** The one that cuts the most rows into the same number of cells. */
function detectDelimiter(rowsWith: (delimiter: string) => string[][]): string {
  const candidates = Object.keys(delimiterNames)
    .map((delimiter) => ({ delimiter, ...usualWidth(rowsWith(delimiter)) }))
    .filter(({ width }) => width > 1);
  const most = Math.max(...candidates.map(({ count }) => count));
  const best = candidates.filter(({ count }) => count === most).map(({ delimiter }) => delimiter);
  const other = candidates.filter(({ delimiter }) => delimiter !== ",").sort((a, b) => b.count - a.count)[0];
  // Commas that stand only between digits are decimal ones.
  const hasOnlyDecimalCommas = (rows: string[][]): boolean =>
    rows.every(
      (row) => row.length < 2 || !row.some(looksNumeric) || row.every((cell) => !/(?<!\d),|,(?!\d)/.test(cell)),
    ) && rows.some((row) => row.some((cell) => cell.includes(",") && looksNumeric(cell)));
  if (other && best.includes(",") && hasOnlyDecimalCommas(rowsWith(other.delimiter))) return other.delimiter;
  if (best.length > 1)
    throw invalid(
      "the file",
      `could be separated by ${best.map((each) => delimiterNames[each]).join(" or by ")}; choose with --delimiter`,
    );
  return best[0] ?? ",";
}

/** The first row that fills more than half of the columns. A title fills fewer, or is followed by a wider row of words. */
function findHeader(rows: readonly string[][], rowsBefore: number): number {
  const filled = (row: readonly string[]): number => row.filter((cell) => cell.trim() !== "").length;
  const usual = usualWidth(rows).width;
  // A spreadsheet pads every row to the widest, with columns that may be empty throughout.
  const width = rows.reduce(
    (most, row) => (row.length === usual ? Math.max(most, row.findLastIndex((cell) => cell.trim() !== "") + 1) : most),
    1,
  );
  const top = rows.slice(0, maxTitleRows);
  const isWords = (row: readonly string[]): boolean => !row.some(looksNumeric);
  const hasUnnamedIndex = (row: readonly string[]): boolean => width === 2 && row[0] === "" && filled(row) === 1;
  let index = top.findIndex((row) => filled(row) > width / 2 || hasUnnamedIndex(row));
  if (index < 0) index = rows.findIndex((row) => !isBlank(row));
  const wide = top.findIndex((row) => filled(row) >= width);
  if (
    (top[index]?.length ?? 0) < width &&
    wide > index &&
    isWords(top[wide] as string[]) &&
    !isWords(rows[wide + 1] ?? [])
  )
    index = wide;
  const header = rows[index] ?? [];
  const numbers = header.filter(looksNumeric);
  // Years are common names of columns.
  const isData =
    numbers.length === filled(header) ||
    (numbers.length > 0 && !numbers.every((cell) => /^\s*(19|20)\d\d\s*$/.test(cell)));
  if (!isData || header.length === 0) return index;
  const advice = "give --no-header if it is data, --skip with the number of rows above the header, or --delimiter";
  throw invalid(`row ${rowsBefore + index + 1}`, `has numbers, so it may not be the header; ${advice}`);
}
