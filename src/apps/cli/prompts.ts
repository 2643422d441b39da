import { createInterface, type Interface } from "node:readline";
import { Writable } from "node:stream";
import { Code, invalid, VoltError } from "../../base/errors.js";

/** The first line of a file. */
export async function readSecretFile(path: string): Promise<string> {
  const { readTextFile } = await import("../../client/json-file.js");
  const [secret] = (await readTextFile(path)).split(/\r\n?|\n/);
  if (!secret) throw invalid(path, "must have the passphrase on its first line");
  return secret;
}

/** One line of stdin for each prompt. On a terminal the prompts are shown, and the typing is not. */
export async function askSecrets(prompts: readonly string[]): Promise<string[]> {
  const terminal = process.stdin.isTTY ? hiddenTyping() : undefined;
  const lines = (terminal ?? (await import("./lines.js")).textLines(process.stdin))[Symbol.asyncIterator]();
  const answers: string[] = [];
  try {
    for (const prompt of prompts) {
      if (terminal) process.stderr.write(prompt);
      const { done, value } = await lines.next();
      if (terminal) process.stderr.write("\n");
      if (done) throw new VoltError(Code.Cancelled, `the input ended before "${prompt.replace(/: $/, "")}"`);
      answers.push(String(value));
    }
    return answers;
  } finally {
    if (terminal) terminal.close();
    else await lines.return?.();
  }
}

export async function askSecret(prompt: string): Promise<string> {
  return (await askSecrets([prompt]))[0] ?? "";
}

function hiddenTyping(): Interface {
  const output = new Writable({ write: (_data, _encoding, done) => done() });
  const reader = createInterface({ input: process.stdin, output, terminal: true });
  return reader.on("SIGINT", () => reader.close());
}

/** Asks twice on a terminal, and otherwise takes one line. */
export async function askNewPassword(): Promise<string> {
  const [password = "", again = password] = await askSecrets([
    "New password: ",
    ...(process.stdin.isTTY ? ["The same again: "] : []),
  ]);
  if (password !== again) throw invalid("the password", "must be typed the same twice");
  return password;
}
