import { constants } from "node:fs";
import { access, stat } from "node:fs/promises";
import { homedir } from "node:os";
import { delimiter, isAbsolute, resolve } from "node:path";
import { invalid, notFound, quote } from "../../base/errors.js";
import type { Launch } from "./program.js";

/** The node's other variables may hold its passphrase, a fleet key or the secrets of whatever started it. */
const inherited = /^(PATH|HOME|USER|LOGNAME|SHELL|LANG|LANGUAGE|LC_[A-Z]+|TZ|TMPDIR)$/;
const defaultPath = "/usr/local/bin:/usr/bin:/bin";

/** LevelDB and node-pty let children inherit their descriptors: the store's files, and other callers' terminals. */
const closeAndRun = `for fd in /dev/fd/*; do fd=$\{fd##*/}; [ "$fd" -le 2 ] || eval "exec $fd>&-"; done; exec "$@"`;

/** The shell for a call that names no program. */
export async function defaultShell(): Promise<string> {
  const preferred = process.platform === "darwin" ? "zsh" : "bash";
  return (await find(preferred, "/")) ? preferred : "sh";
}

/** Finds the program, and gives it the user's home and a small environment. */
export async function launchOf(program: string, args: string[], added: Record<string, string>): Promise<Launch> {
  if ([program, ...args].some((word) => word.includes("\0")))
    throw invalid("the command", "must not contain a NUL character");
  // A system user may have none.
  const cwd = await access(homedir(), constants.X_OK).then(homedir, () => "/");
  const file = await find(program, cwd);
  if (!file) throw notFound(`the node has no program ${quote(program)}; for a command line, run sh -c '…'`);
  const own = Object.entries(process.env).filter(([name]) => inherited.test(name));
  const bash = await find("bash", "/");
  const wrapper = [...(bash ? ["--norc"] : []), "-c", closeAndRun, "voltmesh"];
  return {
    file: bash ?? "/bin/sh",
    args: [...wrapper, file, ...args],
    cwd,
    env: { PATH: defaultPath, ...Object.fromEntries(own), ...added },
  };
}

async function find(program: string, cwd: string): Promise<string | undefined> {
  const folders = program.includes("/") ? [cwd] : (process.env.PATH ?? defaultPath).split(delimiter).filter(isAbsolute);
  for (const folder of folders) {
    const file = resolve(folder, program);
    const isProgram = access(file, constants.X_OK).then(async () => (await stat(file)).isFile());
    if (await isProgram.catch(() => false)) return file;
  }
  return undefined;
}
