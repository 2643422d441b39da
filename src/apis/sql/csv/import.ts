// Reads a file twice: once to find each column's type, and once to store the rows. Neither holds more than a block of it.
import { invalid, quote } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { Cell } from "../../../base/sql/cells.js";
import { keysFor } from "../../../base/sql/formats.js";
import { DataType } from "../../../gen/tdx/volt_api/data/v1/sqlite_pb.js";
import type { GuardedDatabase } from "../runner/guarded-database.js";
import type { Column } from "../runner/messages.js";
import { declaredType } from "../runner/result.js";
import { CsvFile, type FileOptions } from "./file.js";
import { type DecimalMark, marksOf, numberIn } from "./numbers.js";
import { type SurveyOptions, survey } from "./survey.js";
import { type TableColumn, TargetTable } from "./table.js";

/** The fields of SqlImportCSVConfiguration that concern the file and the table. */
export interface ImportOptions extends FileOptions, SurveyOptions {
  readonly tableName: string;
  readonly progressInterval: number;
  readonly textColumns: readonly string[];
  readonly replace: boolean;
}

export interface Imported {
  readonly rows: number;
  readonly columns: Column[];
  readonly notes: string[];
}

/** A column of the file: its place, and what the first pass found in it. */
interface FileColumn extends TableColumn {
  readonly at: number;
  readonly mark: DecimalMark;
}

const progressMs = 100;
/** In a column of numbers SQLite turns such a text into one, which would take the zeros off a code. */
const convertible = /^\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*$/i;

export async function importCsv(
  database: GuardedDatabase,
  path: string,
  options: ImportOptions,
  limits: Limits,
  onProgress: (done: number, total: number) => void,
): Promise<Imported> {
  if (!["", ".", ","].includes(options.decimal)) throw invalid("--decimal", 'must be "." or ","');
  const file = await CsvFile.open(path, options, limits);
  const table = new TargetTable(database, options.tableName, options.replace);
  const given = file.layout.names.map(
    (name, at) => (options.noHeader ? table.existing[at]?.name : name) || `column${at + 1}`,
  );
  const names = keysFor(given, (name) => name.toLowerCase());
  const unknown = options.textColumns.find((name) => !names.includes(name));
  if (unknown !== undefined)
    throw invalid("--text", `names ${quote(unknown)}, but the columns are ${names.join(", ").slice(0, 300)}`);
  const isText = names.map(
    (name) => options.textColumns.includes(name) || /char|clob|text/i.test(table.find(name)?.type ?? ""),
  );

  const { profiles, rows, notes } = await survey(file, names, isText, options);
  const marks = marksOf(profiles, names, file.layout.delimiter);
  const found = profiles.flatMap((profile, at): FileColumn | [] => {
    const mark = marks[at] as DecimalMark;
    // A column with no name and no value is a spreadsheet's padding.
    const isPadding = file.layout.names[at] === "" && profile.isEmpty && !options.schemaScanLimit;
    return isPadding ? [] : { at, mark, name: names[at] as string, type: profile.typeUnder(mark) };
  });
  const columns = table.use(found);
  const readers = found.map((column, place) => readerOf(column, columns[place] as TableColumn));

  let done = 0;
  let reported = { done: 0, atMs: 0 };
  let cells: Cell[] = [];
  function addRow(row: readonly string[], number: number): void {
    for (const read of readers) cells.push(read(row, number));
    done++;
  }
  function flush(): void {
    table.insert(cells);
    cells = [];
    const isDue = done - reported.done >= options.progressInterval && Date.now() - reported.atMs >= progressMs;
    if (!options.progressInterval || !isDue) return;
    reported = { done, atMs: Date.now() };
    onProgress(done, rows);
  }
  await file.read(addRow, flush);

  const withCommas = found.filter(({ mark, type }) => mark === "," && type === "REAL").map(({ name }) => name);
  return {
    rows,
    columns: columns.map(({ name, type }) => ({ name, description: type, type: declaredType(type) })),
    notes: [
      ...(file.encoding === "utf-8" ? [] : [`Read as ${file.encoding}.`]),
      ...file.layout.notes,
      ...(withCommas.length > 0 ? [`Decimal commas in: ${withCommas.join(", ")}.`] : []),
      ...notes,
    ],
  };
}

/** Takes one column's value from a row. */
function readerOf(
  { at, mark, name, type }: FileColumn,
  target: TableColumn,
): (row: readonly string[], number: number) => Cell {
  const takesNumbers = [DataType.INTEGER, DataType.REAL].includes(declaredType(target.type));
  if (type === "TEXT" && !takesNumbers) return (row) => row[at] || null;
  return (row, number) => {
    const text = row[at] ?? "";
    const cell = numberIn(text, mark) ?? (text.trim() === "" ? null : text);
    if (typeof cell !== "string" || (type === "TEXT" && !convertible.test(text))) return cell;
    const advice = type === "TEXT" ? "use another table, or --replace" : "set schema_scan_limit to 0";
    throw invalid(`row ${number}`, `has ${quote(text)} in ${quote(name)}, which is a column of numbers; ${advice}`);
  };
}
