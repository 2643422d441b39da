import type { Limits } from "../../../base/limits.js";
import { detectEncoding, textOf } from "./encoding.js";
import { type Layout, type LayoutOptions, layoutOf } from "./layout.js";
import { isBlank, rowsOf } from "./records.js";

export interface FileOptions extends LayoutOptions {
  readonly encoding: string;
  readonly nullTexts: readonly string[];
}

const sampleChars = 100_000;

/** A CSV file whose dialect is known. It can be read more than once. */
export class CsvFile {
  private constructor(
    private readonly path: string,
    readonly encoding: string,
    readonly layout: Layout,
    private readonly nullTexts: readonly string[],
    private readonly limits: Limits,
  ) {}

  static async open(path: string, options: FileOptions, limits: Limits): Promise<CsvFile> {
    const encoding = options.encoding || (await detectEncoding(path));
    let sample = "";
    for await (const text of textOf(path, encoding)) {
      if (sample.length >= sampleChars && text)
        return new CsvFile(path, encoding, layoutOf(sample, false, options), options.nullTexts, limits);
      sample += text;
    }
    return new CsvFile(path, encoding, layoutOf(sample, true, options), options.nullTexts, limits);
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
      for (const row of rows) {
        if (++number <= this.layout.headRows || isBlank(row)) continue;
        visit(this.layout.isSpaced || this.nullTexts.length > 0 ? row.map(this.#cleaned) : row, number);
      }
      afterBatch();
    }
  }

  readonly #cleaned = (cell: string): string =>
    this.nullTexts.includes(cell.trim()) ? "" : this.layout.isSpaced ? cell.replace(/^ /, "") : cell;
}
