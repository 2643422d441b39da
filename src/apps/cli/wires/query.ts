import { create } from "@bufbuild/protobuf";
import { Option } from "commander";
import { asBuffer } from "../../../base/buffers.js";
import { invalid, messageOf, notFound, quote, unavailable } from "../../../base/errors.js";
import { defaultLimits } from "../../../base/limits.js";
import { printable } from "../../../base/text.js";
import { TimeZone } from "../../../base/time-zone.js";
import type { FleetEvent } from "../../../client/fleet-query.js";
import { QueryWiresRequestSchema } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { each, parseCount } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { countText, emit, emitJson, emitLine, tell } from "../output.js";
import { rowFormat } from "../rows.js";
import type { CommonOptions, ConfigFile } from "../session.js";
import { parseMoment, parseSpan } from "../times.js";
import { interruption } from "../transfer/context.js";
import { viaHelp } from "../via.js";
import { type Fail, type NodeFlags, nodesFor } from "./query-nodes.js";
import { addTotalsOptions, aggregateFor, nameList, printTotals, type TotalsFlags } from "./query-totals.js";
import { isoTime, messageJson, payloadLine } from "./shared.js";

interface QueryOptions extends NodeFlags, TotalsFlags {
  readonly attribute?: string[];
  readonly since?: string;
  readonly until?: string;
  readonly time?: "arrived" | "produced";
  readonly timeField?: string;
  readonly duration?: number;
  readonly match?: string;
  readonly ignoreCase?: boolean;
  readonly where?: string[];
  readonly fields?: string[];
  readonly last?: number;
  readonly sort?: boolean;
  readonly follow?: boolean;
  readonly dryRun?: boolean;
  readonly payloadOnly?: boolean;
}

export function addQueryCommand(program: CliCommand): void {
  // It is only checked here, since --tz may follow.
  const moment = (text: string): string => parseMoment(text) && text;
  const command = program
    .command("query")
    .description(
      "search or add up the stored messages of every node in your fleet or on your relay, each where it lies",
    )
    .argument("[wire...]", 'names of wires, in which "*" is any text (default: all)')
    .option(
      "--node <node>",
      'only this one: a name with any "*", a DID, a volt.json, or "." for your own; repeatable',
      each,
    )
    .option("--via <relay>", `the nodes of this relay: ${viaHelp}; repeatable`, each)
    .option("--attribute <name[=value]>", "only wires with this attribute; repeatable", each)
    .option("--since <time>", "such as 90m, yesterday or 2026-12-01T09:30", moment)
    .option("--until <time>", "likewise", moment)
    .addOption(
      new Option("--duration <time>", "for so long from --since, such as 10m").argParser(parseSpan).conflicts("until"),
    )
    .addOption(
      new Option("--time <clock>", "the clock of --since, --until and --every (default: arrived)").choices([
        "arrived",
        "produced",
      ]),
    )
    .addOption(new Option("--time-field <field>", "take the time from this JSON field instead").conflicts("time"))
    .option("--match <pattern>", "only messages in which this regular expression (RE2) is found")
    .option("-i, --ignore-case", "in that pattern")
    .option("--where <condition>", "on a JSON field, such as level=error or 'cpu.load>0.9'; repeatable", each)
    .option("--fields <a,b>", "print only these JSON fields", nameList)
    .addOption(new Option("--count", "print how many match").conflicts(["last", "follow"]))
    .option("--last <n>", "only the latest so many of all, in order", parseCount)
    .option("--sort", "in the order of their times, across nodes")
    .addOption(new Option("-f, --follow", "go on with new ones, until Ctrl-C").conflicts(["until", "duration"]))
    .option("-n, --dry-run", "print only which wires would be read, and how many messages each has in that time")
    .option("--payload-only", "leave out the time, the node and the wire")
    .addOption(
      new Option("--timeout <time>", "how long a node may be silent").argParser(parseSpan).default(10_000, "10s"),
    );
  addTotalsOptions(command).clientAction(({ json, file }, names: string[], options: QueryOptions) =>
    query(file, names, { ...options, node: program.opts<CommonOptions>().node }, json),
  );
}

async function query(file: ConfigFile, name: string[], options: QueryOptions, json: boolean): Promise<void> {
  const { duration, last, follow, dryRun, sort, timeField, timeout: timeoutMs } = options;
  const format = rowFormat(json, options.csv);
  const aggregate = aggregateFor(options);
  const count = options.count && !aggregate;
  const zone = options.tz === undefined ? undefined : new TimeZone(options.tz);
  const moment = (text: string | undefined): Date | undefined =>
    text ? parseMoment(text, new Date(), zone) : undefined;
  const since = moment(options.since);
  if (duration && !since) throw invalid("--duration", "needs --since");
  const until = duration && since ? new Date(since.getTime() + duration) : moment(options.until);
  if (since && until && until <= since) throw invalid("--until", "must be later than --since");
  const { queryFleet } = await import("../../../client/fleet-query.js");
  const attribute = (options.attribute ?? []).map((text) => {
    const [attributeId, ...value] = text.split("=");
    return {
      attributeId,
      value: value.length > 0 ? [{ value: { case: "string" as const, value: value.join("=") } }] : [],
    };
  });
  const times = {
    since: since && BigInt(Math.max(0, since.getTime())),
    until: until && BigInt(Math.max(1, until.getTime())),
    timeProduced: options.time === "produced",
    timeField,
  };
  const { match: pattern, ignoreCase, where, fields } = options;
  const request = {
    name,
    attribute,
    ...times,
    pattern,
    ignoreCase,
    where,
    fields,
    count,
    last,
    follow,
    dryRun,
    aggregation: aggregate?.request,
  };

  // Validate the filter here, or every node would report the same error.
  await (await import("../../../base/json/message-filter.js")).filterOf(
    create(QueryWiresRequestSchema, request),
    defaultLimits,
  );

  const totals = { answered: 0, failed: 0, wires: 0, count: 0, untimed: 0 };
  const fail: Fail = async ({ id, display_name: shown }, error) => {
    totals.failed++;
    if (json) await emitJson({ node: id, node_name: shown, error: messageOf(error) });
    else tell(`No result from ${shown && id ? `${shown} (${id})` : shown || id}: ${messageOf(error)}`);
  };
  const { nodes, configFor, labelsOf } = await nodesFor(file, options, fail);
  const signal = interruption();
  try {
    for await (const event of queryFleet(file.config, nodes, request, { sort, timeoutMs, configFor, signal })) {
      if (event.kind === "failed") await fail(event.node, event.error);
      else await print(event, options, json);
      if (event.kind === "wires") totals.wires += event.wires.length;
      if (event.kind === "done") {
        totals.answered++;
        totals.count += event.count;
        totals.untimed += event.untimed;
        aggregate?.add(
          { name: event.node.display_name || event.node.id, labels: labelsOf(event.node.id) },
          event.groups,
        );
      }
    }
  } catch (error) {
    if (!follow || !signal.aborted) throw error;
  }
  if (count && !dryRun) await (json ? emitJson({ count: totals.count }) : emit(`${totals.count}\n`));
  if (aggregate && !dryRun && totals.wires > 0) await printTotals(aggregate, format);
  if (totals.untimed > 0)
    tell(`Left out, for lack of a time in ${quote(timeField ?? "")}: ${countText(totals.untimed, "message")}.`);
  if (totals.failed > 0)
    throw unavailable(
      `the result is not whole: ${totals.failed} of ${totals.failed + totals.answered} searches failed`,
    );
  if (nodes.length === 0) tell("The relay lists no node, and you may reach no device of a fleet.");
  // An expired right must not look like a search with no match.
  else if (totals.wires === 0) throw notFound("no node has such a wire that stores messages and that you may read");
}

function print(
  event: Exclude<FleetEvent, { kind: "failed" }>,
  { dryRun, payloadOnly }: QueryOptions,
  json: boolean,
): Promise<unknown> | undefined {
  const { id: node, display_name: shown } = event.node;
  const from = { node, node_name: shown };
  if (event.kind === "missed")
    tell(`Retention on ${shown || node} removed ${event.count} messages before they were read.`);
  if (event.kind === "wires" && dryRun) {
    const wires = event.wires.map(({ id, name, messages }) => ({ id, name, messages: Number(messages) }));
    const rows = wires.length > 0 ? wires.map(({ name, messages }) => `${name}  ${messages}`) : ["(no wire)"];
    return json
      ? emitJson({ ...from, wires })
      : emit(rows.map((row) => `${printable(`${shown || node}  ${row}`)}\n`).join(""));
  }
  if (event.kind !== "match") return undefined;
  const { wire, message } = event;
  if (json) return emitJson({ ...from, wire: wire.name, ...messageJson(message) });
  if (payloadOnly) return emit(payloadLine(message.payload));
  // Escaped even in a pipe, or one node's message could pass for a line from another.
  return emitLine([isoTime(message.time), shown || node, wire.name, asBuffer(message.payload)].join("  "));
}
