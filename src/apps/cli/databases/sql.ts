import { Option } from "commander";
import { invalid, quote } from "../../../base/errors.js";
import { type Cell, cellFromText } from "../../../base/sql/cells.js";
import { each, splitPair } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { countText, tell } from "../output.js";
import { rowFormat, rowPrinter } from "../rows.js";
import { readStdinText } from "../stdin.js";
import { parseSpan } from "../times.js";

interface SqlFlags {
  readonly param?: string[];
  readonly timeout?: number;
  readonly csv?: boolean;
}

/** A value in single quotes is text, whatever it looks like. */
export function parametersIn(pairs: readonly string[] = []): Record<string, Cell> {
  const entries = pairs.map(splitPair);
  const twice = entries.find(([name], index) => entries.findIndex(([other]) => other === name) < index);
  if (twice) throw invalid("--param", `gives ${quote(twice[0])} twice`);
  return Object.fromEntries(entries.map(([name, text]) => [name, /^'(.*)'$/s.exec(text)?.[1] ?? cellFromText(text)]));
}

/** SQLite ends a comment only at a line feed, so in a file that has none it would run to the end. */
export function withLineFeeds(text: string): string {
  return text.includes("\n") ? text : text.replaceAll("\r", "\n");
}

export function addSqlCommand(program: CliCommand): void {
  program
    .command("sql")
    .description("run one SQL statement on a database, or on a persistent wire as the table wire_data; or run a view")
    .argument("<path>")
    .argument("[statement]", '"-" reads it from stdin; leave it out to run a view')
    .option(
      "--param <name=value>",
      "for the placeholder :name; a number unless it is like 007 or '7'; repeatable",
      each,
    )
    .addOption(new Option("--timeout <time>", "give up after so long (default: 30s)").argParser(parseSpan))
    .option("--csv", "print CSV")
    .clientAction(
      async ({ client, json }, path: string, given: string | undefined, { param, timeout, csv }: SqlFlags) => {
        const format = rowFormat(json, csv);
        const options = { parameters: parametersIn(param), timeoutMs: timeout };
        const statement = given === "-" ? withLineFeeds(await readStdinText()) : given;
        let print: ReturnType<typeof rowPrinter> | undefined;
        for await (const { columns, rows, changes } of client.databases.stream(path, statement, options)) {
          if (changes) tell(`${countText(changes, "row")} changed.`);
          if (columns.length === 0) continue;
          print ??= rowPrinter(
            format,
            columns.map(({ name }) => name),
          );
          await print(rows);
        }
      },
    );
}
