// Reads a file twice: once to find each column's type, and once to store the rows. Neither holds more than a block of it.

import { invalid, quote } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { Cell } from "../../../base/sql/cells.js";
import { keysFor } from "../../../base/sql/formats.js";
import { DataType } from "../../../gen/tdx/volt_api/data/v1/sqlite_pb.js";
import type { GuardedDatabase } from "../runner/guarded-database.js";
import type { Column } from "../runner/messages.js";
import { declaredType } from "../runner/result.js";
import { detectEncoding, textOf } from "./encoding.js";
import { type Layout, type LayoutOptions, layoutOf } from "./layout.js";
import { ColumnProfile, type DecimalMark, marksOf, numberIn } from "./numbers.js";
import { isBlank, rowsOf } from "./records.js";
import { TargetTable } from "./table.js";

/** The fields of SqlImportCSVConfiguration that concern the file and the table. */
export interface ImportOptions extends LayoutOptions {
  readonly tableName: string;
  readonly progressInterval: number;
  readonly schemaScanLimit: number;
  readonly decimal: string;
  readonly encoding: string;
  readonly textColumns: readonly string[];
  readonly replace: boolean;
}

export interface Imported {
  readonly rows: number;
  readonly columns: Column[];
  readonly notes: string[];
}

const sampleChars = 100_000;
const progressMs = 100;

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
  const names = distinctNames(
    file.layout.names.map((name, at) => (options.noHeader ? (table.existing[at]?.name ?? "") : name)),
  );
  const { profiles, rows, shortRows } = await profile(file, names, options, table);
  const marks = marksOf(profiles, names, file.layout.delimiter);
  // A column with no name and no value is a spreadsheet's padding.
  const kept = names.flatMap((_, at) =>
    file.layout.names[at] === "" && profiles[at]?.isEmpty && !options.schemaScanLimit ? [] : at,
  );
  const types = profiles.map((each, at) => each.typeUnder(marks[at] as DecimalMark));
  const columns = table.use(kept.map((at) => ({ name: names[at] as string, type: types[at] as string })));
  const readers = kept.map((at, place) => {
    const isNumeric = types[at] !== "TEXT" || !/^$|char|clob|text|blob/i.test(columns[place]?.type ?? "");
    return { at, mark: isNumeric ? (marks[at] as DecimalMark) : undefined, isStrict: types[at] !== "TEXT" };
  });

  let done = 0;
  let reported = { done: 0, atMs: 0 };
  let cells: Cell[] = [];
  await file.read(
    (row, number) => {
      for (const { at, mark, isStrict } of readers) {
        const text = row[at] ?? "";
        const cell = text === "" ? null : mark ? (numberIn(text, mark) ?? (text.trim() === "" ? null : text)) : text;
        if (isStrict && typeof cell === "string")
          throw invalid(
            `row ${number}`,
            `has ${quote(text)} in ${quote(names[at] as string)}, which earlier rows made a column of numbers; set schema_scan_limit to 0`,
          );
        cells.push(cell);
      }
      done++;
    },
    () => {
      table.insert(cells);
      cells = [];
      if (
        !options.progressInterval ||
        done - reported.done < options.progressInterval ||
        Date.now() - reported.atMs < progressMs
      )
        return;
      reported = { done, atMs: Date.now() };
      onProgress(done, rows);
    },
  );

  const withCommas = kept.filter((at) => marks[at] === "," && types[at] === "REAL").map((at) => names[at]);
  const notes = [
    ...(file.encoding === "utf-8" ? [] : [`Read as ${file.encoding}.`]),
    ...file.layout.notes,
    ...(withCommas.length > 0 ? [`Decimal commas in: ${withCommas.join(", ")}.`] : []),
    ...(shortRows > 0 ? [`Rows with too few cells, filled with NULL: ${shortRows}.`] : []),
  ];
  return {
    rows,
    notes,
    columns: columns.map(({ name, type }) => ({ name, description: type, type: declaredType(type) })),
  };
}

async function profile(
  file: CsvFile,
  names: readonly string[],
  { decimal, textColumns, schemaScanLimit }: ImportOptions,
  { existing }: TargetTable,
): Promise<{ profiles: ColumnProfile[]; rows: number; shortRows: number }> {
  const unknown = textColumns.find((name) => !names.includes(name));
  if (unknown !== undefined)
    throw invalid("--text", `names ${quote(unknown)}, but the columns are ${names.join(", ").slice(0, 300)}`);
  const profiles = names.map((name) => {
    const declared = existing.find((column) => column.name.toLowerCase() === name.toLowerCase())?.type;
    const isText = textColumns.includes(name) || (declared && declaredType(declared) === DataType.TEXT);
    return Object.assign(new ColumnProfile(), isText ? { marks: [] } : decimal ? { marks: [decimal] } : {});
  });
  const named = file.layout.names.findLastIndex(Boolean) + 1 || names.length;
  let rows = 0;
  let shortRows = 0;
  await file.read((row, number) => {
    if (row.length > names.length && !isBlank(row.slice(names.length)))
      throw invalid(
        `row ${number}`,
        `has ${row.length} cells, and the first has ${names.length}; quote cells that hold the delimiter, or give --delimiter or --skip`,
      );
    if (row.length < named) shortRows++;
    if (++rows > schemaScanLimit && schemaScanLimit > 0) return;
    for (let at = 0; at < profiles.length; at++) profiles[at]?.add(row[at] ?? "");
  });
  if (rows === 0) throw invalid("the file", "has a header and no rows; give --no-header if its one row is data");
  return { profiles, rows, shortRows };
}

/** A column with no name is named by its place, and one whose name is taken gets a number. */
function distinctNames(given: readonly string[]): string[] {
  return keysFor(
    given.map((name, at) => name || `column${at + 1}`),
    (name) => name.toLowerCase(),
  );
}

class CsvFile {
  private constructor(
    private readonly path: string,
    readonly encoding: string,
    readonly layout: Layout,
    private readonly limits: Limits,
  ) {}

  static async open(path: string, options: ImportOptions, limits: Limits): Promise<CsvFile> {
    const encoding = options.encoding || (await detectEncoding(path));
    let sample = "";
    for await (const text of textOf(path, encoding)) {
      if (sample.length >= sampleChars && text)
        return new CsvFile(path, encoding, layoutOf(sample, false, options), limits);
      sample += text;
    }
    return new CsvFile(path, encoding, layoutOf(sample, true, options), limits);
  }

  /** Visits each row of data, with its number as a spreadsheet would show it. */
  async read(visit: (row: string[], number: number) => void, afterBatch = (): void => {}): Promise<void> {
    const { skipped } = this.layout;
    let number = skipped.rows;
    for await (const rows of rowsOf(
      textOf(this.path, this.encoding),
      this.layout,
      skipped,
      this.limits.maxSqlRowBytes,
    )) {
      for (const row of rows) if (++number > this.layout.headRows && !isBlank(row)) visit(row, number);
      afterBatch();
    }
  }
}
