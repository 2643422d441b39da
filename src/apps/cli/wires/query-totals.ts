import { Option } from "commander";
import { invalid, quote } from "../../../base/errors.js";
import { Aggregate, type AggregateOptions, aggregateFunctions } from "../../../client/aggregate.js";
import type { CliCommand } from "../command.js";
import { tell } from "../output.js";
import { type RowFormat, rowPrinter } from "../rows.js";
import { parseSpan } from "../times.js";

export interface TotalsFlags extends Omit<AggregateOptions, "everyMs" | "timeZone"> {
  readonly every?: number;
  readonly tz?: string;
  readonly csv?: boolean;
}

const descriptions = { avg: "average", min: "least value", max: "greatest value", sum: "sum" };
const forMessages = ["last", "follow", "fields", "sort", "payloadOnly"];

/** For an option that takes names, repeated or with commas between. */
export function nameList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").map((name) => name.trim())];
}

export function addTotalsOptions(command: CliCommand): CliCommand {
  const lists = [
    ...aggregateFunctions.map(
      (name) =>
        new Option(
          `--${name} <field>`,
          `print the ${descriptions[name]} of a JSON field${name === "avg" ? ', or of "." for plain numbers' : ""}; repeatable`,
        ),
    ),
    new Option(
      "--by <name>",
      "a row for each value of a field or a label, or for each node, wire, key or producer; repeatable",
    ),
  ];
  for (const option of lists) command.addOption(option.argParser(nameList).conflicts(forMessages));
  return command
    .addOption(
      new Option("--every <time>", "a row for each interval, such as 15m, 1h or 1d")
        .argParser(parseSpan)
        .conflicts(forMessages),
    )
    .addOption(
      new Option(
        "--tz <zone>",
        "the time zone of --every, --since and --until, such as Europe/Berlin (default: this machine's)",
      ),
    )
    .option("--csv", "print those rows as CSV");
}

/** Undefined for a query that prints messages, or only their count. */
export function aggregateFor(flags: TotalsFlags): Aggregate | undefined {
  const isAsked =
    flags.by || flags.every || aggregateFunctions.some((name) => flags[name]) || (flags.count && flags.csv);
  if (!isAsked && flags.csv) throw invalid("--csv", "needs --avg, --min, --max, --sum, --count, --by or --every");
  if (!isAsked) return undefined;
  const { timeZone: local = "UTC" } = new Intl.DateTimeFormat().resolvedOptions();
  return new Aggregate({ ...flags, everyMs: flags.every, timeZone: flags.tz ?? local.replace("Etc/Unknown", "UTC") });
}

export async function printTotals(aggregate: Aggregate, format: RowFormat): Promise<void> {
  await rowPrinter(format, aggregate.columns)(aggregate.rows());
  const { messages, numbers, groupedBy } = aggregate.lacking();
  for (const [field, count] of numbers)
    tell(`${count} of ${messages} messages lack a number in ${quote(field)}, and are not in its totals.`);
  for (const [name, count] of groupedBy)
    tell(`${count} of ${messages} messages lack ${quote(name)}, and are in rows where it is empty.`);
}
