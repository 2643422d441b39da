// Numbers as people write them, and the type of a column.
import { invalid, quote } from "../../../base/errors.js";
import { isInt64 } from "../../../base/sql/cells.js";

export type DecimalMark = "." | ",";

/** No leading zero and no plus sign: those are codes and phone numbers. Nor "12E3", which has no mark and no sign. */
const integer = /^-?(?:0|[1-9]\d*)$/;
const decimals = {
  ".": /^-?(?:(?:0|[1-9]\d*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+(?:e\d{1,2})?)?|\.\d+)(?:e[+-]\d{1,3})?$/i,
  ",": /^-?(?:0|[1-9]\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+(?:e\d{1,2})?)?(?:e[+-]\d{1,3})?$/i,
};
/** A double holds every integer of this many digits. */
const safeDigits = 15;
/** A program writes a double with this many at most. */
const doubleDigits = 17;

export function looksNumeric(cell: string): boolean {
  const text = tidied(cell);
  return decimals["."].test(text) || decimals[","].test(text);
}

/** Without typography: wide digits, a true minus sign, and spaces or apostrophes between thousands. */
function tidied(cell: string): string {
  const text = cell.trim();
  // With plain spaces and no decimals it could be a phone number.
  const isGrouped = /^[-−]?[1-9]\d{0,2}(([\u00a0\u202f'’]\d{3})+([.,]\d+)?|( \d{3})+[.,]\d+)$/.test(text);
  return (isGrouped ? text.replace(/[\s'’]/g, "") : text)
    .replace(/^−/, "-")
    .replace(/[－．０-９]/g, (wide) => wide.normalize("NFKC"));
}

/** Undefined unless the cell is a number that can be stored as it is written. */
export function numberIn(cell: string, mark: DecimalMark): number | bigint | undefined {
  if (integer.test(cell))
    return cell.length <= safeDigits ? Number(cell) : isInt64(BigInt(cell)) ? BigInt(cell) : undefined;
  if (!decimals[mark].test(cell)) return cell === tidied(cell) ? undefined : numberIn(tidied(cell), mark);
  const plain =
    mark === "." ? (cell.includes(",") ? cell.replaceAll(",", "") : cell) : cell.replaceAll(".", "").replace(",", ".");
  if (integer.test(plain)) return numberIn(plain, mark);
  if (plain.length > doubleDigits && plain.replace(/e.*|\D/gi, "").replace(/^0+|0+$/g, "").length > doubleDigits)
    return undefined;
  return Number.isFinite(Number(plain)) ? Number(plain) : undefined;
}

/** What the cells of one column could all be. */
export class ColumnProfile {
  isEmpty = true;
  /** The marks under which every cell is a number. */
  marks: DecimalMark[] = [".", ","];
  /** The first cell that has either mark. */
  example: string | undefined;
  /** The cell that made it a column of text. */
  firstText: string | undefined;
  readonly #hasFraction = { ".": false, ",": false };
  #hasLongInteger = false;

  add(cell: string): void {
    if (cell === "") return;
    if (this.marks.length === 0 || (cell.length <= safeDigits && integer.test(cell))) {
      this.isEmpty = false;
      return;
    }
    if (cell.trim() === "") return;
    this.isEmpty = false;
    for (const mark of this.marks) {
      const number = numberIn(cell, mark);
      if (number === undefined) this.marks = this.marks.filter((each) => each !== mark);
      else if (typeof number === "bigint") this.#hasLongInteger ||= !Number.isSafeInteger(Number(number));
      else this.#hasFraction[mark] ||= cell.includes(mark) || !Number.isInteger(number) || /e/i.test(cell);
    }
    if (/[.,]/.test(cell)) this.example ??= cell;
    if (this.marks.length === 0) this.firstText = cell;
  }

  typeUnder(mark: DecimalMark): "TEXT" | "INTEGER" | "REAL" {
    if (this.isEmpty || !this.marks.includes(mark)) return "TEXT";
    if (!this.#hasFraction[mark]) return "INTEGER";
    return this.#hasLongInteger ? "TEXT" : "REAL";
  }
}

/** Each column's decimal mark. One such as "1,234", which could have either, follows the other columns. */
export function marksOf(
  profiles: readonly ColumnProfile[],
  names: readonly string[],
  delimiter: string,
): DecimalMark[] {
  const seen = new Set(profiles.flatMap(({ marks }) => (marks.length === 1 ? marks : [])));
  return profiles.map(({ marks, example }, index) => {
    if (marks.length < 2 || example === undefined) return marks[0] ?? ".";
    if (seen.size === 1) return [...seen][0] as DecimalMark;
    // Spreadsheets separate by semicolons just where they write decimal commas.
    if (seen.size === 0 && example.includes(".") && delimiter !== ";") return ".";
    const problem = `has ${quote(example)}, in which the mark could be for decimals or for thousands`;
    throw invalid(`the column ${quote(names[index] ?? "")}`, `${problem}; choose with --decimal . or --decimal ,`);
  });
}
