import { Option } from "commander";
import { collect } from "../../../base/async/collect.js";
import { invalid, quote } from "../../../base/errors.js";
import { DatabaseAttribute, isDatabase, Kind } from "../../../base/kinds.js";
import { parameterValue } from "../../../client/databases.js";
import { SqliteServerAPI } from "../../../gen/tdx/volt_api/data/v1/sqlite_server_api_pb.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Resource } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { DataViewAPI, GetDataViewResponseSchema } from "../../../gen/voltmesh/v1/data_view_api_pb.js";
import { each, parseWhole } from "../arguments.js";
import type { CliCommand, ClientContext } from "../command.js";
import { createAt, type IfMissingFlag, ifMissingOption, presentAt } from "../if-missing.js";
import { readLocal } from "../local-files.js";
import { aliasesIn, creationAt } from "../new-resource.js";
import { countText, emitJson, emitLines, emitResource, jsonOf, tell } from "../output.js";
import { readStdinText } from "../stdin.js";
import { parametersIn, withLineFeeds } from "./sql.js";

type AuditChoice = (typeof auditChoices)[number];

interface ImportFlags {
  readonly delimiter?: string;
  readonly decimal?: string;
  readonly encoding?: string;
  readonly skip?: number;
  readonly header: boolean;
  readonly text?: string[];
  readonly null?: string[];
  readonly replace?: boolean;
}

interface ViewFlags {
  readonly param?: string[];
  readonly allowSql?: boolean;
  readonly alias?: string;
}

const auditChoices = ["reads", "writes", "all", "off"] as const;

export function addDatabaseCommands(program: CliCommand): void {
  const db = program.command("db").description("SQLite databases, and views of them to share");

  db.command("create")
    .description("make an empty database")
    .argument("<path>")
    .option("--alias <alias>", "a name by which it is found as @alias")
    .addOption(new Option("--audit <what>", "record statements in the audit log").choices(auditChoices))
    .option("--encrypted", "encrypt it on the node's disk")
    .addOption(ifMissingOption("database"))
    .clientAction(
      async (
        { client, json },
        path: string,
        flags: IfMissingFlag & { alias?: string; audit?: AuditChoice; encrypted?: boolean },
      ) => {
        const made = await createAt(client, { ...flags, path, kind: Kind.sqliteDatabase }, async () => {
          const creation = await creationAt(client, path, Kind.database, flags.alias);
          return client
            .service(VoltAPI)
            .saveDatabase({ ...creation, ...auditFlags(flags.audit), encrypted: flags.encrypted });
        });
        await emitResource(made, json);
      },
    );

  db.command("audit")
    .description("choose which of a database's statements the audit log records")
    .argument("<path>")
    .addArgument(program.createArgument("<what>").choices(auditChoices))
    .clientAction(async ({ client }, path: string, what: AuditChoice) => {
      const attribute = Object.entries(auditFlags(what)).map(([flag, value]) => ({
        attributeId: DatabaseAttribute[flag as "readAudit"],
        value: [{ value: { case: "boolean" as const, value } }],
      }));
      const { id, kind } = await client.resources.get(path);
      if (!isDatabase(kind)) throw invalid(quote(path), "is not a database");
      await client.service(VoltAPI).saveResource({ resource: { id, attribute } });
    });

  db.command("import")
    .description("add the rows of a CSV file to a table, which is made if it is missing; all of them, or none")
    .argument("<path>")
    .argument("<table>")
    .argument("<file>", '"-" for stdin')
    .option("--delimiter <character>", 'such as ";" or "tab" (default: detected)')
    .addOption(new Option("--decimal <mark>", "the decimal mark (default: detected)").choices([".", ","]))
    .option("--encoding <name>", "such as utf-8, utf-16le or windows-1252 (default: detected)")
    .option("--skip <rows>", "how many rows are above the header (default: detected)", parseWhole)
    .option("--no-header", "the first row is data")
    .option("--text <column>", "keep this column as text; repeatable", each)
    .option("--null <text>", "take a cell with this text, such as n/a, for no value; repeatable", each)
    .option("--replace", "drop the table first")
    .clientAction(importFile);

  db.command("exec")
    .description("run the statements of a SQL file in one transaction")
    .argument("<path>")
    .argument("[file]", "default: stdin")
    .clientAction(async ({ client }, path: string, given: string | undefined) => {
      const file = given ?? "-";
      const { decodeText } = await import("../../../client/json-file.js");
      const text =
        file === "-" ? await readStdinText() : decodeText(Buffer.concat(await collect(await readLocal(file))), file);
      if (text.trim() === "") throw invalid(file === "-" ? "stdin" : file, "is empty");
      await client.databases.update(path, [withLineFeeds(text)]);
    });

  db.command("view")
    .description("save a statement that others can run without a right to its source; or show one")
    .argument("<path>")
    .argument("[source]", "a database or a persistent wire")
    .argument("[statement]", "with placeholders such as :site")
    .option("--param <name=value>", "a placeholder's default; repeatable", each)
    .option("--allow-sql", "let callers run SQL of their own on its result, as the table data_view")
    .option("--alias <alias>", "a name by which it is found as @alias")
    .clientAction((context, path: string, source: string | undefined, sql: string | undefined, flags: ViewFlags) => {
      if (source !== undefined && sql !== undefined) return saveView(context, path, source, sql, flags);
      if (source !== undefined || Object.keys(flags).length > 0)
        throw invalid("a view", "needs both a source and a statement");
      return showView(context, path);
    });
}

function auditFlags(what: AuditChoice = "off"): { readAudit: boolean; writeAudit: boolean } {
  return { readAudit: what === "reads" || what === "all", writeAudit: what === "writes" || what === "all" };
}

async function importFile(
  { client, json }: ClientContext,
  path: string,
  table: string,
  file: string,
  flags: ImportFlags,
): Promise<void> {
  const { decimal, encoding, replace, skip: skipRows, text: textColumns, null: nullTexts } = flags;
  const delimiter = flags.delimiter?.replace(/^(tab|\\t)$/, "\t");
  const options = { delimiter, decimal, encoding, replace, skipRows, textColumns, nullTexts, noHeader: !flags.header };
  const { rowCount, column, notes } = await client.databases.importCsv(path, table, await readLocal(file), options);
  const columns = column.map(({ name, description }) => ({ name, type: description }));
  if (json) return emitJson({ table, rows: Number(rowCount), columns, notes });
  notes.forEach(tell);
  tell(
    `Imported ${countText(Number(rowCount), "row")} into ${table} (${columns.map(({ name, type }) => `${name} ${type}`.trim()).join(", ")}).`,
  );
}

async function saveView(
  { client, json }: ClientContext,
  path: string,
  source: string,
  sql: string,
  flags: ViewFlags,
): Promise<void> {
  const existing = await presentAt(client, path, Kind.dataView);
  const place = existing
    ? { resource: { id: existing.id, alias: aliasesIn(flags.alias) } }
    : await creationAt(client, path, Kind.dataView, flags.alias);
  const parameter = Object.entries(parametersIn(flags.param)).map(([name, value]) => ({
    name,
    defaultValue: parameterValue(name, value),
    includeDefaultValue: true,
  }));
  const definition = {
    sourceDatabaseId: await client.resources.idOf(source),
    sql,
    parameter,
    allowSubSelect: flags.allowSql,
  };
  const { resource } = await client.service(SqliteServerAPI).saveDataView({ ...place, ...definition });
  await emitResource(resource as Resource, json);
}

async function showView({ client, json }: ClientContext, path: string): Promise<void> {
  const view = await client.service(DataViewAPI).getDataView({ resourceId: await client.resources.idOf(path) });
  if (json) return emitJson(jsonOf(GetDataViewResponseSchema, view));
  const defaults = view.parameter
    .filter((each) => each.includeDefaultValue)
    .map(({ name, defaultValue }) => `-- :${name} is by default ${defaultValue?.value.value ?? "NULL"}`);
  await emitLines(
    [
      `-- on ${view.sourceDatabaseId}${view.allowSubSelect ? ", and open to callers' SQL" : ""}`,
      ...defaults,
      view.sql,
    ].join("\n"),
  );
}
