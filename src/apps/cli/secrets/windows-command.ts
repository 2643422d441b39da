import { existsSync, statSync } from "node:fs";
import { extname, resolve } from "node:path";
import { invalid, quote } from "../../../base/errors.js";

/** What to give `spawn`. */
export interface Invocation {
  readonly program: string;
  readonly args: readonly string[];
  /** The arguments are quoted already. */
  readonly isVerbatim?: boolean;
}

/** On Windows, `spawn` finds only .exe and .com files. A batch file, such as npm.cmd, has to be run by cmd.exe. */
export function windowsCommand(program: string, args: readonly string[], env: NodeJS.ProcessEnv): Invocation {
  const path = findProgram(program, env);
  if (!path || !/\.(cmd|bat)$/i.test(path)) return { program: path ?? program, args };
  const line = [path, ...args].map(quoteForBatch).join(" ");
  // No AutoRun commands, no expansion of !NAME!, and only the outer quotes are removed.
  return { program: env.ComSpec ?? "cmd.exe", args: ["/d", "/v:off", "/s", "/c", `"${line}"`], isVerbatim: true };
}

/** Unlike cmd.exe, it does not try the working folder, where a stray npm.cmd would get the secrets. */
function findProgram(program: string, env: NodeJS.ProcessEnv): string | undefined {
  const entriesOf = (list: string): string[] => list.replaceAll('"', "").split(";").filter(Boolean);
  const folders = /[\\/]/.test(program) ? [""] : entriesOf(env.PATH ?? "");
  const extensions = entriesOf((env.PATHEXT ?? ".com;.exe;.bat;.cmd").toLowerCase());
  const endings = extensions.includes(extname(program).toLowerCase()) ? [""] : extensions;
  return folders
    .flatMap((folder) => endings.map((ending) => resolve(folder, program + ending)))
    .find((path) => existsSync(path) && statSync(path).isFile());
}

/** Inside quotes cmd.exe interprets only % and line breaks. A doubled quote does not end the quoting. */
function quoteForBatch(word: string): string {
  if (/[%\r\n]/.test(word))
    throw invalid(quote(word), "has a % or a line break, which cmd.exe would not pass on to a batch file as it is");
  if (/^[\w.:@+-]+$/.test(word)) return word;
  // The program that the batch file starts reads backslashes before a quote as escapes.
  return `"${word.replace(/(\\+)(?="|$)/g, "$1$1").replaceAll('"', '""')}"`;
}
