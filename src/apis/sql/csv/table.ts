import { invalid, quote } from "../../../base/errors.js";
import type { Cell } from "../../../base/sql/cells.js";
import { type GuardedDatabase, type Prepared, quoteName } from "../runner/guarded-database.js";

export interface TableColumn {
  readonly name: string;
  readonly type: string;
}

/** Each statement costs the same few microseconds, however many rows it has. */
const cellsPerInsert = 400;

/** The table that an import fills. Its name, its triggers and its constraints are a caller's, so nothing here is trusted. */
export class TargetTable {
  /** Empty if the table is yet to be made. */
  readonly existing: readonly TableColumn[];
  #columns: readonly TableColumn[] = [];
  readonly #inserts = new Map<number, Prepared>();

  constructor(
    private readonly database: GuardedDatabase,
    private readonly name: string,
    replace: boolean,
  ) {
    if (replace) this.#run(`DROP TABLE IF EXISTS ${quoteName(name)}`);
    this.existing = database.untrusted((connection) =>
      connection.prepare("SELECT name, type FROM pragma_table_info(?)").all(name),
    );
  }

  find(name: string): TableColumn | undefined {
    return this.existing.find((column) => column.name.toLowerCase() === name.toLowerCase());
  }

  /** Makes the table, or finds these columns in it. Returns them as the table has them. */
  use(wanted: readonly TableColumn[]): readonly TableColumn[] {
    if (this.existing.length === 0)
      this.#run(
        `CREATE TABLE ${quoteName(this.name)} (${wanted.map(({ name, type }) => `${quoteName(name)} ${type}`).join(", ")})`,
      );
    this.#columns = this.existing.length === 0 ? wanted : wanted.map(({ name }) => this.#require(name));
    return this.#columns;
  }

  /** Takes the cells of whole rows, one row after another. */
  insert(cells: readonly Cell[]): void {
    const width = this.#columns.length;
    const most = Math.max(1, Math.floor(cellsPerInsert / width));
    this.database.untrusted(() => {
      for (let at = 0; at < cells.length; ) {
        const rows = cells.length - at >= most * width ? most : 1;
        this.#insertOf(rows).run(...(cells.slice(at, at + rows * width) as never[]));
        at += rows * width;
      }
    });
  }

  #insertOf(rows: number): Prepared {
    let insert = this.#inserts.get(rows);
    if (!insert) {
      const values = Array(rows).fill(`(${this.#columns.map(() => "?").join()})`);
      const names = this.#columns.map(({ name }) => quoteName(name));
      insert = this.database.prepare(
        `INSERT INTO ${quoteName(this.name)} (${names.join()}) VALUES ${values.join()}`,
      ).prepared;
      this.#inserts.set(rows, insert);
    }
    return insert;
  }

  #require(name: string): TableColumn {
    const found = this.find(name);
    if (found) return found;
    const has = this.existing
      .map((column) => column.name)
      .join(", ")
      .slice(0, 300);
    throw invalid(
      `the table ${quote(this.name)}`,
      `has no column ${quote(name)}, only ${has}; use another table, or --replace`,
    );
  }

  #run(sql: string): void {
    this.database.untrusted((connection) => connection.exec(sql));
  }
}
