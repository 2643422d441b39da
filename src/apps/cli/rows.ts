import { invalid } from "../../base/errors.js";
import { csvLine, jsonWriter, textOf, type Value } from "../../base/sql/formats.js";
import { printable } from "../../base/text.js";
import { emit } from "./output.js";

export type RowFormat = "table" | "csv" | "json";

/** One long value must not push every other row's next column off the screen. */
const maxPaddedWidth = 60;

export function rowFormat(json: boolean, csv: boolean | undefined): RowFormat {
  if (json && csv) throw invalid("--csv", "cannot go with --json");
  return json ? "json" : csv ? "csv" : "table";
}

/** Prints a result as it comes. A table takes its widths from the first rows. */
export function rowPrinter(
  format: RowFormat,
  names: readonly string[],
): (rows: readonly (readonly Value[])[]) => Promise<void> {
  if (format === "json") {
    const write = jsonWriter(names);
    return (rows) => emit(rows.map((row) => `${printable(write(row))}\n`).join(""));
  }
  let line: ((row: readonly Value[]) => string) | undefined;
  return (rows) => {
    const all = line ? rows : [names, ...rows];
    line ??= format === "table" ? tableLine(all) : process.stdout.isTTY ? csvOnTerminal : csvLine;
    return emit(all.map(line).join(""));
  };
}

function csvOnTerminal(row: readonly Value[]): string {
  return `${printable(csvLine(row).slice(0, -1))}\n`;
}

/** Columns of numbers are aligned on the right. */
function tableLine([names = [], ...rows]: readonly (readonly Value[])[]): (row: readonly Value[]) => string {
  const shown = (value: Value): string =>
    typeof value === "number" && !Number.isInteger(value)
      ? String(Number(value.toPrecision(15)))
      : printable(textOf(value));
  const columns = names.map((name, at) => {
    const values = rows.map((row) => row[at] ?? null).filter((value) => value !== null);
    const width = values.reduce((most: number, value) => Math.max(most, shown(value).length), shown(name).length);
    const isNumeric =
      values.length > 0 && values.every((value) => typeof value === "number" || typeof value === "bigint");
    return { width: Math.min(width, maxPaddedWidth), isNumeric };
  });
  return (row) => {
    const cells = columns.map(({ width, isNumeric }, at) =>
      shown(row[at] ?? null)[isNumeric ? "padStart" : "padEnd"](width),
    );
    return `${cells.join("  ").trimEnd()}\n`;
  };
}
