import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { hasKind } from "../../../base/kinds.js";
import { csvLine, textOf } from "../../../base/sql/formats.js";
import { type Cell, Kind, type VoltClient } from "../../../client/browser/index.js";
import { Button, Dialog, Form, useDialog } from "../actions.js";
import { Field, Head, Problem, Text } from "../components.js";
import { useLoaded, useRight, useSession } from "../hooks.js";
import { saveFile } from "../save-file.js";
import { blocksOf } from "../uploads.js";
import { countOf } from "../wording.js";
import { Breadcrumbs } from "./breadcrumbs.js";

interface Result {
  readonly statement: string;
  readonly columns: readonly string[];
  /** One more than are shown, if there are more. */
  readonly rows: readonly Cell[][];
  readonly changes: number;
}

const maxRows = 500;
const maxChars = 200;

async function resultOf(client: VoltClient, id: string, statement: string): Promise<Result> {
  const result = { statement, columns: [] as string[], rows: [] as Cell[][], changes: 0 };
  const read = async (readOnly: boolean): Promise<Result> => {
    for await (const { columns, rows, changes = 0 } of client.databases.stream(id, statement, { readOnly })) {
      Object.assign(result, { columns: columns.map(({ name }) => name), changes });
      result.rows.push(...rows.slice(0, maxRows + 1 - result.rows.length));
      // Leaving early would undo a statement that writes.
      if (readOnly && result.rows.length > maxRows) break;
    }
    return result;
  };
  return read(/^\s*(select\b|$)/i.test(statement));
}

/** Runs the statement again, for all of its rows, and only if it changes nothing. */
async function exportCsv(client: VoltClient, id: string, { statement, columns }: Result): Promise<void> {
  const parts = [csvLine(columns)];
  for await (const { rows } of client.databases.stream(id, statement, { readOnly: true }))
    parts.push(rows.map(csvLine).join(""));
  saveFile(new Blob(parts, { type: "text/csv" }), "rows.csv");
}

function ImportDialog({ id, onDone, onClose }: { readonly id: string; onDone(): void; onClose(): void }): VNode {
  const { client } = useSession();
  const [file, setFile] = useState<File>();
  const usualTable = file?.name.replace(/\.[^.]*$/, "") ?? "";
  async function importFile({ table }: Record<string, string>): Promise<string> {
    const { rowCount, notes } = await client.databases.importCsv(id, table || usualTable, blocksOf(file as File));
    onDone();
    return [`Imported ${countOf(rowCount, "row")}.`, ...notes].join(" ");
  }
  return (
    <Dialog title="Import a CSV file" submit="Import" onSubmit={importFile} onClose={onClose}>
      <Field label="File" type="file" required onChange={({ currentTarget }) => setFile(currentTarget.files?.[0])} />
      <Field label="Table, which is made if it is missing" name="table" placeholder={usualTable} />
    </Dialog>
  );
}

function Rows({ result: { columns, rows } }: { readonly result: Result }): VNode {
  return (
    <div class="scroll">
      <table class="rows">
        <thead>
          <tr>
            {columns.map((name, at) => (
              <th key={at}>
                <Text of={name} />
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.slice(0, maxRows).map((row, index) => (
            <tr key={index}>
              {row.map((cell, at) => (
                <td key={at}>
                  {cell === null ? <span class="quiet">null</span> : <Text of={textOf(cell).slice(0, maxChars)} />}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

/** A database, or a data view, which has only its own statement. */
export function DatabaseView({ id }: { readonly id: string }): VNode {
  const { client } = useSession();
  const [result, setResult] = useState<Result>();
  const [dialog, open] = useDialog();
  const box = useRef<HTMLTextAreaElement>(null);
  const mayWrite = useRight(id, "volt:database-write");
  const {
    value: schema,
    problem,
    reload,
  } = useLoaded(async (signal) => {
    if (hasKind((await client.resources.get(id)).kind, Kind.dataView)) return { isView: true, tables: [] };
    const listing =
      "SELECT name FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY name";
    return {
      isView: false,
      tables: (await client.databases.query(id, listing, { signal })).map(({ name }) => String(name)),
    };
  }, []);
  async function run(statement: string): Promise<void> {
    if (box.current) box.current.value = statement;
    setResult(undefined);
    setResult(await resultOf(client, id, statement));
    reload();
  }
  return (
    <>
      <Head title={<Breadcrumbs view="database" id={id} />}>
        {schema?.isView && (
          <Button main onClick={() => run("")}>
            Run the view
          </Button>
        )}
        {mayWrite && schema?.isView === false && (
          <Button onClick={() => open((onClose) => <ImportDialog id={id} onDone={reload} onClose={onClose} />)}>
            Import CSV
          </Button>
        )}
      </Head>
      <Problem of={problem} />
      {schema?.isView === false && (
        <Form class="card stack" onSubmit={({ statement = "" }) => run(statement)}>
          <div class="row">
            <span class="quiet">{schema.tables.length > 0 ? "Tables" : "There is no table yet."}</span>
            {schema.tables.map((name) => (
              <Button key={name} onClick={() => run(`SELECT * FROM "${name.replaceAll('"', '""')}"`)}>
                <Text of={name.slice(0, 32)} />
              </Button>
            ))}
          </div>
          <textarea
            ref={box}
            class="mono"
            name="statement"
            rows={3}
            aria-label="SQL"
            placeholder="One statement of SQL. Ctrl-Enter runs it."
            spellcheck={false}
            required
            onKeyDown={({ key, ctrlKey, metaKey, currentTarget }) =>
              key === "Enter" && (ctrlKey || metaKey) && currentTarget.form?.requestSubmit()
            }
          />
          <div class="row end">
            <button type="submit" class="main">
              Run
            </button>
          </div>
        </Form>
      )}
      {result && (
        <section class="card stack" aria-label="Result">
          <div class="row">
            <span class="grow quiet">
              {result.columns.length === 0
                ? `Done. It changed ${countOf(result.changes, "row")}.`
                : result.rows.length > maxRows
                  ? `The first ${maxRows} rows. An export has all.`
                  : countOf(result.rows.length, "row")}
            </span>
            {result.rows.length > 0 && <Button onClick={() => exportCsv(client, id, result)}>Export CSV</Button>}
          </div>
          {result.rows.length > 0 && <Rows result={result} />}
        </section>
      )}
      {dialog}
    </>
  );
}
