import pLimit from "p-limit";
import { invalid, messageOf, notFound, quote } from "../../../base/errors.js";
import type { ClientConfig } from "../../../client/config.js";
import { TerminalAPI } from "../../../gen/tdx/volt_api/volt/v1/terminal_api_pb.js";
import { parseCount } from "../arguments.js";
import type { CliCommand, ClientContext } from "../command.js";
import { countText, emitJson, emitLine, tell } from "../output.js";
import { untilExit } from "../services/shell.js";
import { directoryOptions } from "../session.js";
import { parseSpan } from "../times.js";

interface RunFlags {
  readonly parallel: number;
  readonly timeout?: number;
}

/** Of a line, or with --json of all that a device writes to stdout or stderr. */
const maxHeldChars = 1024 * 1024;

export function addFleetRunCommand(fleet: CliCommand): void {
  fleet
    .command("run")
    .description("run a command on each device of a group, and name each result; fails if any does")
    .argument("<group>", "or '*' for every device")
    .argument("<command...>", "after --; no shell reads it, and it gets no input")
    .option("--parallel <n>", "on so many devices at a time", parseCount, 16)
    .option("--timeout <span>", "end it on a device after this long, such as 30s", parseSpan)
    .clientAction(run);
}

async function run(
  { json, file }: ClientContext,
  group: string,
  words: string[],
  { parallel, timeout }: RunFlags,
): Promise<void> {
  const [{ isInGroup, locateDevices }, { configForDevice }] = await Promise.all([
    import("../../../client/fleet/directory.js"),
    import("../../../client/fleet/node-config.js"),
  ]);
  if (words[0] === "") throw invalid("the command", "is empty");
  const directory = await locateDevices(file.config, "", await directoryOptions(file));
  const devices = directory.devices.filter((device) => group === "*" || isInGroup(device, group));
  if (devices.length === 0)
    throw notFound(`you can reach no device in the group ${quote(group)}; \`voltmesh fleet ls\` lists them`);
  if (directory.isFromCache) tell("Note: the controller is away, so these are the devices that it listed last.");
  const failed: string[] = [];
  await pLimit(parallel).map(devices, async (device) => {
    const { id, name = "" } = device.contact ?? {};
    const stdout = new Output(json ? undefined : (line) => emitLine(`${name}: ${line}`));
    const stderr = new Output(json ? undefined : async (line) => tell(`${name}: ${line}`));
    const signal = timeout === undefined ? undefined : AbortSignal.timeout(timeout);
    const result: { exitCode?: number; error?: string } = await configForDevice(file.config, directory, device, {
      signal,
    })
      .then((config) => runOn(config, words, stdout, stderr, signal))
      .then(
        (exitCode) => ({ exitCode }),
        (error: unknown) => ({ error: messageOf(error) }),
      );
    const { exitCode = null, error = null } = result;
    const output = {
      stdout: await stdout.end(),
      stderr: await stderr.end(),
      truncated: stdout.isTruncated || stderr.isTruncated,
    };
    if (exitCode !== 0) failed.push(name);
    if (json) await emitJson({ name, id, exit_code: exitCode, error, ...output });
    else tell(`${name} ${error === null ? `exited with ${exitCode}` : `failed: ${error}`}`);
  });
  if (failed.length === 0) return;
  tell(`It failed on ${failed.length} of ${countText(devices.length, "device")}: ${failed.sort().join(", ")}`);
  process.exitCode = 1;
}

async function runOn(
  config: ClientConfig,
  [command, ...arg]: string[],
  stdout: Output,
  stderr: Output,
  signal: AbortSignal | undefined,
): Promise<number> {
  const client = new (await import("../../../client/client.js")).VoltClient(config);
  try {
    const stream = await client.service(TerminalAPI).commandStream({ signal });
    stream.post({ payload: { case: "control", value: { command, arg, pipes: true } } });
    stream.post({ payload: { case: "input", value: { end: true } } });
    return await untilExit(
      stream,
      (bytes) => stdout.add(bytes),
      (bytes) => stderr.add(bytes),
    );
  } finally {
    client.close();
  }
}

/** One device's stdout or stderr as text: passed on by lines, or else kept. */
class Output {
  isTruncated = false;
  readonly #decoder = new TextDecoder();
  #held = "";

  constructor(private readonly onLine: ((line: string) => Promise<void>) | undefined) {}

  async add(bytes: Uint8Array): Promise<void> {
    const text = this.#held + this.#decoder.decode(bytes, { stream: true });
    if (!this.onLine) {
      this.isTruncated ||= text.length > maxHeldChars;
      this.#held = text.slice(0, maxHeldChars);
      return;
    }
    const lines = text.split(/\r?\n/);
    this.#held = (lines.at(-1) as string).length > maxHeldChars ? "" : (lines.pop() as string);
    for (const line of lines) await this.onLine(line);
  }

  async end(): Promise<string> {
    const rest = this.#held + this.#decoder.decode();
    if (rest) await this.onLine?.(rest);
    return rest;
  }
}
