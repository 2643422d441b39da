import { invalid, quote } from "../../../base/errors.js";
import type { CsvFile } from "./file.js";
import { ColumnProfile, looksNumeric } from "./numbers.js";
import { isBlank } from "./records.js";

export interface SurveyOptions {
  readonly schemaScanLimit: number;
  readonly decimal: string;
}

export interface Survey {
  readonly profiles: readonly ColumnProfile[];
  readonly rows: number;
  /** What someone may not expect. */
  readonly notes: readonly string[];
}

/** A column is taken for one of numbers if most of its cells in these rows are. */
const sampledRows = 200;

/** The first pass over a file. `isText` has the columns that are text whatever they hold. */
export async function survey(
  file: CsvFile,
  names: readonly string[],
  isText: readonly boolean[],
  { decimal, schemaScanLimit }: SurveyOptions,
): Promise<Survey> {
  const profiles = isText.map((text) =>
    Object.assign(new ColumnProfile(), text ? { marks: [] } : decimal ? { marks: [decimal] } : {}),
  );
  const named = file.layout.names.findLastIndex(Boolean) + 1 || names.length;
  const sample: string[][] = [];
  let last: string[] = [];
  let rows = 0;
  let shortRows = 0;
  await file.read((row, number) => {
    if (row.length > names.length && !isBlank(row.slice(names.length))) {
      const advice = "quote cells that hold the delimiter, or give --delimiter or --skip";
      throw invalid(`row ${number}`, `has ${row.length} cells, and the first has ${names.length}; ${advice}`);
    }
    if (row.length < named) shortRows++;
    if (rows < sampledRows) sample.push(row);
    last = row;
    if (++rows > schemaScanLimit && schemaScanLimit > 0) return;
    for (let at = 0; at < profiles.length; at++) profiles[at]?.add(row[at] ?? "");
  });
  if (rows === 0) throw invalid("the file", "has a header and no rows; give --no-header if its one row is data");

  const notes = profiles.flatMap(({ firstText }, at) => {
    const isMostlyNumbers = sample.filter((row) => looksNumeric(row[at] ?? "")).length > sample.length / 2;
    if (firstText === undefined || !isMostlyNumbers) return [];
    const advice = /\d/.test(firstText) ? "" : "; --null takes that for no value";
    return `The column ${quote(names[at] ?? "")} is text, since it has ${quote(firstText)}${advice}.`;
  });
  if (shortRows > 0) notes.push(`Rows with too few cells, filled with NULL: ${shortRows}.`);
  if (/^\s*(grand )?(totals?|sum)\b/i.test(last[0] ?? ""))
    notes.push(`The last row, ${quote(last[0] ?? "")}, is imported like the others.`);
  return { profiles, rows, notes };
}
