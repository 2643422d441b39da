import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { invalid, messageOf, unavailable } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import {
  type CommandStreamRequestSchema,
  type CommandStreamResponseSchema,
  TerminalAPI,
} from "../../../gen/tdx/volt_api/volt/v1/terminal_api_pb.js";
import { messagesOf } from "../../../rpc/exchange.js";
import type { Stream } from "../../../rpc/service-client.js";
import type { CliCommand } from "../command.js";
import { emit, tell } from "../output.js";
import { withClient } from "../session.js";
import { forwardedSignals } from "../signals.js";

export type CommandStream = Stream<typeof CommandStreamRequestSchema, typeof CommandStreamResponseSchema>;

/** As ssh has it, so that a script can tell a failure to run the command from the command's own. */
const failureCode = 255;

export function addShellCommand(program: CliCommand): void {
  program
    .command("shell")
    .description("run a shell or a command on the node's machine, and exit as it does")
    .argument("[command...]", "after --; no shell reads it")
    .option("--tty", "give it a terminal (default: if stdin and stdout are one)")
    .option("--no-tty", "give it pipes, which pass exact bytes and keep stderr apart")
    .action(async (words: string[], { tty }: { tty?: boolean }, command: CliCommand) => {
      const hasTerminal = tty ?? Boolean(process.stdin.isTTY && process.stdout.isTTY);
      try {
        await withClient(command, async (client, json) => {
          if (json) throw invalid("--json", "does not go with `shell`, whose output is the command's own");
          process.exitCode = await shell(client, words, hasTerminal);
        });
      } catch (error) {
        tell(`voltmesh: ${messageOf(error)}`);
        process.exitCode = failureCode;
      }
    });
}

async function shell(client: VoltClient, [command, ...arg]: string[], hasTerminal: boolean): Promise<number> {
  const { stdin, stdout, stderr } = process;
  // An unset shell variable must not give a shell that reads stdin as commands.
  if (command === "") throw invalid("the command", "is empty");
  const stream = await client.service(TerminalAPI).commandStream();
  const size = (): { rows: number; cols: number } => ({ rows: stdout.rows ?? 0, cols: stdout.columns ?? 0 });
  const start = { command, arg, pipes: !hasTerminal, term: hasTerminal ? process.env.TERM : "", terminalSize: size() };
  stream.post({ payload: { case: "control", value: start } });
  stdout.on("resize", () => stream.post({ payload: { case: "control", value: { terminalSize: size() } } }));
  let wasSignalled = false;
  for (const name of forwardedSignals)
    process.on(name, () => {
      // The command may ignore the first, or it may wait behind input that is not being read.
      if (wasSignalled) stream.cancel();
      wasSignalled = true;
      stream.post({ payload: { case: "control", value: { interrupt: constants.signals[name] } } });
    });
  const isRaw = hasTerminal && stdin.isTTY;
  if (isRaw) {
    stdin.setRawMode(true);
    // Node.js's raw mode still adds a carriage return to each line feed, which misplaces an editor's cursor.
    spawnSync("stty", ["-opost"], { stdio: ["inherit", "ignore", "ignore"] });
  }
  void passInput(stream);
  try {
    return await untilExit(stream, emit, async (bytes) => void (stderr.write(bytes) || (await once(stderr, "drain"))));
  } finally {
    if (isRaw) stdin.setRawMode(false);
    stdin.destroy();
  }
}

async function passInput(stream: CommandStream): Promise<void> {
  try {
    for await (const data of process.stdin) {
      stream.post({ payload: { case: "input", value: { data } } });
      await stream.ready().catch(() => new Promise(() => {}));
    }
    stream.post({ payload: { case: "input", value: { end: true } } });
  } catch (error) {
    // Half of the input must not look like all of it.
    stream.cancel(unavailable(`cannot read stdin: ${messageOf(error)}`));
  }
}

/** Passes the output on, and gives the exit code. */
export async function untilExit(
  stream: CommandStream,
  onStdout: (bytes: Uint8Array) => Promise<void>,
  onStderr: (bytes: Uint8Array) => Promise<void>,
): Promise<number> {
  for await (const { data, stderr, exitCode } of messagesOf(stream)) {
    if (data.length > 0) await onStdout(data);
    if (stderr.length > 0) await onStderr(stderr);
    if (exitCode === undefined) continue;
    stream.cancel();
    return exitCode;
  }
  throw unavailable("the node ended the call without an exit code");
}
