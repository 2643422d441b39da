import { Option } from "commander";
import { failedPrecondition, invalid, systemCode, VoltError } from "../../../base/errors.js";
import { printable } from "../../../base/text.js";
import type { VoltClient } from "../../../client/client.js";
import type { ConsumerOptions, StartPosition } from "../../../client/consumer.js";
import type { WireGap, WireMessage } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { parseCount, parseWhole } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { emit, emitJson, tell } from "../output.js";
import { parseSpan, type RetryFlag, retryOption } from "../times.js";
import { interruption } from "../transfer/context.js";
import {
  addMissingOptions,
  type MissingFlags,
  messageJson,
  notAWire,
  parseStartPosition,
  payloadJson,
  payloadLine,
  positionHelp,
  retryOptionsFor,
  wireAt,
} from "./shared.js";

interface ReadOptions extends MissingFlags, RetryFlag {
  readonly from?: StartPosition;
  readonly limit?: number;
  readonly follow?: boolean;
  readonly consumer?: string;
  readonly mode?: ConsumerOptions["mode"];
  readonly ackWait?: number;
  readonly maxDeliveries?: number;
  readonly deadLetters?: string;
}

export function addReadCommands(wire: CliCommand): void {
  wire
    .command("sub")
    .description("print each message from now on, one a line")
    .argument("<wire>")
    .option("-n, --count <n>", "stop after this many", parseCount)
    .clientAction(async ({ client, json }, path: string, { count }: { count?: number }) => {
      const subscription = await client.wires.subscribe(await client.resources.idOf(path)).catch(notAWire(path));
      tell(`Subscribed to ${path}`);
      let seen = 0;
      for await (const message of subscription) {
        await (json ? emitJson(payloadJson(message)) : emit(payloadLine(message)));
        if (++seen === count) break;
      }
    });

  addMissingOptions(wire.command("read"))
    .description("print the messages that a wire has stored, one a line")
    .argument("<wire>")
    .option("--from <position>", `${positionHelp} (default: start)`, parseStartPosition)
    .option("-n, --limit <n>", "stop after this many", parseCount)
    .option("-f, --follow", "go on with new ones, until Ctrl-C")
    .option("--consumer <name>", "store the position under this name; a known one resumes, whatever --from says")
    .addOption(
      new Option("--mode <mode>", "how several readers share that name").choices(["exclusive", "standby", "shared"]),
    )
    .option("--ack-wait <time>", "deliver a message again if a reader holds it this long", parseSpan)
    .option("--max-deliveries <n>", "give a message up after so many; 0 for never", parseWhole)
    .option("--dead-letters <wire>", "the wire that gets what is given up")
    .addOption(retryOption())
    .clientAction(({ client, json }, path: string, options: ReadOptions) => read(client, path, options, json));
}

async function read(client: VoltClient, path: string, options: ReadOptions, json: boolean): Promise<void> {
  const { from, limit, follow, consumer: name, mode, ackWait: ackWaitMs, maxDeliveries, deadLetters } = options;
  if (name === "") throw invalid("--consumer", "must not be empty");
  if (!name && [mode, ackWaitMs, maxDeliveries, deadLetters].some((given) => given !== undefined))
    throw invalid("--consumer", "is required with --mode, --ack-wait, --max-deliveries and --dead-letters");
  if ((ackWaitMs ?? 0) >= 2 ** 32) throw invalid("--ack-wait", "must be under 49 days");
  // A reader such as `head` may go away. What it was given must still be acknowledged.
  if (name) process.stdout.removeAllListeners("error").on("error", onOutputError);
  const target = await wireAt(client, path, options);
  const deadLetterWire = deadLetters && (await client.resources.idOf(deadLetters));
  const named = { name, mode, ackWaitMs, maxDeliveries, deadLetterWire };
  const consumer = await client.wires
    .consumer(target, {
      ...retryOptionsFor(options),
      ...named,
      from: from ?? (follow ? undefined : "start"),
      limit,
      follow,
      onGap: tellGap,
      prefetch: mode === "shared" ? 16 : 1024,
    })
    .catch(notAWire(path))
    .catch((error: unknown) => {
      if (!(error instanceof VoltError) || !error.message.includes("not persistent")) throw error;
      throw failedPrecondition(`${error.message}; --follow reads what comes, and \`wire set --persist\` keeps it`);
    });

  // Ctrl-C ends the loop cleanly, so that what was printed is acknowledged and the rest is released.
  const signal = interruption();
  signal.addEventListener("abort", () => consumer.stop());
  for await (const message of consumer) {
    if (!name) await emit(lineOf(message, json));
    // Only what has left this process is acknowledged.
    else if (await written(lineOf(message, json))) consumer.ack(message);
    else break;
  }
  if (!follow) signal.throwIfAborted();
}

function onOutputError(error: Error): void {
  if (systemCode(error) === "EPIPE") return;
  tell(`voltmesh: cannot write the output: ${error.message}`);
  process.exitCode = 1;
}

function written(line: string | Uint8Array): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(line, (error) => resolve(!error)));
}

function lineOf(message: WireMessage, json: boolean): string | Uint8Array {
  return json ? `${printable(JSON.stringify(messageJson(message)))}\n` : payloadLine(message.payload);
}

function tellGap({ firstSequence, count, givenUp }: WireGap): void {
  const which =
    count === 1n ? `Message ${firstSequence} is` : `Messages ${firstSequence} to ${firstSequence + count - 1n} are`;
  tell(`${which} ${givenUp ? "given up, after too many deliveries" : "gone: the wire's retention has removed that"}.`);
}
