import { isUtf8 } from "node:buffer";
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { failedPrecondition, invalid, quote, systemCode, VoltError } from "../../../base/errors.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { withClient } from "../session.js";
import { forwardedSignals } from "../signals.js";
import { type Invocation, windowsCommand } from "./windows-command.js";

interface Wanted {
  readonly name: string;
  readonly path: string;
  readonly asFile: boolean;
}

/** With these variables the child would have all of this command's rights, and not only its secrets. */
const withheld = /^VOLTMESH_(PASSPHRASE(_FILE)?|TOKEN|SECRET_ID|CHALLENGE)$/i;

export function addRunCommand(program: CliCommand): void {
  program
    .command("run")
    .description("run a command with secrets in its environment, and exit as it does")
    .argument("<command...>", "after --")
    .option("--secret <name=path>", "the variable NAME holds that secret; repeatable", each)
    .option(
      "--secret-file <name=path>",
      "NAME holds the path of a private file with it, which goes when the command ends; repeatable",
      each,
    )
    .action(async (words: string[], flags: { secret?: string[]; secretFile?: string[] }, command: CliCommand) => {
      const wanted = [
        ...(flags.secret ?? []).map((text) => parse(text, false)),
        ...(flags.secretFile ?? []).map((text) => parse(text, true)),
      ];
      if (wanted.length === 0) throw invalid("--secret or --secret-file", "is required");
      const twice = wanted.find(({ name }, index) => wanted.findIndex((other) => other.name === name) < index);
      if (twice) throw invalid(twice.name, "is given twice");
      const values = new Map<Wanted, Buffer>();
      await withClient(command, async (client) => {
        for (const one of wanted) values.set(one, Buffer.from(await client.secrets.get(one.path)));
      });
      process.exitCode = await runWith(words, values);
    });
}

function parse(text: string, asFile: boolean): Wanted {
  const [, name, path] = /^([A-Za-z_]\w*)=(.+)$/s.exec(text) ?? [];
  if (!name || !path) throw invalid("each secret", "must be NAME=PATH, where NAME is letters, digits and _");
  return { name, path, asFile };
}

async function runWith(
  [program = "", ...args]: readonly string[],
  values: ReadonlyMap<Wanted, Buffer>,
): Promise<number> {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !withheld.test(name)));
  let folder: string | undefined;
  let child: ChildProcess | undefined;
  // A terminal delivers Ctrl-C to the child itself.
  for (const signal of forwardedSignals)
    process.on(signal, () => (signal === "SIGINT" && process.stdin.isTTY) || child?.kill(signal));
  try {
    for (const [{ name, path, asFile }, value] of values) {
      if (asFile) {
        // Prefer a file system in memory.
        const inMemory = [process.env.XDG_RUNTIME_DIR, "/dev/shm"].find((each) => each && existsSync(each));
        folder ??= mkdtempSync(join(inMemory ?? tmpdir(), "voltmesh-"));
        env[name] = join(folder, name);
        writeFileSync(env[name], value, { mode: 0o400 });
      } else if (isUtf8(value) && !value.includes(0)) env[name] = value.toString();
      else throw invalid(quote(path), "is not text, so no variable can hold it; use --secret-file");
    }
    const command: Invocation =
      process.platform === "win32" ? windowsCommand(program, args, process.env) : { program, args };
    child = spawn(command.program, command.args, {
      env,
      stdio: "inherit",
      windowsVerbatimArguments: command.isVerbatim,
    });
    const [status, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
    return status ?? 128 + constants.signals[signal];
  } catch (error) {
    if (error instanceof VoltError) throw error;
    const why =
      systemCode(error) === "E2BIG" ? "a secret is too large for a variable; use --secret-file" : systemCode(error);
    throw failedPrecondition(`cannot run ${quote(program)} (${why})`);
  } finally {
    if (folder) rmSync(folder, { recursive: true, force: true });
  }
}
